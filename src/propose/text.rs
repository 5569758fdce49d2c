//! Builds strings from what the code looks for in them.

use regex_syntax::hir::{Class, Hir, HirKind};

use super::generate::Generator;
use super::shapes::{Shape, ShapeId, Shapes};
use super::vocabulary;
use crate::python::Value;

#[derive(Clone, Copy)]
enum Recipe {
    Constant,
    Related,
    Assembled,
    Pieces,
    Numeral,
    Letters,
    Named,
    Word,
    Empty,
}

fn strings(values: &[Value]) -> Vec<&str> {
    values.iter().filter_map(Value::as_str).collect()
}

/// Whether the code looks inside the string, so that its single characters matter.
pub fn is_inspected(shape: &Shape) -> bool {
    shape.element.is_some() || !shape.items.is_empty() || !shape.lengths.is_empty()
}

/// Whether the code compares the string only with single characters.
pub fn is_symbol(shape: &Shape) -> bool {
    let constants = strings(&shape.constants);
    !constants.is_empty() && constants.iter().all(|text| text.chars().count() == 1)
}

/// The characters that the code compares a string's own with.
pub fn alphabet(shapes: &Shapes, shape: &Shape) -> Vec<char> {
    let letters = shape
        .element
        .iter()
        .chain(shape.items.values())
        .flat_map(|part| {
            let part = &shapes[*part];
            let digits = part.parsed.map(|_| "0123456789");
            strings(if part.constants.is_empty() {
                &part.related
            } else {
                &part.constants
            })
            .into_iter()
            .filter(|text| text.chars().count() == 1)
            .chain(digits)
        });
    letters.flat_map(str::chars).collect()
}

