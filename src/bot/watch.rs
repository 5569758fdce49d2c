//! Ending a run whose commit is no longer the newest. A CI job gets no webhook to tell it so.

use std::time::Duration;

use crate::cancel::Cancel;

pub const INTERVAL: Duration = Duration::from_secs(30);

/// `None` if `is_outdated` came true first, and has cancelled `work`.
pub fn until_outdated<T>(
    is_outdated: impl Fn() -> bool + Send,
    interval: Duration,
    cancel: &Cancel,
    work: impl FnOnce(&Cancel) -> T,
) -> Option<T> {
    let own = &cancel.child();
    std::thread::scope(|threads| {
        let watcher = threads.spawn(move || {
            while own.sleep(interval).is_ok() {
                if is_outdated() {
                    own.cancel();
                    return true;
                }
            }
            false
        });
        let done = work(own);
        own.cancel();
        (!watcher.join().unwrap_or(false)).then_some(done)
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_outdated_work_is_cancelled() {
        let cancel = Cancel::default();
        let endless = |own: &Cancel| own.sleep(Duration::MAX).is_ok();
        assert_eq!(
            until_outdated(|| true, Duration::ZERO, &cancel, endless),
            None
        );
        let quick = |own: &Cancel| own.check().is_ok();
        assert_eq!(
            until_outdated(|| false, Duration::ZERO, &cancel, quick),
            Some(true)
        );
        assert!(cancel.check().is_ok());
    }
}
