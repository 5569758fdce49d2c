//! Stopping a run from another thread, as Ctrl-C and server shutdown do.

use std::time::{Duration, Instant};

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

    /// One that is cancelled with this one, and can also be cancelled alone.
    pub fn child(&self) -> Self {
        Self(self.0.child_token())
    }

    /// Blocks for `length`, unless it is cancelled first.
    pub fn sleep(&self, length: Duration) -> Result<(), Cancelled> {
        let start = Instant::now();
        while let Some(left) = length.checked_sub(start.elapsed()) {
            self.check()?;
            std::thread::sleep(left.min(Duration::from_millis(50)));
        }
        self.check()
    }

    pub async fn cancelled(&self) {
        self.0.cancelled().await;
    }
}
