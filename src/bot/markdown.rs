//! Putting untrusted text into Markdown so that it stays text.

use std::sync::LazyLock;

use percent_encoding::{AsciiSet, CONTROLS, utf8_percent_encode};
use regex::Regex;

const MAX_CODE_CHARS: usize = 300;
const MAX_PROSE_CHARS: usize = 1000;
const MAX_BLOCK_CHARS: usize = 2000;
const CUT_NOTICE: &str = "\n\n*Cut to fit the size limit.*";

/// Forges find mentions, references and addresses after they undo escapes, so these are broken
/// with a zero-width space instead.
static LINK_STARTS: LazyLock<Regex> =
    LazyLock::new(|| Regex::new(r"(?i)[@#]|:/|\bwww|\bgh-").expect("the pattern is valid"));

/// A code span on one line.
pub fn code(text: &str) -> String {
    let text = clip(&one_line(text), MAX_CODE_CHARS);
    let ticks = "`".repeat(longest_backtick_run(&text) + 1);
    if text.is_empty() || text.contains('`') {
        format!("{ticks} {text} {ticks}")
    } else {
        format!("{ticks}{text}{ticks}")
    }
}

/// A code span for a table. Parsers disagree on escaped pipes there, so a look-alike stands in.
pub fn cell(text: &str) -> String {
    code(&text.replace('|', "¦"))
}

/// A link to one of our own addresses. Nothing in `url` can end it early.
pub fn link(label: &str, url: &str) -> String {
    const UNSAFE: &AsciiSet = &CONTROLS
        .add(b' ')
        .add(b'(')
        .add(b')')
        .add(b'<')
        .add(b'>')
        .add(b'\\');
    format!("[{}]({})", escape(label), utf8_percent_encode(url, UNSAFE))
}

/// One line of plain text, in which what stands between backticks is code.
pub fn prose(text: &str) -> String {
    let text = clip(&one_line(text), MAX_PROSE_CHARS);
    let mut markdown = String::new();
    let mut rest = text.as_str();
    while let Some((before, after)) = rest.split_once('`')
        && let Some((inside, after)) = after.split_once('`')
    {
        markdown += &escape(before);
        // Two spans that touch would read as one longer delimiter.
        if markdown.ends_with('`') {
            markdown.push(' ');
        }
        markdown += &code(inside);
        rest = after;
    }
    markdown + &escape(rest)
}

/// As [`prose`], for the start of a line. The zero-width space keeps a text that starts like a list,
/// a rule or a command from being one.
pub fn line(text: &str) -> String {
    format!("\u{200b}{}", prose(text))
}

/// Whether a reader sees all of `text` in a fence, and GitLab takes no line of it for a command.
pub fn is_safe_in_fence(text: &str) -> bool {
    let is_safe =
        |line: &str| !line.starts_with('/') && line.split('\t').all(|part| one_line(part) == part);
    text.split('\n').all(is_safe)
}

/// `title` is HTML of our own.
pub fn folded(title: &str, markdown: &str) -> String {
    format!("<details><summary>{title}</summary>\n\n{markdown}\n\n</details>")
}

/// Empty if there are no items.
pub fn list(title: &str, items: impl Iterator<Item = String>) -> String {
    let items = Vec::from_iter(items.map(|item| format!("- {item}"))).join("\n");
    match title.is_empty() || items.is_empty() {
        true => items,
        false => format!("#### {title}\n\n{items}"),
    }
}

pub fn short(commit: &str) -> String {
    code(commit.get(..7).unwrap_or(commit))
}

pub fn count(number: usize, noun: &str) -> String {
    let plural = if number == 1 { "" } else { "s" };
    format!("{number} {noun}{plural}")
}

pub fn paragraphs(parts: impl IntoIterator<Item = String>) -> String {
    let parts: Vec<String> = parts.into_iter().filter(|part| !part.is_empty()).collect();
    parts.join("\n\n")
}

/// A fenced block. A long text keeps both ends: the cause is at one and a log's verdict at the other.
pub fn block(text: &str) -> String {
    let lines: Vec<String> = text.lines().map(one_line).collect();
    let mut chars: Vec<char> = lines.join("\n").chars().collect();
    if chars.len() > MAX_BLOCK_CHARS {
        let middle = MAX_BLOCK_CHARS / 2..chars.len() - MAX_BLOCK_CHARS / 2;
        chars.splice(middle, "\n…\n".chars());
    }
    // GitLab runs a line that starts with a slash, and does not see every fence as CommonMark does.
    let text = format!("\n{}", String::from_iter(chars)).replace("\n/", "\n /");
    fenced("text", &text[1..])
}

