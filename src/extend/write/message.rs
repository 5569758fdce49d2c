//! An error's message as the words of a test's name. Its author has already put the case into words.

use crate::python::syntax;

const MAX_WORDS: usize = 7;
const ARTICLES: [&str; 3] = ["a", "an", "the"];
const LINKS: [&str; 14] = [
    "and", "at", "by", "for", "from", "got", "in", "of", "on", "or", "than", "to", "while", "with",
];
/// No message is complete with one of these at its end.
const OPEN_VERBS: [&str; 9] = [
    "are", "be", "has", "have", "is", "must", "not", "was", "were",
];
const FAULTS: [&str; 13] = [
    "bad",
    "duplicate",
    "empty",
    "illegal",
    "incorrect",
    "invalid",
    "malformed",
    "missing",
    "unexpected",
    "unknown",
    "unrecognised",
    "unrecognized",
    "unsupported",
];
const RULES: [&str; 7] = [
    "cannot", "may", "must", "needs", "only", "requires", "should",
];
const STATES: [&str; 16] = [
    "already", "are", "does", "exceeds", "exists", "expired", "failed", "found", "has", "have",
    "is", "lacks", "returned", "timed", "too", "was",
];

#[derive(Debug, PartialEq, Eq)]
pub enum Message {
    /// What is wrong, such as `unknown_customer`.
    Fault(String),
    /// What has happened, such as `window_has_closed`.
    State(String),
    /// What is allowed, such as `only_admins_may_cancel`.
    Rule(String),
}

impl Message {
    /// There is none unless its first clause reads as one of the three.
    pub fn read(text: &str) -> Option<Self> {
        let clause = text.split([':', ';', ',', '(', '"', '`']).next()?;
        let clause = clause.split(". ").next()?.split(" '").next()?;
        let mut words = syntax::words(clause);
        words.retain(|word| !ARTICLES.contains(&word.as_str()));
        if words.len() > MAX_WORDS {
            let is_link = |word: &String| LINKS.contains(&word.as_str());
            let end = words[..=MAX_WORDS].iter().rposition(is_link)?;
            words.truncate(end);
        }
        while words
            .pop_if(|word| LINKS.contains(&word.as_str()))
            .is_some()
        {}
        let words = Vec::from_iter(words.iter().map(String::as_str));
        let has = |kinds: &[&str]| words.iter().any(|word| kinds.contains(word));
        Some(match &words[..] {
            [] | [_] => return None,
            // It speaks to the user, and not about the case.
            _ if has(&["you", "your", "please"]) => return None,
            [.., last] if OPEN_VERBS.contains(last) || last.ends_with(char::is_numeric) => {
                return None;
            }
            ["no", "such", thing @ ..] => Self::Fault(format!("unknown_{}", thing.join("_"))),
            ["unable" | "failed", "to", deed @ ..]
            | ["could", "not", deed @ ..]
            | ["couldnt", deed @ ..] => Self::State(format!("unable_to_{}", deed.join("_"))),
            [first, ..] if FAULTS.contains(first) && !has(&STATES) => Self::Fault(words.join("_")),
            _ if has(&RULES) => Self::Rule(words.join("_")),
            _ if has(&STATES) => Self::State(words.join("_")),
            _ => return None,
        })
    }

    /// `outcome` is a verb such as `raises` or `returns_404`.
    pub fn with_outcome(&self, outcome: &str) -> String {
        match self {
            Self::Fault(words) if outcome == "raises" => format!("rejects_{words}"),
            Self::Fault(words) => format!("{outcome}_for_{words}"),
            Self::State(words) => format!("{outcome}_when_{words}"),
            Self::Rule(words) if words.matches('_').count() < 2 => format!("{outcome}_{words}"),
            Self::Rule(words) => words.clone(),
        }
    }
}

/// A message that was cut short, without the words that lead to its lost part.
pub fn without_open_end(mut text: &str) -> &str {
    while let Some((start, last)) = text.rsplit_once(' ')
        && (LINKS.contains(&last) || ARTICLES.contains(&last))
    {
        text = start;
    }
    text
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_message_names_the_case_only_if_it_is_a_whole_thought() {
        for (text, expected) in [
            ("No such shelf", Some("rejects_unknown_shelf")),
            (
                "Invalid time format for",
                Some("rejects_invalid_time_format"),
            ),
            ("the loan has expired", Some("raises_when_loan_has_expired")),
            (
                "Only staff may renew a loan.",
                Some("only_staff_may_renew_loan"),
            ),
            (
                "Could not read a card from the reader at the front desk of the branch",
                Some("raises_when_unable_to_read_card_from_reader"),
            ),
            ("the book is", None),
            ("are you a member", None),
            ("expected TITLE=COUNT, got", None),
            ("size must be below 10", None),
        ] {
            let name = Message::read(text).map(|own| own.with_outcome("raises"));
            assert_eq!(name.as_deref(), expected, "{text}");
        }
    }

    #[test]
    fn a_cut_message_ends_in_a_word_that_says_something() {
        assert_eq!(without_open_end("no card for the"), "no card");
        assert_eq!(without_open_end("not logged on"), "not logged");
    }
}
