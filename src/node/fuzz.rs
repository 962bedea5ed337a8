//! The entry points for `cargo fuzz` that exercise Node's parsers. `crate::fuzz` exports them with the others.

/// Asserts that no import specifier runs past its quotes or its line.
pub fn imports(text: &str) {
    assert!(super::hints::specifiers(text).all(|specifier| !specifier.contains(['\n', '"', '\''])));
}

/// Asserts that each block of a Yarn 1 lock has a key.
pub fn yarn(text: &str) {
    if let Ok(blocks) = super::locks::syntax::parse("yarn.lock".as_ref(), text, "") {
        assert!(blocks.iter().all(|(keys, _)| !keys.is_empty()));
    }
}

/// Asserts that blanking trailing commas keeps a text's length, and leaves valid JSON as it is.
pub fn commas(text: &str) {
    let blanked = super::without_trailing_commas(text.into());
    assert_eq!(blanked.len(), text.len());
    assert!(blanked == text || serde_json::from_str::<serde::de::IgnoredAny>(text).is_err());
}
