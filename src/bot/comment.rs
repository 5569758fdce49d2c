//! Our one comment on a pull request. It is also where the bot keeps what it knows about that pull
//! request, so that the server and a CI job need no shared storage:
//!
//! ```text
//! <!-- testdecision head=COMMIT command=ID follow-up=NUMBER unfinished stopped tests=BASE64 -->
//! a notice, such as a failure
//! <!-- result -->
//! the result
//! <!-- report BASE64 -->
//! ```

use std::io::Read;

use anyhow::Result;
use base64::prelude::{BASE64_STANDARD, Engine};
use flate2::Compression;
use flate2::read::{GzDecoder, GzEncoder};
use serde::Serialize;
use serde::de::DeserializeOwned;

use super::ledger::{Ledger, Tally};
use super::markdown;
use super::publication::Detailed;
use crate::forge::{Comment, Forge};
use crate::git::history::is_commit_id;
use crate::report::Report;

/// Starts all that we post.
pub const ANY_MARKER: &str = "<!-- testdecision";
const MARKER: &str = "<!-- testdecision ";
const RESULT: &str = "\n\n<!-- result -->\n";
const MEMORY: &str = "\n\n<!-- report ";
const END: &str = " -->";
const MAX_MEMORY_BYTES: usize = 24 * 1024;
const MAX_LEDGER_BYTES: usize = 8 * 1024;
const MAX_UNPACKED_BYTES: u64 = 4 * 1024 * 1024;
/// Kept free for the marker, and for a notice that is added later.
const NOTICE_BYTES: usize = 12 * 1024;

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Marker {
    /// The commit that the result is about. Without one, the next event runs again.
    pub head: Option<String>,
    /// The comment of the last command that was carried out.
    pub command: Option<u64>,
    /// The last follow-up that has got its labels and reviewers.
    pub follow_up: Option<u64>,
    /// The tests of the result are about to be committed.
    pub is_unfinished: bool,
    pub is_stopped: bool,
}

fn value<'a>(marker: &'a str, key: &str) -> Option<&'a str> {
    marker.split(' ').find_map(|word| word.strip_prefix(key))
}

impl Marker {
    fn parse(line: &str) -> Self {
        let number = |key| value(line, key).and_then(|number| number.parse().ok());
        Self {
            head: value(line, "head=")
                .filter(|head| is_commit_id(head))
                .map(str::to_owned),
            command: number("command="),
            follow_up: number("follow-up="),
            is_unfinished: value(line, "unfinished").is_some(),
            is_stopped: value(line, "stopped").is_some(),
        }
    }

    fn render(&self, ledger: Option<String>) -> String {
        let words = [
            self.head.as_ref().map(|head| format!("head={head} ")),
            self.command.map(|id| format!("command={id} ")),
            self.follow_up.map(|number| format!("follow-up={number} ")),
            self.is_unfinished.then(|| "unfinished ".to_owned()),
            self.is_stopped.then(|| "stopped ".to_owned()),
            ledger.map(|packed| format!("tests={packed} ")),
        ];
        format!(
            "{MARKER}{}-->",
            String::from_iter(words.into_iter().flatten())
        )
    }
}

pub struct Slot<'a> {
    forge: &'a dyn Forge,
    number: u64,
    existing: Option<Comment>,
    /// We have posted it, and do not know its id yet.
    is_new: bool,
    pub marker: Marker,
    pub ledger: Ledger,
    pub notice: String,
    /// With the hidden report.
    result: String,
}

impl<'a> Slot<'a> {
    /// Anyone can copy the marker, so only our own account's comments are searched.
    pub fn find(forge: &'a dyn Forge, number: u64) -> Result<Self> {
        let mut comments = forge.own_comments(number)?.into_iter();
        let existing = comments.find(|comment| comment.body.starts_with(MARKER));
        let body = existing
            .as_ref()
            .map_or(String::new(), |found| found.body.replace("\r\n", "\n"));
        let (marker, rest) = body.split_at(body.find('\n').unwrap_or(body.len()));
        // The last one, because a notice can quote anything.
        let (notice, result) = rest.rsplit_once(RESULT.trim_end()).unwrap_or(("", rest));
        Ok(Self {
            forge,
            number,
            is_new: false,
            marker: Marker::parse(marker),
            ledger: value(marker, "tests=").and_then(unpack).unwrap_or_default(),
            notice: notice.trim().to_owned(),
            result: result.trim().to_owned(),
            existing,
        })
    }

