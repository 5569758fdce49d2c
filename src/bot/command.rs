//! The `/testdecision` commands that people write in comments.

use std::ops::Range;

use pulldown_cmark::{Event, Parser, Tag};

use crate::extend::TargetSpec;

const NAME: &str = "/testdecision";
pub const MAX_STEPS: u32 = 50;
const MAX_LINE_BYTES: usize = 4096;

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Command {
    Extend {
        targets: Vec<TargetSpec>,
        steps: Option<u32>,
    },
    Help,
    Stop,
}

#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Mistake {
    #[error("There is no command `{0}`.")]
    UnknownCommand(String),
    #[error("`{0}` is not understood here.")]
    Unexpected(String),
    #[error("`--steps` takes a number from 1 to {MAX_STEPS}.")]
    Steps,
    #[error("A quotation mark is not closed, or the line is too long.")]
    Unreadable,
}

/// The first line that starts with our name, outside quotes, code and HTML.
pub fn find(comment: &str) -> Option<&str> {
    if comment.starts_with(super::comment::ANY_MARKER) {
        return None;
    }
    let mut inert = inert_ranges(comment).peekable();
    let (mut offset, mut is_in_long_quote) = (0, false);
    for line in comment.split_inclusive(['\n', '\r']) {
        let start = offset + line.len() - line.trim_start().len();
        offset += line.len();
        let line = line.trim();
        // GitLab quotes all that stands between two such lines.
        is_in_long_quote ^= line == ">>>";
        let first_word = line.split_whitespace().next().unwrap_or_default();
        if is_in_long_quote || !first_word.eq_ignore_ascii_case(NAME) {
            continue;
        }
        while inert.next_if(|range| range.end <= start).is_some() {}
        if !inert.peek().is_some_and(|range| range.contains(&start)) {
            return Some(line);
        }
    }
    None
}

/// In the order of their starts.
fn inert_ranges(comment: &str) -> impl Iterator<Item = Range<usize>> {
    let events = Parser::new(comment).into_offset_iter();
    events.filter_map(|(event, range)| match event {
        Event::Start(Tag::BlockQuote(_) | Tag::CodeBlock(_) | Tag::HtmlBlock)
        | Event::Code(_)
        | Event::InlineHtml(_) => Some(range),
        _ => None,
    })
}

/// The commands that act on tests that have been offered. [`Command`] can gain no variants.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) enum Amendment {
    Apply,
    Drop(Vec<String>),
}

/// `None` for a line that is for [`parse`].
pub(crate) fn parse_amendment(line: &str) -> Option<Result<Amendment, Mistake>> {
    let mut words = words(line).ok()?;
    match words.next()?.to_lowercase().as_str() {
        // `apply NAME` must not commit all the others too.
        "apply" => Some(
            words
                .next()
                .map_or(Ok(Amendment::Apply), |word| Err(Mistake::Unexpected(word))),
        ),
        "drop" => {
            let names = words.map(|name| name.trim_end_matches(',').to_owned());
            Some(Ok(Amendment::Drop(names.collect())))
        }
        _ => None,
    }
}

/// Those after our name.
fn words(line: &str) -> Result<impl Iterator<Item = String>, Mistake> {
    // People put paths between backticks, and phones turn two hyphens into a dash.
    let line = line
        .replace('`', "")
        .replace(['—', '–'], "--")
        .replace('\u{a0}', " ");
    let words = shlex::split(&line).filter(|_| line.len() <= MAX_LINE_BYTES);
    Ok(words.ok_or(Mistake::Unreadable)?.into_iter().skip(1))
}

/// Reads a line that [`find`] gave.
pub fn parse(line: &str) -> Result<Command, Mistake> {
    let mut words = words(line)?;
    let name = words.next().unwrap_or("help".into());
    match name.to_lowercase().as_str() {
        "extend" => parse_extend(words),
        "help" | "--help" => Ok(Command::Help),
        "stop" => Ok(Command::Stop),
        _ => Err(Mistake::UnknownCommand(name)),
    }
}

