//! Whether a difference is of high concern: a user would meet it, and nothing says it is meant.

use std::collections::BTreeSet;

use crate::python::syntax::{has_word, words};
use crate::report::concern::Concern;
use crate::sandbox::comparison::{Difference, DifferenceKind};

/// A statement with one of these promises that existing behaviour stays.
const KEEPING: [&str; 10] = [
    "refactor", "extract", "split", "renam", "tid", "clean", "simplif", "speed", "faster", "perf",
];
/// So does one that starts with one of these.
const ADDING: [&str; 4] = ["add", "added", "adds", "new"];
/// And one with one of these, whatever it announces.
const INSIDE: [&str; 2] = ["internal", "implementation"];
/// A statement with one of these is about what the code refuses.
const REFUSING: [&str; 5] = ["validat", "rais", "reject", "refus", "disallow"];
/// An error with one of these said that a feature was missing, so nobody misses the error.
const LACKING: [&str; 5] = [
    "not recogni",
    "unrecogni",
    "not supported",
    "unsupported",
    "not implemented",
];
const ANNOUNCING: [&str; 3] = ["now", "longer", "instead"];
const COMMON: &str = "a an and are as at be by def else false for from get has if in init is it \
    none not of on or return self set the to true when with";

/// What the author has written about the change.
pub struct Intent {
    pub text: String,
    statements: Vec<String>,
}

impl Intent {
    pub fn new(text: String) -> Self {
        let mut joined = String::new();
        for line in text.lines().map(str::trim) {
            // A line in lower case continues the one before.
            joined.push(if line.starts_with(char::is_lowercase) {
                ' '
            } else {
                '\n'
            });
            joined.push_str(line);
        }
        let statements = joined.lines().filter(|line| !is_keeping(line));
        let statements = statements.flat_map(|line| line.split(". ").flat_map(|n| n.split("; ")));
        Self {
            statements: statements.map(str::to_owned).collect(),
            text,
        }
    }

    pub fn concern(&self, difference: &Difference) -> Concern {
        use DifferenceKind::{NoLongerRaises, NowRaises, OtherError, Value};
        let is_plain_to_see = matches!(
            difference.kind,
            NowRaises | Value | NoLongerRaises | OtherError
        );
        let error = difference.error.to_lowercase();
        let is_new_feature =
            difference.kind == NoLongerRaises && LACKING.iter().any(|words| error.contains(words));
        let is_explained = difference.explanation.is_some()
            || is_new_feature
            || !telling(&difference.documentation).is_disjoint(&terms(difference))
            || self
                .statements
                .iter()
                .any(|each| explains(each, difference));
        if difference.is_natural && is_plain_to_see && !is_explained {
            Concern::High
        } else {
            Concern::Low
        }
    }
}

fn is_keeping(statement: &str) -> bool {
    let words = words(statement);
    let has = |test: fn(&str) -> bool| words.iter().any(|word| test(word));
    let is_adding = words
        .first()
        .is_some_and(|first| ADDING.contains(&&**first));
    let is_announced = has(|word| ANNOUNCING.contains(&word));
    let is_example = statement.contains(" = ");
    has_stem(statement, &INSIDE)
        || ((is_adding || is_example || has_stem(statement, &KEEPING)) && !is_announced)
}

fn has_stem(statement: &str, stems: &[&str]) -> bool {
    (words(statement).iter()).any(|word| stems.iter().any(|stem| word.starts_with(stem)))
}

/// It announces an error where none is new, or names only other errors than the new one, or only
/// arguments that the reproducer lacks.
fn is_another_case(statement: &str, difference: &Difference) -> bool {
    let refuses_more = has_stem(statement, &REFUSING)
        && !["longer", "instead", "not", "fix", "fixed"]
            .iter()
            .any(|word| words(statement).iter().any(|own| own == word));
    let is_in_name = |each: char| each.is_alphanumeric() || each == '_';
    let before_signs = statement.rsplit('=').skip(1);
    let keywords = before_signs.filter_map(|text| text.rsplit(|each| !is_in_name(each)).next());
    let keywords = Vec::from_iter(keywords.filter(|keyword| !keyword.is_empty()));
    let names_other_error = difference.kind == DifferenceKind::NowRaises
        && statement.contains("Error")
        && !has_word(statement, &difference.after);
    let is_given = |keyword: &&str| has_word(&difference.reproducer, keyword);
    let raises_nothing_new = [DifferenceKind::NoLongerRaises, DifferenceKind::Value];
    (refuses_more && raises_nothing_new.contains(&difference.kind))
        || names_other_error
        || (!keywords.is_empty() && !keywords.iter().any(is_given))
}

