//! From a forge's event to a run to a publication.

mod checkout;
mod comment;
mod commit;
mod follow_up;
mod job;
mod markdown;
mod publish;
mod render;
mod retry;
mod run;
mod vet;

pub use follow_up::FollowUp;
pub use job::{Job, Skip};
pub use publish::{Published, publish};
pub use render::with_patch;
pub use run::{Bot, Pipeline};
pub use vet::read_report;
