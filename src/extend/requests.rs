//! Several requests that are under way at once.

use std::sync::mpsc::{self, Receiver, Sender};

use anyhow::Result;

use super::model_client::{Answer, ModelClient, Query};
use crate::cancel::Cancel;

/// Dropping it ends the requests that nobody waits for any more.
pub struct Requests {
    sender: Sender<(usize, Answer)>,
    inbox: Receiver<(usize, Answer)>,
    cancel: Cancel,
    width: usize,
    under_way: usize,
}

impl Requests {
    pub fn new(client: &ModelClient<'_>) -> Self {
        let (sender, inbox) = mpsc::channel();
        Self {
            sender,
            inbox,
            cancel: client.cancel.child(),
            width: client.width(),
            under_way: 0,
        }
    }

    pub fn has_room(&self) -> bool {
        self.under_way < self.width
    }

    /// The `key` is an id, which comes back with the answer, and a turn.
    pub fn send(
        &mut self,
        client: &mut ModelClient<'_>,
        query: Query,
        key: (usize, u32),
    ) -> Result<()> {
        client.send(query, key, &self.sender, &self.cancel)?;
        self.under_way += 1;
        Ok(())
    }

    /// Waits for an answer. `None` means that no request is under way.
    pub fn receive(&mut self) -> Result<Option<(usize, Answer)>> {
        let Some(left) = self.under_way.checked_sub(1) else {
            return Ok(None);
        };
        self.under_way = left;
        Ok(Some(self.inbox.recv()?))
    }
}

impl Drop for Requests {
    fn drop(&mut self) {
        self.cancel.cancel();
    }
}