fn parse_extend(mut words: impl Iterator<Item = String>) -> Result<Command, Mistake> {
    let (mut targets, mut steps) = (Vec::new(), None);
    while let Some(word) = words.next() {
        let count = match word.strip_prefix("--steps=") {
            Some(count) => count.to_owned(),
            None if word == "--steps" => words.next().unwrap_or_default(),
            None => {
                let target = word.parse::<TargetSpec>().ok().filter(is_inner_module);
                targets.push(target.ok_or(Mistake::Unexpected(word))?);
                continue;
            }
        };
        let count = count
            .parse()
            .ok()
            .filter(|count| (1..=MAX_STEPS).contains(count));
        steps = Some(count.ok_or(Mistake::Steps)?);
    }
    Ok(Command::Extend { targets, steps })
}

fn is_inner_module(TargetSpec { path, .. }: &TargetSpec) -> bool {
    path.ends_with(".py")
        && !path.starts_with(['/', '-'])
        && !path.split('/').any(|part| part == "..")
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    fn read(comment: &str) -> Option<Result<Command, Mistake>> {
        find(comment).map(parse)
    }

    #[test]
    fn a_command_is_found_as_people_write_it() {
        let extend = Command::Extend {
            targets: vec!["shop/__init__.py::Cart.total".parse().unwrap()],
            steps: Some(3),
        };
        for comment in [
            "/testdecision extend shop/__init__.py::Cart.total --steps 3",
            "Thanks!\r\n  /TestDecision Extend --steps=3 `shop/__init__.py::Cart::total`\r\nBye",
            "> /testdecision stop\n\n/testdecision extend 'shop/__init__.py::Cart.total' —steps 3",
        ] {
            assert_eq!(read(comment), Some(Ok(extend.clone())), "{comment}");
        }
        assert_eq!(read("/testdecision"), Some(Ok(Command::Help)));
        assert_eq!(read("/testdecision stop please"), Some(Ok(Command::Stop)));
    }

    #[test]
    fn a_mention_of_a_command_is_none() {
        for comment in [
            "Try /testdecision extend",
            "/testdecisions extend",
            "`/testdecision extend`",
            "`a\n/testdecision extend\n`",
            "> /testdecision extend",
            "> They said:\n/testdecision extend",
            ">>>\n\n/testdecision extend\n\n>>>",
            "```\n/testdecision extend\n```",
            "~~~sh\n/testdecision extend",
            "    /testdecision extend",
            "<!--\n/testdecision extend\n-->",
            "<pre>\n\n/testdecision extend\n</pre>",
            "<!-- testdecision -->\n\n/testdecision extend",
        ] {
            assert_eq!(read(comment), None, "{comment}");
        }
    }

    #[test]
    fn a_mistake_is_named() {
        let unexpected = |word: &str| Mistake::Unexpected(word.into());
        for (rest, mistake) in [
            ("extnd", Mistake::UnknownCommand("extnd".into())),
            ("extend --steps", Mistake::Steps),
            ("extend --steps 0", Mistake::Steps),
            ("extend --steps 51", Mistake::Steps),
            ("extend --model x", unexpected("--model")),
            ("extend ../a.py", unexpected("../a.py")),
            ("extend /a.py", unexpected("/a.py")),
            ("extend 'a.py", Mistake::Unreadable),
        ] {
            assert_eq!(parse(&format!("{NAME} {rest}")), Err(mistake));
        }
    }

    proptest! {
        #![proptest_config(crate::seeded())]

        #[test]
        fn nothing_quoted_or_fenced_is_a_command(text in r"(/testdecision extend|[\n `>~é]|<!--|-->){0,20}") {
            let _ = read(&text);
            let quoted = String::from_iter(text.lines().map(|line| format!("> {line}\n")));
            prop_assert_eq!(find(&quoted), None);
            let fenced = crate::bot::markdown::fenced("", &text);
            prop_assert_eq!(find(&fenced), None);
        }
    }
}
