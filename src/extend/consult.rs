//! Holds the conversations about all targets at once, as far as the model can.

use std::collections::VecDeque;

use anyhow::Result;

use super::budget::Budget;
use super::conversation::Conversation;
use super::model_client::ModelClient;
use super::requests::Requests;
use crate::sandbox::RunnerError;

/// `take_in` runs the tests of one conversation's replies, while the model works on others.
///
/// Each gets its first turn before any gets a second. None depends on another, so the order in
/// which replies arrive changes no result.
pub fn hold<'a>(
    conversations: &mut [Conversation<'a>],
    client: &mut ModelClient<'_>,
    budget: Budget,
    mut take_in: impl FnMut(&mut Conversation<'a>, &[String]) -> Result<()>,
) -> Result<()> {
    let mut waiting =
        VecDeque::from_iter((0..conversations.len()).filter(|id| conversations[*id].is_open));
    if !waiting.is_empty() {
        tracing::info!("Asking the model for tests (functions: {})", waiting.len());
    }
    let mut requests = Requests::new(client);
    loop {
        while requests.has_room()
            && client.is_present()
            && budget.left() > client.pace / 2
            && let Some(id) = waiting.pop_front()
        {
            let (query, turn) = (conversations[id].query(budget), conversations[id].turn);
            requests.send(client, query, (id, turn))?;
        }
        let Some((id, answer)) = requests.receive()? else {
            return Ok(());
        };
        let replies = client.read(answer)?;
        match take_in(&mut conversations[id], &replies) {
            // The loop meets the same error, and reports it.
            Err(error) if error.is::<RunnerError>() => tracing::debug!("{error:#}"),
            taken => waiting.extend(taken.map(|()| conversations[id].is_open)?.then_some(id)),
        }
    }
}
