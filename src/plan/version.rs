//! A package's version, as text.
//!
//! Ecosystems have their own rules for versions, and only they compare one with a range. The back ends show a version,
//! and test it for equality.

use std::cmp::Ordering;
use std::fmt;
use std::str::FromStr;
use std::sync::Arc;

use crate::basics::serde_text::serde_as_text;

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub(crate) struct Version(Arc<str>);

impl Version {
    pub(crate) fn as_str(&self) -> &str {
        &self.0
    }

    /// The numbers that the version starts with: 1, 10 and 2 for `1.10.2-beta`.
    fn leading_numbers(&self) -> impl Iterator<Item = u64> {
        self.0.split(['.', '-', '+']).map_while(|part| part.parse().ok())
    }
}

/// This order only keeps lists stable and easy to read, with 1.9 before 1.10. It does not say which version is newer.
impl Ord for Version {
    fn cmp(&self, other: &Self) -> Ordering {
        self.leading_numbers().cmp(other.leading_numbers()).then_with(|| self.0.cmp(&other.0))
    }
}

impl PartialOrd for Version {
    fn partial_cmp(&self, other: &Self) -> Option<Ordering> {
        Some(self.cmp(other))
    }
}

impl FromStr for Version {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let is_plain = text.chars().all(|c| c.is_ascii_alphanumeric() || ".-+_!".contains(c));
        if is_plain && text.starts_with(|c: char| c.is_ascii_digit()) {
            return Ok(Self(text.into()));
        }
        Err("a version starts with a digit, and has only letters, digits and `.-+_!`")
    }
}

impl From<&semver::Version> for Version {
    fn from(version: &semver::Version) -> Self {
        Self(version.to_string().into())
    }
}

impl fmt::Display for Version {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(&self.0)
    }
}

serde_as_text!(Version);

#[cfg(test)]
mod tests {
    use super::Version;

    #[test]
    fn versions_need_not_be_semver_and_sort_by_their_numbers() {
        let texts = ["1!2.0", "1.9", "1.10.0", "1.10.0.post1", "2024.1", "2024.1.2+local.7"];
        let mut versions = Vec::from_iter(texts.iter().rev().map(|text| text.parse::<Version>().unwrap()));
        versions.sort();
        assert_eq!(Vec::from_iter(versions.iter().map(Version::as_str)), texts);
    }

    #[test]
    fn a_version_is_safe_in_a_path_and_on_a_terminal() {
        for text in ["", "..", "1/2", "1 2", "1\u{1b}[0m", "1@2"] {
            assert!(text.parse::<Version>().is_err(), "{text}");
        }
    }
}
