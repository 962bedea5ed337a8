//! The folders that a lock names, relative to the project's root.

const MODULES: &str = "node_modules/";

/// For `a/node_modules/@s/b`: the folder that holds it (`a`), and its name there (`@s/b`).
pub(super) fn split(folder: &str) -> Option<(&str, &str)> {
    // Quicker than a search for the whole word, which is set up anew each time.
    let (bytes, last) = (folder.as_bytes(), folder.len().checked_sub(MODULES.len())?);
    let start =
        (0..=last).rfind(|&at| (at == 0 || bytes[at - 1] == b'/') && bytes[at..].starts_with(MODULES.as_bytes()))?;
    Some((&folder[..start.saturating_sub(1)], &folder[start + MODULES.len()..]))
}

/// What `require` calls it.
pub(super) fn alias(folder: &str) -> &str {
    split(folder).map_or(folder, |(_, alias)| alias)
}

/// Nearest first. The last is the root, a workspace or a linked folder.
pub(super) fn holders(folder: &str) -> impl Iterator<Item = &str> {
    std::iter::successors(split(folder), |(holder, _)| split(holder)).map(|(holder, _)| holder)
}

/// The `node_modules` of a folder.
pub(super) fn modules(folder: &str) -> String {
    if folder.is_empty() { "node_modules".into() } else { format!("{folder}/node_modules") }
}

/// The root, a workspace or a linked folder: code that is not installed.
pub(super) fn is_source(folder: &str) -> bool {
    split(folder).is_none()
}

pub(super) fn is_outside(folder: &str) -> bool {
    folder == ".." || folder.starts_with("../")
}

/// Where Node looks next, after the `node_modules` of a folder.
pub(super) fn above(folder: &str) -> Option<&str> {
    match split(folder) {
        _ if folder.is_empty() => None,
        Some((holder, _)) => Some(holder),
        None => Some(folder.rsplit_once('/').map_or("", |(above, _)| above)),
    }
}
