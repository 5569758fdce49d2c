//! How much a scenario would make a reviewer frown. It decides between equal gains.

use std::collections::HashSet;

use super::shapes::{Kind, Shape, Shapes};
use super::text::{alphabet, is_symbol};
use super::vary::sites;
use super::{Scenario, vocabulary};
use crate::python::{Value, syntax};

const STEP: u32 = 12;
const LINK: u32 = 4;
/// The cost of a value that nobody would pass without a reason. No ordinary scenario comes near it.
pub const IMPLAUSIBLE_COST: u32 = 2000;
const LARGE: f64 = 10_000.0;
const MAX_DIGITS: usize = 4;
const LONG_TEXT: usize = 24;
const LONG_LIST: usize = 10;
const PATTERN_LETTERS: &str = "abcdefgh";

/// The most letters in which a text may differ from one of the project's and still be like it.
const MAX_TYPING: usize = 2;
const PLAIN_TEXT_COST: u32 = 8;

/// How far a value is from those that the project uses in its place, the nearest first.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Likeness {
    Known,
    Near,
    /// A text of the project's with a letter or two changed.
    Misspelt,
    PlainWord,
    MadeUp,
}

pub struct Naturalness {
    /// Strings, and the words in them, that a reader knows from the code or from life.
    familiar: HashSet<String>,
}

impl Naturalness {
    pub fn new(shapes: &Shapes) -> Self {
        let inputs = shapes.inputs();
        let examples = inputs
            .iter()
            .flat_map(|id| shapes[*id].examples.iter().chain(&shapes[*id].members));
        let texts = examples
            .chain(&shapes.ambient)
            .filter_map(Value::as_str)
            .chain(vocabulary::all_texts().map(|text| text as &str));
        Self {
            familiar: texts
                .flat_map(|text| words(text).chain([text]))
                .map(str::to_owned)
                .collect(),
        }
    }

    pub fn cost(&self, scenario: &Scenario, shapes: &Shapes) -> u32 {
        let unknown = Shape::default();
        let of_site = |(value, id): &(Value, Option<usize>)| {
            let shape = id.map_or(&unknown, |id| &shapes[id]);
            let is_example = shape.examples.contains(value);
            let own = match value {
                Value::Int(_) | Value::Float(_) if is_example => 2,
                Value::Int(_) | Value::Float(_) => number_cost(value, shape),
                Value::Str(text) => self.text_cost(text, shape) - u32::from(is_example),
                // An empty input says less about the code than a small one, so it must earn its place.
                Value::List(items) | Value::Tuple(items) | Value::Set(items)
                    if items.is_empty() =>
                {
                    10
                }
                _ => 3,
            };
            own + if is_example || !is_implausible(value, shape, shapes) {
                0
            } else {
                IMPLAUSIBLE_COST
            }
        };
        sites(scenario, shapes).iter().map(of_site).sum::<u32>()
            + STEP * scenario.setup.len() as u32
            + LINK * links(&scenario.call)
            + 3 * STEP * scenario.values().map(repeated_operands).sum::<u32>()
    }

    /// That of its least likely value.
    pub fn likeness(&self, scenario: &Scenario, shapes: &Shapes) -> Likeness {
        let of_site = |(value, id): &(Value, Option<usize>)| {
            let shape = &shapes[(*id)?];
            let Some(text) = value.as_str() else {
                let mut limits = shape.constants.iter().filter_map(Value::as_number);
                let is_known = match value.as_number() {
                    Some(number) => {
                        number > 0.0 && limits.any(|limit| (limit - number).abs() <= 1.0)
                    }
                    None => !value.is_literal() || value.is_scalar(),
                };
                // Nothing in the code says what belongs there, so any list or dict is a guess.
                let is_guess = shape.kinds.is_empty() && !value.is_scalar();
                return (!is_known && !shape.examples.contains(value)).then_some(if is_guess {
                    Likeness::MadeUp
                } else {
                    Likeness::Near
                });
            };
            let lists = [
                &shape.examples,
                &shape.constants,
                &shape.choices,
                &shape.members,
            ];
            let is_suited =
                vocabulary::texts_for(&shape.name).is_some_and(|own| own.contains(&text));
            let mut examples = shape.examples.iter().filter_map(Value::as_str).peekable();
            let is_plain = self.text_cost(text, shape) <= PLAIN_TEXT_COST;
            Some(match examples.peek().copied() {
                _ if is_suited || lists.iter().any(|list| list.contains(value)) => Likeness::Known,
                None if is_plain && takes_any_text(&shape.name) => Likeness::Near,
                _ if examples.any(|own| {
                    own.len() > MAX_TYPING && strsim::levenshtein(own, text) <= MAX_TYPING
                }) =>
                {
                    Likeness::Misspelt
                }
                _ if is_plain => Likeness::PlainWord,
                _ => Likeness::MadeUp,
            })
        };
        sites(scenario, shapes)
            .iter()
            .filter_map(of_site)
            .max()
            .unwrap_or(Likeness::Known)
    }

    fn text_cost(&self, text: &str, shape: &Shape) -> u32 {
        if text.is_empty() {
            return 7;
        }
        if self.familiar.contains(text) {
            let is_fitting = shape.constants.contains(&Value::text(text))
                || vocabulary::texts_for(&shape.name)
                    .unwrap_or(vocabulary::WORDS)
                    .contains(&text);
            return if is_fitting { 3 } else { 5 };
        }
        let word_cost =
            |word: &str| match self.familiar.contains(word) || word.parse::<u16>().is_ok() {
                true => 2,
                // Such as "abcab": plainly a pattern, where "bxnana" looks like a slip.
                false
                    if word.chars().all(|letter| {
                        PATTERN_LETTERS.contains(letter)
                            || self.familiar.contains(&*letter.encode_utf8(&mut [0; 4]))
                    }) =>
                {
                    3 + word.len() as u32
                }
                false => 12 + 2 * word.len() as u32,
            };
        4 + words(text).map(word_cost).sum::<u32>()
            + text
                .chars()
                .filter(|letter| !letter.is_alphanumeric())
                .count() as u32
    }
}