pub fn fenced(language: &str, text: &str) -> String {
    let fence = "`".repeat((longest_backtick_run(text) + 1).max(3));
    format!("{fence}{language}\n{text}\n{fence}")
}

/// Drops whole lines from the end, so that no span or table row is left open.
pub fn fit(markdown: &str, max_bytes: usize) -> String {
    if markdown.len() <= max_bytes {
        return markdown.to_owned();
    }
    let max_result_bytes = markdown.floor_char_boundary(max_bytes.saturating_sub(CUT_NOTICE.len()));
    let end = markdown[..max_result_bytes].rfind('\n').unwrap_or(0);
    format!("{}{CUT_NOTICE}", &markdown[..end])
}

fn escape(text: &str) -> String {
    let mut escaped = String::new();
    for c in LINK_STARTS.replace_all(text, "${0}\u{200b}").chars() {
        if r"\`*_[]<>|~&#$!".contains(c) {
            escaped.push('\\');
        }
        escaped.push(c);
    }
    escaped
}

fn one_line(text: &str) -> String {
    let breaks_or_reorders =
        |c: char| c.is_control() || matches!(c, '\u{2028}'..='\u{202e}' | '\u{2066}'..='\u{2069}');
    text.replace(breaks_or_reorders, " ")
}

fn clip(text: &str, max_chars: usize) -> String {
    match text.char_indices().nth(max_chars) {
        Some((end, _)) => format!("{}…", &text[..end]),
        None => text.to_owned(),
    }
}

fn longest_backtick_run(text: &str) -> usize {
    text.split(|c| c != '`').map(str::len).max().unwrap_or(0)
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;
    use pulldown_cmark::{Event, Options, Parser, Tag, TagEnd, TextMergeStream};

    use super::*;

    fn events(markdown: &str) -> Vec<Event<'_>> {
        let options = Options::ENABLE_TABLES | Options::ENABLE_STRIKETHROUGH | Options::ENABLE_MATH;
        TextMergeStream::new(Parser::new_ext(markdown, options)).collect()
    }

    const AWKWARD: &str =
        r"([`|\\*_~$\[\]()<>!&\n\r a]|```|@team|#12|<b>|<!--|&#64;team|https://a\.b){0,24}";

    proptest! {
        #![proptest_config(crate::seeded())]

        #[test]
        fn prose_yields_only_text_and_code(text in AWKWARD) {
            let markdown = format!("Note: {}", prose(&text));
            for event in events(&markdown) {
                match event {
                    Event::Text(shown) => {
                        for link in ["@team", "#12", "://"] {
                            prop_assert!(!shown.contains(link), "{markdown}");
                        }
                    }
                    Event::Code(_) | Event::Start(Tag::Paragraph) | Event::End(TagEnd::Paragraph) => {}
                    other => prop_assert!(false, "{other:?} in {markdown}"),
                }
            }
        }

        #[test]
        fn a_cell_stays_in_its_column(text in AWKWARD) {
            let markdown = format!("| a | b |\n|-|-|\n| {} | last |", cell(&text));
            let texts: Vec<Event<'_>> = events(&markdown)
                .into_iter()
                .filter(|event| matches!(event, Event::Text(_)))
                .collect();
            prop_assert_eq!(texts, ["a", "b", "last"].map(|text| Event::Text(text.into())));
        }

        #[test]
        fn a_block_ends_at_its_own_fence(text in AWKWARD) {
            let markdown = format!("{}\nafter", block(&text));
            let events = events(&markdown);
            prop_assert_eq!(events.len(), 6, "{}", markdown);
            prop_assert_eq!(&events[4], &Event::Text("after".into()));
        }
    }

    #[test]
    fn python_in_prose_is_kept_as_it_is() {
        assert_eq!(prose("`f(a | b)` gave_up"), r"`f(a | b)` gave\_up");
    }

    #[test]
    fn a_cut_falls_between_lines() {
        let cut = fit(&"- `é`\n".repeat(100), 100);
        assert!(cut.len() <= 100);
        assert!(cut.ends_with(&format!("- `é`{CUT_NOTICE}")), "{cut}");
    }
}
