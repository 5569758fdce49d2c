//! Riding out a forge's brief failures.

use std::time::Duration;

use anyhow::Result;

use crate::forge::Unavailable;
use crate::git::remote::TransferFailed;

const PAUSES: [Duration; 2] = [Duration::from_secs(1), Duration::from_secs(4)];

fn is_passing(error: &anyhow::Error) -> bool {
    let transfer = error.downcast_ref::<TransferFailed>();
    error.is::<Unavailable>() || transfer.is_some_and(|failure| !failure.is_denied())
}

/// `step` must look at the forge before it writes, since a failed write may have taken effect.
pub fn retrying<T>(mut step: impl FnMut() -> Result<T>) -> Result<T> {
    for pause in PAUSES {
        match step() {
            Err(error) if is_passing(&error) => {
                tracing::warn!("{error:#}; trying again in {} s", pause.as_secs());
                std::thread::sleep(pause);
            }
            settled => return settled,
        }
    }
    step()
}
