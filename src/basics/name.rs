//! Package names, checked once so that they are safe in paths and URLs.

use std::fmt;
use std::str::FromStr;
use std::sync::Arc;

use crate::basics::serde_text::serde_as_text;

/// A Mochi package's name: `name` or `@scope/name`.
#[derive(Clone, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub(crate) struct Name(Arc<str>);

/// A name from any ecosystem: one path component, or two when it is scoped.
#[derive(Clone, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub(crate) struct AnyName(Arc<str>);

/// Splits `@scope/name` into the scope, without its `@`, and the rest. Any other text has no scope.
fn split_scope(text: &str) -> (Option<&str>, &str) {
    match text.strip_prefix('@').and_then(|rest| rest.split_once('/')) {
        Some((scope, base)) => (Some(scope), base),
        None => (None, text),
    }
}

/// Implements what both types of name have in common.
macro_rules! name {
    ($type:ident) => {
        impl $type {
            pub(crate) fn as_str(&self) -> &str {
                &self.0
            }

            /// The scope without its `@`, and the rest.
            pub(crate) fn parts(&self) -> (Option<&str>, &str) {
                split_scope(&self.0)
            }
        }

        impl fmt::Display for $type {
            fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
                f.pad(&self.0)
            }
        }

        serde_as_text!($type);
    };
}

name!(Name);
name!(AnyName);

impl FromStr for Name {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let valid = |part: &str, longest| {
            let allowed = |byte: u8| matches!(byte, b'a'..=b'z' | b'0'..=b'9' | b'_' | b'-');
            (1..=longest).contains(&part.len()) && !part.starts_with(['_', '-']) && part.bytes().all(allowed)
        };
        let (scope, base) = split_scope(text);
        if valid(base, 64) && scope.is_none_or(|scope| valid(scope, 39)) {
            return Ok(Self(text.into()));
        }
        Err(
            "a name is `name` or `@scope/name`: a-z, 0-9, `-` and `_`, a letter or digit first, at most 64 long (the scope 39)",
        )
    }
}

impl FromStr for AnyName {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let valid = |part: &str| {
            !matches!(part, "" | "." | "..")
                && !part.contains(|c: char| c.is_control() || c.is_whitespace() || c == '/' || c == '\\')
        };
        let (scope, base) = split_scope(text);
        if text.len() <= 255 && valid(base) && scope.is_none_or(valid) {
            return Ok(Self(text.into()));
        }
        Err(format!("`{text}` is not a package name"))
    }
}

impl From<&Name> for AnyName {
    fn from(name: &Name) -> Self {
        Self(name.0.clone())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn names_cannot_leave_their_folder() {
        for text in ["", "..", "a/b", "@a/..", "@../a", "@a/b/c", "a\\b", "a\nb", "/a"] {
            assert!(text.parse::<Name>().is_err(), "{text}");
            assert!(text.parse::<AnyName>().is_err(), "{text}");
        }
        assert!("JSONStream".parse::<Name>().is_err());
        assert!("JSONStream".parse::<AnyName>().is_ok());
        assert_eq!("@a-1/b_2".parse::<Name>().unwrap().parts(), (Some("a-1"), "b_2"));
    }
}
