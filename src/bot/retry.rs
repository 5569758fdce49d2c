//! Which failures are worth another try, and when.

use std::time::Duration;

use anyhow::Result;

use crate::cancel::Cancel;
use crate::forge::Unavailable;
use crate::git::remote::TransferFailed;

const LONGEST_BACKOFF: Duration = Duration::from_secs(15 * 60);
/// A CI job pays for its waiting, so it gives up sooner than the server.
const TRIES_IN_PLACE: u32 = 5;
const LONGEST_WAIT_IN_PLACE: Duration = Duration::from_secs(5 * 60);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Wait {
    /// The forge has named the time.
    RateLimit(Duration),
    Backoff(Duration),
}

impl Wait {
    /// `None` if trying again cannot help. `failures` counts the earlier ones.
    pub fn after(error: &anyhow::Error, failures: u32) -> Option<Self> {
        let backoff = Duration::from_secs(2u64.saturating_pow(failures)).min(LONGEST_BACKOFF);
        match error.downcast_ref::<Unavailable>() {
            Some(Unavailable { retry_after, .. }) => {
                Some(retry_after.map_or(Self::Backoff(backoff), Self::RateLimit))
            }
            None => {
                let transfer = error.downcast_ref::<TransferFailed>()?;
                (!transfer.is_denied()).then_some(Self::Backoff(backoff))
            }
        }
    }

    pub fn length(self) -> Duration {
        let (Self::RateLimit(length) | Self::Backoff(length)) = self;
        length
    }
}

pub(super) fn is_transient(error: &anyhow::Error) -> bool {
    Wait::after(error, 0).is_some()
}

/// For a caller without a queue. `step` must look at the forge before it writes, since a failed
/// write may have taken effect.
pub fn in_place<T>(cancel: &Cancel, mut step: impl FnMut() -> Result<T>) -> Result<T> {
    for failures in 0..TRIES_IN_PLACE - 1 {
        let error = match step() {
            Err(error) => error,
            done => return done,
        };
        let wait = Wait::after(&error, failures).map(Wait::length);
        let Some(wait) = wait.filter(|wait| *wait <= LONGEST_WAIT_IN_PLACE) else {
            return Err(error);
        };
        tracing::warn!("{error:#}; trying again in {:.0} s", wait.as_secs_f64());
        cancel.sleep(wait)?;
    }
    step()
}