fn takes_any_text(name: &str) -> bool {
    let head = syntax::words(name).pop().unwrap_or_default();
    [
        "", "value", "other", "item", "key", "s", "string", "word", "tag", "label",
    ]
    .contains(&head.as_str())
}

/// How many method calls follow the first call of a chain.
fn links(call: &Value) -> u32 {
    match call {
        Value::Call(callee, _)
            if let Value::Attribute(earlier, _) = &**callee
                && earlier.called().is_some() =>
        {
            1 + links(earlier)
        }
        _ => 0,
    }
}

/// `unit + unit` comes from a test of the operator, and is an odd way to get an object.
fn repeated_operands(value: &Value) -> u32 {
    let mut count = 0;
    value.walk(&mut |part| {
        if let Value::Code { operands, .. } = part
            && let [left @ (Value::Name(_) | Value::Attribute(..)), right] = &operands[..]
        {
            count += u32::from(left == right || right.children() == [left]);
        }
    });
    count
}

fn is_implausible(value: &Value, shape: &Shape, shapes: &Shapes) -> bool {
    let mentioned = || shapes.ambient.iter().filter_map(Value::as_number);
    match (value.as_number(), value.as_str()) {
        _ if !fits(value, shape) => true,
        _ if shape.constants.contains(value) => false,
        _ if let (Some(items), Some(known)) =
            (value.items(), shape.constants.iter().find_map(Value::items)) =>
        {
            items.len() != known.len()
        }
        (Some(number), _) if number < 0.0 && shape.is_unsigned => true,
        (Some(number), _) => {
            let digits = number.abs().to_string().replace('.', "");
            let is_ragged = digits.trim_matches('0').len() > MAX_DIGITS
                && mentioned().all(|known| (known - number).abs() > 2.0);
            is_ragged
                || (number.abs() > LARGE
                    && mentioned().all(|known| 10.0 * known.abs() < number.abs()))
        }
        (_, Some(text)) if is_symbol(shape) => text.chars().count() != 1,
        (_, Some(text))
            if text.len() > LONG_TEXT.max(longest_known(shape))
                && !vocabulary::all_texts().any(|known| known == text) =>
        {
            true
        }
        // Letters among the marks of a board, or the digits of a sum.
        (_, Some(text)) => {
            let alphabet = alphabet(shapes, shape);
            alphabet.len() > 1
                && !alphabet.iter().any(|letter| {
                    letter.is_lowercase() || letter.is_whitespace() || "\"'".contains(*letter)
                })
                && alphabet.iter().any(|letter| letter.is_alphanumeric())
                && text.contains(char::is_lowercase)
        }
        _ => value.items().is_some_and(|items| {
            items.len() > LONG_LIST.max(longest_known(shape))
                || (matches!(value, Value::List(_)) && is_mixed(items))
        }),
    }
}

/// Whether a list mixes words with numbers or with blanks, or holds records of different lengths.
fn is_mixed(items: &[Value]) -> bool {
    let has_word = items
        .iter()
        .any(|item| item.as_str().is_some_and(|text| !text.is_empty()));
    let widths = HashSet::<usize>::from_iter(items.iter().filter_map(|item| match item {
        Value::Tuple(fields) => Some(fields.len()),
        _ => None,
    }));
    widths.len() > 1
        || (has_word
            && items
                .iter()
                .any(|item| item.as_number().is_some() || item.as_str() == Some("")))
}

/// The greatest length that the code or the project's own calls suggest for a sequence.
fn longest_known(shape: &Shape) -> usize {
    let length = |value: &Value| value.as_str().map(str::len).or(value.items().map(Vec::len));
    let known = shape
        .examples
        .iter()
        .chain(&shape.members)
        .filter_map(length)
        .map(|length| length + length / 2);
    known
        .chain(shape.lengths.iter().map(|length| length + 1))
        .chain(shape.exact_length)
        .fold(shape.min_length, usize::max)
}

fn words(text: &str) -> impl Iterator<Item = &str> {
    text.split(|letter: char| !letter.is_alphanumeric())
        .filter(|word| !word.is_empty())
}

fn number_cost(value: &Value, shape: &Shape) -> u32 {
    let number = value.as_number().unwrap_or_default();
    let is_boundary = shape
        .constants
        .iter()
        .filter_map(Value::as_number)
        .any(|constant| (constant - number).abs() <= 1.0 && number.fract() == constant.fract());
    let digits = number.abs().to_string().replace('.', "");
    let significant = if is_boundary {
        1
    } else {
        digits.trim_matches('0').len() as u32
    };
    // Zero and one hide mistakes in arithmetic.
    2 + significant.max(1)
        + digits.len() as u32 / 2
        + 2 * u32::from(number < 0.0)
        + u32::from((0.0..=1.0).contains(&number))
        + u32::from(number < -1.0)
        + u32::from(number == 0.0)
}

/// Whether a value is of a kind that its shape has or may have.
pub fn fits(value: &Value, shape: &Shape) -> bool {
    let allows = |kind: Kind| shape.kinds.contains(&kind) || shape.alternatives.contains(&kind);
    match Kind::of(value) {
        _ if shape.kinds.is_empty() => true,
        None => *value != Value::None || shape.is_nullable,
        Some(Kind::Int) => allows(Kind::Int) || allows(Kind::Float),
        Some(Kind::List) => allows(Kind::List) || allows(Kind::Array),
        Some(kind) => allows(kind),
    }
}
