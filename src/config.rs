//! A repository's settings, from `.testdecision.yml`.

use std::path::Path;

use anyhow::{Context, Result};
use serde::Deserialize;

use crate::error::Problem;

pub const FILE_NAME: &str = ".testdecision.yml";
const MAX_BYTES: usize = 64 * 1024;

#[derive(Clone, Debug, Default, PartialEq, Eq, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Config {
    /// Shell commands that replace the detected install.
    pub setup: Option<Vec<String>>,
}

impl Config {
    pub fn load(project: &Path) -> Result<Self> {
        let path = project.join(FILE_NAME);
        if !path.is_file() {
            return Ok(Self::default());
        }
        Self::parse(&std::fs::read(&path).with_context(|| format!("cannot read {FILE_NAME}"))?)
    }

    pub fn parse(bytes: &[u8]) -> Result<Self> {
        let invalid = |cause: String| {
            Problem::misuse(
                format!("{FILE_NAME} is not valid: {cause}"),
                "the only key is `setup`, a list of shell commands; see docs/extend.md",
            )
        };
        if bytes.len() > MAX_BYTES {
            return Err(invalid(format!("it is larger than {MAX_BYTES} bytes")).into());
        }
        // `decode` follows a byte order mark, which covers what Windows editors save.
        let (text, _, malformed) = encoding_rs::UTF_8.decode(bytes);
        if malformed {
            return Err(invalid("it is not UTF-8; save it again in that encoding".into()).into());
        }
        let config: Option<Self> =
            serde_yaml::from_str(&text).map_err(|error| invalid(error.to_string()))?;
        Ok(config.unwrap_or_default())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn reads_files_as_windows_saves_them() {
        let text = "\u{feff}setup:\r\n  - pip install .\r\n";
        let utf16: Vec<u8> = text.encode_utf16().flat_map(u16::to_le_bytes).collect();
        for bytes in [text.as_bytes(), &utf16] {
            assert_eq!(
                Config::parse(bytes).unwrap().setup.unwrap(),
                ["pip install ."]
            );
        }
    }

    #[test]
    fn a_file_of_comments_means_the_defaults() {
        assert_eq!(
            Config::parse(b"# nothing yet\n").unwrap(),
            Config::default()
        );
    }

    #[test]
    fn an_unknown_key_is_misuse_and_is_named() {
        let error = Config::parse(b"setup: []\nsetpu: []\n").unwrap_err();
        assert!(Problem::within(&error).unwrap().is_misuse);
        assert!(error.to_string().contains("`setpu`"), "{error}");
        assert!(error.to_string().contains("line 2"), "{error}");
    }
}
