//! Takes apart the paths of the folders that a lock names, which are relative to the project's root.
//!
//! The *holder* of an installed package is the folder whose `node_modules` it is in.

use std::path::Path;

const MODULES: &str = "node_modules/";

/// Splits `a/node_modules/@s/b` into its holder (`a`) and its name there (`@s/b`). Returns `None` for a folder
/// that is in no `node_modules`.
pub(super) fn split(folder: &str) -> Option<(&str, &str)> {
    // This scan is quicker than `str::rfind`, which sets up its searcher anew on each call.
    let bytes = folder.as_bytes();
    let last = folder.len().checked_sub(MODULES.len())?;
    let starts_component = |at: usize| at == 0 || bytes[at - 1] == b'/';
    let start = (0..=last).rfind(|&at| starts_component(at) && bytes[at..].starts_with(MODULES.as_bytes()))?;
    Some((&folder[..start.saturating_sub(1)], &folder[start + MODULES.len()..]))
}

/// The name by which `require` finds the package in a folder.
pub(super) fn alias(folder: &str) -> &str {
    split(folder).map_or(folder, |(_, alias)| alias)
}

/// A folder's holder, that one's holder, and so on. The last is the root, a workspace or a linked folder.
pub(super) fn holders(folder: &str) -> impl Iterator<Item = &str> {
    std::iter::successors(split(folder), |(holder, _)| split(holder)).map(|(holder, _)| holder)
}

/// The `node_modules` of a folder.
pub(super) fn modules(folder: &str) -> String {
    if folder.is_empty() { "node_modules".into() } else { format!("{folder}/node_modules") }
}

/// Whether a folder is source code and not an installed package: the root, a workspace or a linked folder.
pub(super) fn is_source(folder: &str) -> bool {
    split(folder).is_none()
}

/// Whether a folder lies outside the project.
pub(super) fn is_outside(folder: &str) -> bool {
    folder == ".." || folder.starts_with("../")
}

/// The folder in whose `node_modules` Node looks next, after that of `folder`. Returns `None` for the root.
pub(super) fn above(folder: &str) -> Option<&str> {
    match split(folder) {
        _ if folder.is_empty() => None,
        Some((holder, _)) => Some(holder),
        None => Some(folder.rsplit_once('/').map_or("", |(above, _)| above)),
    }
}

/// Whether a path is one that is left out when a folder is copied into a package.
pub(super) fn is_unshipped(path: &Path) -> bool {
    ["node_modules", ".git", ".mochi"].iter().any(|name| path.ends_with(name))
}
