//! Works on several tasks at once, with one model between them.

use std::panic::{AssertUnwindSafe, catch_unwind, resume_unwind};
use std::thread::{Builder, scope};

use anyhow::{Result, anyhow};

use crate::model::Model;
use crate::python::depth::STACK_BYTES;

/// Calls `work` on `count` threads, of which this is one. A model that cannot be shared allows only
/// this one. A panic in `work` is an error, so that the caller can say how to resume.
pub fn run(
    count: usize,
    model: Option<&mut dyn Model>,
    work: impl Fn(Option<&mut dyn Model>) -> Result<()> + Sync,
) -> Result<()> {
    let handles = Vec::from_iter((1..count).map_while(|_| match &model {
        Some(model) => model.share_for_another_run().map(Some),
        None => Some(None),
    }));
    let work = &|model: Option<&mut dyn Model>| {
        catch_unwind(AssertUnwindSafe(|| work(model)))
            .unwrap_or_else(|_| Err(anyhow!("a task has hit a bug")))
    };
    scope(|scope| {
        let start = |mut own: Option<Box<dyn Model>>| {
            let work = move || work(own.as_mut().map(|own| &mut **own as _));
            (Builder::new().stack_size(STACK_BYTES)).spawn_scoped(scope, work)
        };
        let others: Vec<_> = handles.into_iter().map(start).collect::<Result<_, _>>()?;
        work(model)?;
        (others.into_iter())
            .try_for_each(|thread| thread.join().unwrap_or_else(|panic| resume_unwind(panic)))
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_panic_is_an_error_on_this_thread_and_on_another() {
        let this = std::thread::current().id();
        for is_here in [true, false] {
            let outcome = run(2, None, |_| {
                assert_ne!(std::thread::current().id() == this, is_here);
                Ok(())
            });
            assert_eq!(outcome.unwrap_err().to_string(), "a task has hit a bug");
        }
    }
}
