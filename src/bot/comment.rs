//! Our one comment on a pull request. It is also where the bot keeps what it knows about that pull
//! request, so that the server and a CI job need no shared storage:
//!
//! ```text
//! <!-- testdecision head=COMMIT command=ID stopped -->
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

use super::markdown;
use crate::forge::{Comment, Forge};
use crate::git::history::is_commit_id;
use crate::report::Report;

/// Starts all that we post.
pub const ANY_MARKER: &str = "<!-- testdecision";
const MARKER: &str = "<!-- testdecision ";
const RESULT: &str = "\n\n<!-- result -->\n";
const MEMORY: &str = "\n\n<!-- report ";
const END: &str = " -->";
const MAX_MEMORY_BYTES: usize = 16 * 1024;
const MAX_UNPACKED_BYTES: u64 = 4 * 1024 * 1024;
/// Kept free for the marker, and for a notice that is added later.
const NOTICE_BYTES: usize = 12 * 1024;

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Marker {
    /// The commit that the result is about. Without one, the next event runs again.
    pub head: Option<String>,
    /// The comment of the last command that was carried out.
    pub command: Option<u64>,
    pub is_stopped: bool,
}

impl Marker {
    fn parse(line: &str) -> Self {
        let value = |key: &str| line.split(' ').find_map(|word| word.strip_prefix(key));
        Self {
            head: value("head=")
                .filter(|head| is_commit_id(head))
                .map(str::to_owned),
            command: value("command=").and_then(|id| id.parse().ok()),
            is_stopped: value("stopped").is_some(),
        }
    }

    fn render(&self) -> String {
        let head = self.head.iter().map(|head| format!("head={head} "));
        let command = self.command.map(|id| format!("command={id} "));
        let stopped = self.is_stopped.then(|| "stopped ".to_owned());
        format!(
            "{MARKER}{}-->",
            String::from_iter(head.chain(command).chain(stopped))
        )
    }
}

pub struct Slot<'a> {
    forge: &'a dyn Forge,
    number: u64,
    existing: Option<Comment>,
    pub marker: Marker,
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
            marker: Marker::parse(marker),
            notice: notice.trim().to_owned(),
            result: result.trim().to_owned(),
            existing,
        })
    }

    pub fn is_empty(&self) -> bool {
        self.existing.is_none()
    }

    pub fn has_result_for(&self, head: &str) -> bool {
        self.marker.head.as_deref() == Some(head)
    }

    /// The most that [`Self::set_result`] leaves uncut.
    pub fn max_result_bytes(&self) -> usize {
        self.forge.dialect().max_text_bytes - MAX_MEMORY_BYTES - NOTICE_BYTES
    }

    /// Takes the place of the earlier result and of any notice.
    pub fn set_result(&mut self, head: Option<&str>, text: &str, report: Option<&Report>) {
        let memory = report
            .and_then(pack)
            .map(|packed| format!("{MEMORY}{packed}{END}"));
        self.result = markdown::fit(text, self.max_result_bytes()) + &memory.unwrap_or_default();
        self.marker.head = head.map(str::to_owned);
        self.notice.clear();
    }

    /// The report behind the result, unless it was too large. A maintainer can have edited it.
    pub fn report(&self) -> Option<Report> {
        let packed = self.result.rsplit_once(MEMORY)?.1.strip_suffix(END)?;
        let packed = BASE64_STANDARD.decode(packed).ok()?;
        serde_json::from_reader(GzDecoder::new(&packed[..]).take(MAX_UNPACKED_BYTES)).ok()
    }

    pub fn save(self) -> Result<()> {
        let body = format!(
            "{}\n{}{RESULT}{}",
            self.marker.render(),
            self.notice,
            self.result
        );
        let body = body.trim_end();
        match self.existing {
            None => self.forge.add_comment(self.number, body),
            Some(comment) if comment.body == body => Ok(()),
            Some(comment) => self.forge.edit_comment(self.number, comment.id, body),
        }
    }
}

fn pack(report: &Report) -> Option<String> {
    let (json, mut packed) = (serde_json::to_vec(report).ok()?, Vec::new());
    GzEncoder::new(&json[..], Compression::best())
        .read_to_end(&mut packed)
        .ok()?;
    Some(BASE64_STANDARD.encode(packed))
        .filter(|text| text.len() + MEMORY.len() + END.len() <= MAX_MEMORY_BYTES)
}

/// The report behind our comment, if it still has one.
pub fn last_report(forge: &dyn Forge, number: u64) -> Result<Option<Report>> {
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