impl Generator<'_> {
    pub fn word(&mut self) -> &'static str {
        self.rng
            .pick(vocabulary::WORDS)
            .copied()
            .unwrap_or_default()
    }

    pub fn text(&mut self, id: ShapeId) -> String {
        let shape = &self.shapes[id];
        let (constants, related) = (strings(&shape.constants), strings(&shape.related));
        let named = vocabulary::texts_for(&shape.name);
        let is_searched = !(shape.members.is_empty()
            && shape.prefixes.is_empty()
            && shape.suffixes.is_empty()
            && shape.patterns.is_empty());
        let has_letters = !alphabet(self.shapes, shape).is_empty();
        let weight = |is_possible: bool, weight: u32| if is_possible { weight } else { 0 };
        let recipe = self.rng.weighted(&[
            (weight(!constants.is_empty(), 30), Recipe::Constant),
            (
                weight(
                    !related.is_empty() && !is_inspected(shape),
                    if constants.is_empty() { 6 } else { 1 },
                ),
                Recipe::Related,
            ),
            (weight(is_searched, 24), Recipe::Assembled),
            (weight(shape.pieces.is_some(), 30), Recipe::Pieces),
            (weight(shape.parsed.is_some(), 30), Recipe::Numeral),
            (
                weight(
                    is_inspected(shape) || shape.exact_length.is_some(),
                    if has_letters { 30 } else { 12 },
                ),
                Recipe::Letters,
            ),
            (weight(named.is_some(), 8), Recipe::Named),
            (if named.is_some() { 1 } else { 5 }, Recipe::Word),
            (1, Recipe::Empty),
        ]);
        let mut pick =
            |texts: &[&str]| self.rng.pick(texts).copied().unwrap_or_default().to_owned();
        let text = match recipe {
            Recipe::Constant => pick(&constants),
            Recipe::Related => pick(&related),
            Recipe::Named => pick(named.unwrap_or_default()),
            Recipe::Word if is_symbol(shape) => pick(&[".", "x"]),
            Recipe::Word => pick(if is_inspected(shape) {
                vocabulary::LETTER_RUNS
            } else {
                vocabulary::WORDS
            }),
            Recipe::Empty => return String::new(),
            Recipe::Assembled => self.assembled(shape, named),
            Recipe::Letters => self.letters(shape),
            Recipe::Numeral => shape
                .parsed
                .map(|number| self.value(number).to_string())
                .unwrap_or_default(),
            Recipe::Pieces => shape
                .pieces
                .as_ref()
                .map(|(separator, pieces)| self.joined(separator, *pieces))
                .unwrap_or_default(),
        };
        self.with_known_letters(text, shape, recipe)
    }

    fn joined(&mut self, separator: &str, pieces: ShapeId) -> String {
        let pieces = self.value(pieces);
        let text = |piece: &Value| {
            piece
                .as_str()
                .map_or_else(|| piece.to_string(), str::to_owned)
        };
        pieces
            .items()
            .into_iter()
            .flatten()
            .map(text)
            .collect::<Vec<_>>()
            .join(separator)
    }

    /// Honours checks such as `line[0] == "#"`, whichever way the rest was made.
    fn with_known_letters(&mut self, text: String, shape: &Shape, recipe: Recipe) -> String {
        let mut text = text;
        for (&index, part) in shape
            .items
            .iter()
            .filter(|_| !matches!(recipe, Recipe::Constant))
        {
            let letter = self
                .rng
                .pick(&strings(&self.shapes[*part].constants))
                .copied()
                .filter(|_| self.rng.chance(0.7));
            match (index, letter) {
                (0, Some(letter)) if !text.starts_with(letter) => text.insert_str(0, letter),
                (-1, Some(letter)) if !text.ends_with(letter) => text.push_str(letter),
                _ => {}
            }
        }
        text
    }

    fn assembled(&mut self, shape: &Shape, named: Option<&[&str]>) -> String {
        let members = strings(&shape.members);
        let mut parts = Vec::new();
        for _ in 0..self.rng.weighted(&[(1, 0), (6, 1), (3, 2), (1, 3)]) {
            let choice = self.rng.below(members.len() + shape.patterns.len());
            match (
                members.get(choice),
                shape.patterns.get(choice.wrapping_sub(members.len())),
            ) {
                (Some(member), _) => parts.push((*member).to_owned()),
                (_, Some(pattern)) => parts.push(self.matching(pattern)),
                _ => {}
            }
        }
        let is_punctuation = |part: &String| !part.contains(char::is_alphanumeric);
        let mut body = String::new();
        let filler = |generator: &mut Self| match shape.parsed {
            Some(_) => generator.rng.within(1..=30).to_string(),
            None => generator
                .rng
                .pick(named.unwrap_or(vocabulary::WORDS))
                .copied()
                .unwrap_or_default()
                .to_owned(),
        };
        let needs_filler = parts.iter().all(is_punctuation);
        if needs_filler && (parts.is_empty() || self.rng.chance(0.8)) {
            body = filler(self);
        }
        for part in parts {
            let gap = if body.is_empty() || is_punctuation(&part) {
                ""
            } else {
                self.rng.one_of([" ", " ", ""])
            };
            body = format!("{body}{gap}{part}");
            if needs_filler && self.rng.chance(0.8) {
                body += &filler(self);
            }
        }
        let mut affix = |affixes: &[String]| {
            self.rng
                .pick(affixes)
                .filter(|_| self.rng.chance(0.7))
                .cloned()
                .unwrap_or_default()
        };
        format!("{}{body}{}", affix(&shape.prefixes), affix(&shape.suffixes))
    }

    fn letters(&mut self, shape: &Shape) -> String {
        let mut letters = alphabet(self.shapes, shape);
        if letters.is_empty() || self.rng.chance(0.3) {
            letters.extend(self.rng.one_of(["ab", "abc", "abcd"]).chars());
        }
        let length = self.length(shape)
            + if shape.exact_length.is_none() {
                self.rng.one_of([0, 0, 0, 3])
            } else {
                0
            };
        (0..length)
            .filter_map(|_| self.rng.pick(&letters))
            .collect()
    }

    /// A string that the regular expression matches, as far as Rust's dialect agrees with Python's.
    fn matching(&mut self, pattern: &str) -> String {
        let mut text = String::new();
        match regex_syntax::parse(&pattern.replace(r"\Z", "$")) {
            Ok(expression) => self.sample(&expression, &mut text),
            Err(_) => text.extend(pattern.chars().filter(|letter| letter.is_alphanumeric())),
        }
        text
    }

    fn sample(&mut self, expression: &Hir, text: &mut String) {
        const PLAIN: [&str; 4] = ["abc", "123", "ABC", " -_.,:;/"];
        let holds = |class: &Class, letter: char| matches!(class, Class::Unicode(class) if class.ranges().iter().any(|range| (range.start()..=range.end()).contains(&letter)));
        let run = |class: &Class| {
            let plain = PLAIN.iter().map(|run| {
                run.chars()
                    .filter(|letter| holds(class, *letter))
                    .collect::<Vec<_>>()
            });
            plain
                .chain([('!'..='~').filter(|letter| holds(class, *letter)).collect()])
                .find(|run| !run.is_empty())
                .unwrap_or_default()
        };
        match expression.kind() {
            _ if text.len() > 200 => {}
            HirKind::Literal(literal) => text.push_str(&String::from_utf8_lossy(&literal.0)),
            HirKind::Class(class) => {
                let few: Vec<char> = (' '..='~')
                    .filter(|letter| holds(class, *letter))
                    .take(9)
                    .collect();
                text.extend(self.rng.pick(&if few.len() < 9 { few } else { run(class) }));
            }
            HirKind::Repetition(repetition) => {
                let count = (repetition.min + self.rng.one_of([0, 1, 2]))
                    .min(repetition.max.unwrap_or(u32::MAX))
                    .min(64) as usize;
                match repetition.sub.kind() {
                    HirKind::Class(class) if count > 1 => {
                        text.extend(run(class).iter().cycle().take(count))
                    }
                    _ => (0..count).for_each(|_| self.sample(&repetition.sub, text)),
                }
            }
            HirKind::Capture(capture) => self.sample(&capture.sub, text),
            HirKind::Concat(parts) => parts.iter().for_each(|part| self.sample(part, text)),
            HirKind::Alternation(options) => {
                let option = &options[self.rng.below(options.len())];
                self.sample(option, text);
            }
            HirKind::Empty | HirKind::Look(_) => {}
        }
    }
}
