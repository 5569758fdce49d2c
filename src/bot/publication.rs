//! What there is to publish, and where it can end up.

use serde::{Deserialize, Serialize};

use super::rules::Rules;
use crate::report::Report;
use crate::report::concern::{Concern, Details};

/// A report, with the parts of its findings that [`Report`] has no fields for.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct Detailed {
    #[serde(flatten)]
    pub report: Report,
    #[serde(default)]
    pub details: Details,
}

impl Detailed {
    pub(super) fn without_contents(mut self) -> Self {
        self.report
            .files
            .iter_mut()
            .for_each(|file| file.content.clear());
        self
    }

    /// Only the findings of high concern keep their details, since only theirs are shown.
    pub(super) fn with_details_to_show(mut self) -> Self {
        let all = std::mem::take(&mut self.details);
        for finding in &self.report.findings {
            match all.of(finding) {
                detail if detail.concern == Concern::High => self.details.insert(finding, detail),
                _ => {}
            }
        }
        self
    }
}

/// A report, with what it is about.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Publication {
    pub number: u64,
    /// The pull request's commit that was tested.
    pub head: String,
    pub report: Report,
    pub delivery: Delivery,
    /// Present if a person has asked for the run.
    pub(super) growth: Option<Growth>,
    /// Those of the earlier report's findings too.
    #[serde(default)]
    pub(crate) details: Details,
    /// Present if the run has read them already.
    #[serde(default)]
    pub(super) rules: Option<Rules>,
    /// Where the project, and so its settings, lie in the repository.
    #[serde(default)]
    pub(crate) folder: String,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize, clap::ValueEnum)]
#[serde(rename_all = "snake_case")]
pub enum Delivery {
    /// As the setting `delivery` says: by default a follow-up pull request, and a comment
    #[default]
    FollowUp,
    /// A comment that holds the tests as a patch
    Comment,
}

/// What a run has added to.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(super) struct Growth {
    pub command: Option<u64>,
    /// The follow-up's commit that the run started from.
    pub onto: Option<String>,
    /// The report on the tests that were there already.
    pub earlier: Option<Report>,
}

impl Publication {
    pub fn new(number: u64, head: String, report: Report, delivery: Delivery) -> Self {
        Self {
            number,
            head,
            report,
            delivery,
            growth: None,
            details: Details::default(),
            rules: None,
            folder: String::new(),
        }
    }

    pub(super) fn command(&self) -> Option<u64> {
        self.growth.as_ref()?.command
    }

    pub(super) fn onto(&self) -> Option<&str> {
        self.growth.as_ref()?.onto.as_deref()
    }

    pub(crate) fn whole_detailed(&self) -> Detailed {
        Detailed {
            report: self.whole(),
            details: self.details.clone(),
        }
    }

    /// The report on this run and those that it has added to.
    pub fn whole(&self) -> Report {
        match self
            .growth
            .as_ref()
            .and_then(|growth| growth.earlier.clone())
        {
            Some(earlier) => earlier.followed_by(&self.report),
            None => self.report.clone(),
        }
    }
}

/// Where the report's tests ended up.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum FollowUp {
    /// There are no tests to offer.
    Unneeded,
    Open {
        number: u64,
        url: String,
    },
    /// They are in the pull request itself by now.
    Merged,
    /// A person closed it.
    Declined {
        number: u64,
    },
    /// A person committed to its branch.
    TakenOver {
        branch: String,
    },
    /// The branch is pushed, and the forge does not let us open a pull request from it.
    NotOpened {
        branch: String,
    },
    /// The forge does not let us push.
    NotPushed,
    /// The pull request's branch is in a fork.
    Fork,
    /// Only a comment or a report was asked for.
    NotAsked,
}
