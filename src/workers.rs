//! Works on several tasks at once, with one model between them.

use std::panic::resume_unwind;
use std::thread::{Builder, scope};

use anyhow::Result;

use crate::model::Model;
use crate::python::depth::STACK_BYTES;

/// Calls `work` on `count` threads, of which this is one. A model that cannot be shared allows only
/// this one.
pub fn run(
    count: usize,
    model: Option<&mut dyn Model>,
    work: impl Fn(Option<&mut dyn Model>) -> Result<()> + Sync,
) -> Result<()> {
    let handles = Vec::from_iter((1..count).map_while(|_| match &model {
        Some(model) => model.share_for_another_run().map(Some),
        None => Some(None),
    }));
    let work = &work;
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
