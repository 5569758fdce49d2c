//! Where jobs wait between a delivery and the worker.

use std::collections::VecDeque;
use std::sync::{Condvar, Mutex, MutexGuard, PoisonError};

use anyhow::{Result, ensure};

use crate::bot::Job;
use crate::cancel::Cancel;

/// Any call may block.
pub trait Queue: Send + Sync {
    /// Takes the place of a waiting job for the same pull request, and cancels a running one that
    /// is for another head. A delivery is acknowledged only after this succeeds.
    fn push(&self, job: Job) -> Result<()>;

    /// Waits for a job. `None` means that the queue is closed.
    fn take(&self) -> Option<Lease>;

    fn finish(&self, lease: Lease);

    /// How many jobs are waiting or running.
    fn unfinished(&self) -> usize;

    /// Cancels what is running, and takes and hands out nothing more.
    fn close(&self);
}

/// A job that a worker is running.
#[derive(Clone)]
pub struct Lease {
    pub job: Job,
    pub cancel: Cancel,
}

/// A queue for one worker. Its jobs end with the process.
#[derive(Default)]
pub struct MemoryQueue {
    state: Mutex<State>,
    changed: Condvar,
}

#[derive(Default)]
struct State {
    waiting: VecDeque<Job>,
    running: Option<Lease>,
    is_closed: bool,
}

impl MemoryQueue {
    fn state(&self) -> MutexGuard<'_, State> {
        self.state.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

impl Queue for MemoryQueue {
    fn push(&self, job: Job) -> Result<()> {
        let mut state = self.state();
        ensure!(!state.is_closed, "the server is stopping");
        if let Some(running) = &state.running
            && running.job.is_for_same_pull_request(&job)
            && running.job.head != job.head
        {
            running.cancel.cancel();
        }
        let mut waiting = state.waiting.iter_mut();
        match waiting.find(|waiting| waiting.is_for_same_pull_request(&job)) {
            Some(superseded) => *superseded = job,
            None => state.waiting.push_back(job),
        }
        self.changed.notify_one();
        Ok(())
    }

    fn take(&self) -> Option<Lease> {
        let mut state = self
            .changed
            .wait_while(self.state(), |state| {
                state.waiting.is_empty() && !state.is_closed
            })
            .unwrap_or_else(PoisonError::into_inner);
        let lease = Lease {
            job: state.waiting.pop_front()?,
            cancel: Cancel::default(),
        };
        state.running = Some(lease.clone());
        Some(lease)
    }

    fn finish(&self, _lease: Lease) {
        self.state().running = None;
    }

    fn unfinished(&self) -> usize {
        let state = self.state();
        state.waiting.len() + usize::from(state.running.is_some())
    }

    fn close(&self) {
        let mut state = self.state();
        state.is_closed = true;
        for job in state.waiting.drain(..) {
            tracing::warn!("dropping the waiting job for {job}");
        }
        if let Some(running) = &state.running {
            running.cancel.cancel();
        }
        self.changed.notify_all();
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::forge::Repository;

    fn job(repository: u64, number: u64, head: &str) -> Job {
        Job {
            repository: Repository {
                id: repository,
                name: "acme/shop".into(),
                installation: None,
            },
            number,
            head: head.into(),
        }
    }

    #[test]
    fn a_newer_job_takes_the_waiting_ones_place_in_line() {
        let queue = MemoryQueue::default();
        for next in [
            job(1, 1, "a"),
            job(1, 2, "a"),
            job(2, 1, "a"),
            job(1, 1, "b"),
        ] {
            queue.push(next).unwrap();
        }
        assert_eq!(queue.unfinished(), 3);
        assert_eq!(queue.take().unwrap().job, job(1, 1, "b"));
    }

    #[test]
    fn only_another_head_of_the_same_pull_request_cancels_a_run() {
        let queue = MemoryQueue::default();
        queue.push(job(1, 1, "a")).unwrap();
        let running = queue.take().unwrap();
        queue.push(job(1, 1, "a")).unwrap();
        queue.push(job(1, 2, "b")).unwrap();
        assert!(running.cancel.check().is_ok());
        queue.push(job(1, 1, "b")).unwrap();
        assert!(running.cancel.check().is_err());
    }

    #[test]
    fn a_closed_queue_neither_takes_nor_gives() {
        let queue = MemoryQueue::default();
        queue.push(job(1, 1, "a")).unwrap();
        queue.close();
        assert!(queue.push(job(1, 2, "a")).is_err());
        assert!(queue.take().is_none());
    }
}
