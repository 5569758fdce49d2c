//! Runs jobs one at a time, since one run keeps a machine busy.

use super::queue::Queue;
use crate::bot::Bot;
use crate::cancel::Cancelled;
use crate::error;

pub fn work(queue: &dyn Queue, mut bot: Bot) {
    while let Some(lease) = queue.take() {
        let _span = tracing::info_span!("job", pull_request = %lease.job).entered();
        tracing::info!("started");
        match bot.run(&lease.job, &lease.cancel) {
            Ok(published) => tracing::info!("{published}"),
            Err(error) if error.is::<Cancelled>() => tracing::info!("cancelled"),
            Err(error) => tracing::error!("{}", error::describe(&error)),
        }
        queue.finish(lease);
    }
}
