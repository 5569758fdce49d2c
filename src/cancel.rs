//! Stopping a run from another thread, as Ctrl-C and server shutdown do.

use tokio_util::sync::CancellationToken;

#[derive(Debug, thiserror::Error)]
#[error("interrupted")]
pub struct Cancelled;

/// A flag shared by its clones. Long operations check it and unwind, so that destructors clean up.
#[derive(Clone, Debug, Default)]
pub struct Cancel(CancellationToken);

impl Cancel {
    pub fn cancel(&self) {
        self.0.cancel();
    }

    pub fn check(&self) -> Result<(), Cancelled> {
        if self.0.is_cancelled() {
            Err(Cancelled)
        } else {
            Ok(())
        }
    }

    pub async fn cancelled(&self) {
        self.0.cancelled().await;
    }
}