fn telling(text: &str) -> BTreeSet<String> {
    let is_telling = |word: &String| word.len() > 1 && !has_word(COMMON, word);
    words(text).into_iter().filter(is_telling).collect()
}

/// The words of the code at fault and of the new result, without those of the function's name.
fn terms(difference: &Difference) -> BTreeSet<String> {
    let result = Some(&*difference.after).filter(|after| after.len() <= 40);
    let own = format!(
        "{} {}",
        difference.terms.join(" "),
        result.unwrap_or_default()
    );
    &telling(&own) - &telling(&difference.name)
}

/// It has to speak both of the function and of what has changed in it.
fn explains(statement: &str, difference: &Difference) -> bool {
    let said = telling(statement);
    let is_named = (difference.name.split('.')).any(|name| has_word(statement, name));
    let is_announced = ANNOUNCING.iter().any(|word| said.contains(*word));
    let own_name = (difference.name.rsplit('.')).find(|name| !name.ends_with("__"));
    let own_words = telling(own_name.unwrap_or_default());
    let shared = own_words.intersection(&said).count();
    let is_about_it = is_named || (shared > 0 && 2 * shared >= own_words.len());
    ((is_named && is_announced) || (is_about_it && !said.is_disjoint(&terms(difference))))
        && !is_another_case(statement, difference)
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::sandbox::comparison::Explanation;

    fn late_fee() -> Difference {
        Difference {
            name: "Loan.late_fee".into(),
            terms: vec!["days".into(), "GRACE_DAYS".into(), "if".into()],
            after: "50".into(),
            reproducer: "print(Loan(days=14).late_fee())".into(),
            is_natural: true,
            ..Difference::default()
        }
    }

    #[test]
    fn a_statement_explains_a_difference_if_it_speaks_of_the_function_and_of_what_changed() {
        for (text, concern) in [
            ("", Concern::High),
            ("Charge the fee from the last day of grace", Concern::Low),
            ("- The fee is due\n  after fewer days", Concern::Low),
            ("`late_fee` no longer forgives anything", Concern::Low),
            ("Show the fee in euros. Count days in UTC", Concern::High),
            ("Refactor how `late_fee` counts days", Concern::High),
            ("`late_fee` now counts days internally", Concern::High),
            ("Mend `late_fee` for `days=14`", Concern::Low),
            ("Mend the days of `late_fee(weekly=True)`", Concern::High),
            ("Count the days of a loan", Concern::High),
            ("Count the days of a `Loan`", Concern::Low),
            ("    days = loan.late_fee()", Concern::High),
            ("Add a report of each fee and its days", Concern::High),
        ] {
            assert_eq!(
                Intent::new(text.into()).concern(&late_fee()),
                concern,
                "{text}"
            );
        }
    }

    #[test]
    fn a_statement_about_errors_explains_only_what_it_says_of_them() {
        let concern =
            |text: &str, kind| Intent::new(text.into()).concern(&Difference { kind, ..late_fee() });
        let (stricter, laxer) = ("`late_fee` now validates", "`late_fee` no longer raises");
        assert_eq!(concern(stricter, DifferenceKind::NowRaises), Concern::Low);
        assert_eq!(
            concern(stricter, DifferenceKind::NoLongerRaises),
            Concern::High
        );
        assert_eq!(concern(stricter, DifferenceKind::Value), Concern::High);
        let other = "`late_fee` no longer raises `KeyError`";
        assert_eq!(concern(other, DifferenceKind::NowRaises), Concern::High);
        assert_eq!(concern(laxer, DifferenceKind::NoLongerRaises), Concern::Low);
    }

    #[test]
    fn a_new_feature_an_odd_input_a_hidden_value_a_docstring_or_a_test_makes_it_of_low_concern() {
        let edits: [fn(&mut Difference); 5] = [
            |difference| {
                difference.kind = DifferenceKind::NoLongerRaises;
                difference.error = "weekly fees are not supported".into();
            },
            |difference| difference.is_natural = false,
            |difference| difference.kind = DifferenceKind::State,
            |difference| difference.documentation = "without grace".into(),
            |difference| difference.explanation = Some(Explanation::Test),
        ];
        for edit in edits {
            let mut difference = late_fee();
            edit(&mut difference);
            assert_eq!(
                Intent::new(String::new()).concern(&difference),
                Concern::Low
            );
        }
    }
}
