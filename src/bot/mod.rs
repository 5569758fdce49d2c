//! From a forge's event to a run to a publication.

mod checkout;
pub mod command;
mod comment;
mod commit;
mod follow_up;
mod job;
mod markdown;
mod publication;
mod publish;
mod quick_jobs;
mod render;
mod retire;
pub mod retry;
mod run;
mod vet;

pub use comment::last_report;
pub use job::{Job, Outcome, Request, Skip, Task};
pub use publication::{Delivery, FollowUp, Publication};
pub use publish::{Published, publish};
pub use quick_jobs::{QuickJobDone, run_quick_job};
pub use render::{Place, summary};
pub use run::{Bot, Pipeline};
pub use vet::read_report;

#[deprecated = "use `QuickJobDone`"]
pub type Attended = QuickJobDone;

#[deprecated = "use `run_quick_job`"]
pub fn attend(forge: &dyn crate::forge::Forge, job: &Job) -> anyhow::Result<QuickJobDone> {
    run_quick_job(forge, job)
}
