//! The bot inside a CI job. It fetches the pull request for itself, so the job's checkout, with its
//! depth, its merge commit and its stored token, plays no part.

mod assignment;
pub mod cobertura;
pub mod github;
pub mod gitlab;
mod variables;

use anyhow::Result;

pub(crate) use self::assignment::Ending;
pub use self::assignment::{Assignment, Conclusion, Mode};

impl Assignment<'_> {
    pub fn carry_out(self) -> Result<Conclusion> {
        let ending = self.finish()?;
        Ok(Conclusion {
            note: ending.note,
            report: ending.result.map(|result| result.report),
            summary: ending.summary,
            follow_up_url: ending.follow_up_url,
        })
    }

    pub(crate) fn finish(mut self) -> Result<Ending> {
        self.bot.delivery = self.mode.delivery();
        self.bot.shows_progress = false;
        match gitlab::is_here() {
            true => gitlab::run(self),
            false => github::run(self),
        }
    }
}
