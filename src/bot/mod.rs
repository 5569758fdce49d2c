//! From a forge's event to a run to a publication.

mod checkout;
pub mod command;
mod comment;
mod commit;
mod desk;
mod follow_up;
mod job;
mod markdown;
mod publish;
mod render;
mod retire;
pub mod retry;
mod run;
mod vet;

pub use comment::last_report;
pub use desk::{Attended, attend};
pub use follow_up::FollowUp;
pub use job::{Job, Outcome, Request, Skip, Task};
pub use publish::{Delivery, Publication, Published, publish};
pub use render::{Place, summary};
pub use run::{Bot, Pipeline};
pub use vet::read_report;
