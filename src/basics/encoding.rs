//! Defined encodings for what is hashed and then stored, or compared with another process's hash.
//!
//! `Debug` output will not do for that: it changes when a type is renamed, and may with the compiler.

use std::ffi::OsStr;
use std::fmt::Display;

use serde::Serialize;

use super::digest::Blake3;

/// Hashes the facts as JSON, for the key of a cache. Pass a path as an `OsStr`, which JSON can always hold. Facts that
/// JSON cannot hold get a random hash, and so only miss the cache.
pub(crate) fn hash_of(facts: &impl Serialize) -> Blake3 {
    match serde_json::to_vec(facts) {
        Ok(json) => Blake3::of(&json),
        Err(_) => Blake3::of(&fastrand::u128(..).to_le_bytes()),
    }
}

/// Spells a value that may be absent as the released hashes do: `Some(value)` or `None`.
pub(crate) fn optional(value: Option<impl Display>) -> String {
    match value {
        Some(value) => format!("Some({value})"),
        None => "None".into(),
    }
}

/// Puts text in double quotes, as the released hashes do: with backslash escapes for `"`, `\` and what does not print
/// by itself, and `\xFF` for a byte that is not UTF-8.
pub(crate) fn quoted(text: impl AsRef<OsStr>) -> String {
    let mut spelling = String::from('"');
    for chunk in text.as_ref().as_encoded_bytes().utf8_chunks() {
        for character in chunk.valid().chars() {
            match character {
                '\'' => spelling.push(character),
                _ => spelling.extend(character.escape_debug()),
            }
        }
        spelling.extend(chunk.invalid().iter().map(|byte| format!("\\x{byte:02X}")));
    }
    spelling + "\""
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_released_spellings_do_not_change() {
        assert_eq!(optional(Some(quoted("it's \"é\"\\\n\u{301}"))), r#"Some("it's \"é\"\\\n\u{301}")"#);
        assert_eq!(optional(None::<u64>), "None");
        #[cfg(unix)]
        assert_eq!(quoted(<OsStr as std::os::unix::ffi::OsStrExt>::from_bytes(b"a\xffb")), r#""a\xFFb""#);
    }
}