    pub fn is_empty(&self) -> bool {
        self.existing.is_none()
    }

    pub fn has_result_for(&self, head: &str) -> bool {
        self.marker.head.as_deref() == Some(head) && !self.marker.is_unfinished
    }

    /// Takes the place of the earlier result and of any notice. `text` is told how long it may be,
    /// and whether the report's files are stored with it.
    pub fn set_result(
        &mut self,
        head: Option<&str>,
        report: Option<&Detailed>,
        text: impl FnOnce(usize, bool) -> String,
    ) {
        let whole = report.and_then(|report| pack(report, MAX_MEMORY_BYTES));
        let has_files = whole.is_some();
        let packed = whole.or_else(|| pack(&report?.clone().without_contents(), MAX_MEMORY_BYTES));
        let memory = packed.map_or(String::new(), |packed| format!("{MEMORY}{packed}{END}"));
        let max_bytes =
            self.forge.dialect().max_text_bytes - memory.len() - MAX_LEDGER_BYTES - NOTICE_BYTES;
        self.result = markdown::fit(&text(max_bytes, has_files), max_bytes) + &memory;
        self.marker.head = head.map(str::to_owned);
        self.marker.is_unfinished = false;
        self.notice.clear();
    }

    /// The report behind the result, unless it was too large. A maintainer can have edited it.
    pub fn report(&self) -> Option<Detailed> {
        unpack(self.result.rsplit_once(MEMORY)?.1.strip_suffix(END)?)
    }

    /// Adds to `tally` what the ledger has counted, which a later try would otherwise count again.
    pub fn save(&mut self, tally: &mut Tally) -> Result<()> {
        let mut ledger = None;
        while ledger.is_none() && !self.ledger.entries.is_empty() {
            ledger = pack(&self.ledger, MAX_LEDGER_BYTES);
            if ledger.is_none() {
                self.ledger.shrink();
            }
        }
        let body = format!(
            "{}\n{}{RESULT}{}",
            self.marker.render(ledger),
            self.notice,
            self.result
        );
        let body = body.trim_end();
        if std::mem::take(&mut self.is_new) {
            self.existing = Self::find(self.forge, self.number)?.existing;
        }
        match &mut self.existing {
            None => {
                self.forge.add_comment(self.number, body)?;
                self.is_new = true;
            }
            Some(comment) if comment.body == body => {}
            Some(comment) => {
                self.forge.edit_comment(self.number, comment.id, body)?;
                body.clone_into(&mut comment.body);
            }
        }
        tally.add(std::mem::take(&mut self.ledger.tally));
        Ok(())
    }
}

fn pack(value: &impl Serialize, max_bytes: usize) -> Option<String> {
    let (json, mut packed) = (serde_json::to_vec(value).ok()?, Vec::new());
    GzEncoder::new(&json[..], Compression::best())
        .read_to_end(&mut packed)
        .ok()?;
    let is_small =
        |text: &String| text.len() <= max_bytes && json.len() as u64 <= MAX_UNPACKED_BYTES;
    Some(BASE64_STANDARD.encode(packed)).filter(is_small)
}

fn unpack<T: DeserializeOwned>(packed: &str) -> Option<T> {
    let (packed, mut json) = (BASE64_STANDARD.decode(packed).ok()?, Vec::new());
    GzDecoder::new(&packed[..])
        .take(MAX_UNPACKED_BYTES)
        .read_to_end(&mut json)
        .ok()?;
    serde_json::from_slice(&json).ok()
}

/// The report behind our comment, if it still has one.
pub fn last_report(forge: &dyn Forge, number: u64) -> Result<Option<Report>> {
    Ok(last_detailed(forge, number)?.map(|stored| stored.report))
}

pub(crate) fn last_detailed(forge: &dyn Forge, number: u64) -> Result<Option<Detailed>> {
    Ok(Slot::find(forge, number)?.report())
}

/// Answers the comment `to` with a comment of its own, once.
pub fn reply(forge: &dyn Forge, number: u64, to: u64, text: &str) -> Result<()> {
    let marker = format!("{ANY_MARKER}-reply to={to}{END}");
    let own = forge.own_comments(number)?;
    if own.iter().any(|comment| comment.body.starts_with(&marker)) {
        return Ok(());
    }
    forge.add_comment(number, &format!("{marker}\n{text}"))
}
