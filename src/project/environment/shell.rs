//! The shell commands of an install.

pub const INSTALL: &str = "uv pip install";

pub fn quoted(word: &str) -> String {
    // A path in the home folder is left for the shell to complete.
    let is_plain = match word.strip_prefix("~/") {
        Some(path) => is_made_of(path, "-_./:"),
        None => is_made_of(word, "-_./"),
    };
    match is_plain {
        true => word.to_owned(),
        false => format!("'{}'", word.replace('\'', r"'\''")),
    }
}

fn is_made_of(word: &str, signs: &str) -> bool {
    word.chars()
        .all(|letter| letter.is_ascii_alphanumeric() || signs.contains(letter))
}

pub fn install<'a>(arguments: impl IntoIterator<Item = &'a str>) -> String {
    let words = Vec::from_iter(arguments.into_iter().map(quoted));
    format!("{INSTALL} {}", words.join(" "))
}
