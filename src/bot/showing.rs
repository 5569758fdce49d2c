//! Putting a result into the comment, alone or together with a commit on the pull request.

use anyhow::Result;

use super::comment::Slot;
use super::commit::{self, Change, Commit, Stamp};
use super::ledger::{Standing, Tally};
use super::parent::{Parent, Push, if_allowed};
use super::publication::{Detailed, FollowUp};
use super::render::{self, Commands, Place, View};
use super::rules::Rules;
use super::texts;

impl Parent<'_> {
    /// The files that have their content are shown as a patch. `refusal` is why we could not push.
    pub fn show(
        &self,
        comment: &mut Slot<'_>,
        head: &str,
        result: Detailed,
        follow_up: &FollowUp,
        refusal: Option<&str>,
    ) -> Result<()> {
        let shown = result.with_details_to_show();
        let mut stored = shown.clone();
        if *follow_up == FollowUp::Merged {
            // The tests are the project's own now, so a later command counts from here.
            stored.report.files.clear();
            stored
                .report
                .targets
                .iter_mut()
                .for_each(|target| target.tests.clear());
        }
        let originals = commit::originals(self.repository, head, &stored.report.files)?;
        let may_push = !matches!(follow_up, FollowUp::Fork | FollowUp::NotPushed);
        comment.set_result(Some(head), Some(&stored), |max_bytes, has_files| {
            let commands = match self.forge.extras().takes_commands() {
                false => Commands::None,
                true if may_push && has_files && has_contents(&stored) => Commands::All,
                true => Commands::AllButApply,
            };
            let view = View {
                report: &shown.report,
                details: &shown.details,
                originals: &originals,
                place: &Place::of(self.forge, self.pull_request, head),
                follow_up,
                refusal,
                commands,
            };
            render::comment(&view, max_bytes)
        });
        Ok(())
    }

    /// Commits the tests to the pull request's own branch, at `tip`, and shows that. `None` if the
    /// branch has moved on.
    pub fn commit_and_show(
        &self,
        comment: &mut Slot<'_>,
        tip: &Commit,
        stamp: Stamp,
        result: Detailed,
        rules: &Rules,
        tally: &mut Tally,
    ) -> Result<Option<FollowUp>> {
        let head = stamp.tested.clone();
        let change = Change::adding(self.repository, &head, &result.report.files)?;
        if tip.id != head && !change.is_made_by(tip) {
            return Ok(None);
        }
        // First, so that the result outlasts a crash after the push, when no run would give it again.
        if tip.id == head && !comment.has_result_for(&head) {
            comment.ledger.record(&result.report, Standing::Shown);
            self.show(comment, &head, result.clone(), &FollowUp::NotAsked, None)?;
            comment.marker.is_unfinished = true;
            comment.save(tally)?;
        }
        let push = Push {
            change,
            text: texts::commit_message(result.report.test_count(), self.pull_request, rules),
            stamp,
            branch: &self.pull_request.head_branch,
            tip: Some(tip),
        };
        match if_allowed(self.push(&push, rules))? {
            Ok(id) => {
                comment
                    .ledger
                    .record(&result.report, Standing::InPullRequest);
                self.show(
                    comment,
                    &id,
                    result.without_contents(),
                    &FollowUp::Merged,
                    None,
                )?;
                Ok(Some(FollowUp::Merged))
            }
            Err(refusal) => {
                self.show(
                    comment,
                    &head,
                    result,
                    &FollowUp::NotPushed,
                    refusal.reason.as_deref(),
                )?;
                Ok(Some(FollowUp::NotPushed))
            }
        }
    }
}

/// Whether it has tests, and the whole source of them.
pub fn has_contents(result: &Detailed) -> bool {
    let files = &result.report.files;
    !files.is_empty() && files.iter().all(|file| !file.content.is_empty())
}
