//! Our one comment on a pull request. Its first line is a hidden marker.

use anyhow::Result;

use super::markdown;
use crate::forge::{Comment, Forge};

const MARKER_START: &str = "<!-- testdecision ";

pub struct Slot<'a> {
    forge: &'a dyn Forge,
    number: u64,
    existing: Option<Comment>,
}

impl<'a> Slot<'a> {
    /// Anyone can copy the marker, so only our own account's comments are searched.
    pub fn find(forge: &'a dyn Forge, number: u64) -> Result<Self> {
        let mut comments = forge.own_comments(number)?.into_iter();
        Ok(Self {
            forge,
            number,
            existing: comments.find(|comment| comment.body.starts_with(MARKER_START)),
        })
    }

    pub fn is_empty(&self) -> bool {
        self.existing.is_none()
    }

    pub fn has_result_for(&self, head: &str) -> bool {
        let marker = result_marker(head);
        (self.existing.as_ref()).is_some_and(|comment| comment.body.starts_with(&marker))
    }

    pub fn write_result(self, head: &str, text: &str) -> Result<()> {
        self.write(&result_marker(head), text)
    }

    /// Names no head, so that a redelivery runs again.
    pub fn write_failure(self, text: &str) -> Result<()> {
        self.write(&format!("{MARKER_START}failed -->"), text)
    }

    fn write(self, marker: &str, text: &str) -> Result<()> {
        let body = markdown::fit(&format!("{marker}\n{text}"), self.forge.max_text_bytes());
        match self.existing {
            None => self.forge.add_comment(self.number, &body),
            Some(comment) if comment.body == body => Ok(()),
            Some(comment) => self.forge.edit_comment(self.number, comment.id, &body),
        }
    }
}

fn result_marker(head: &str) -> String {
    format!("{MARKER_START}head={head} -->")
}
