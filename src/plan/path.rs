//! Paths as plans spell them: relative, with `/` between their parts.
//!
//! A [`RelPath`] has been checked, so that it cannot leave the folder that it is joined to. The functions here work on
//! text alone, and never ask the disk.

use std::fmt;
use std::path::Path;
use std::str::FromStr;

use crate::basics::digest::Blake3;
use crate::basics::serde_text::serde_as_text;

pub(crate) const MAX_PATH: usize = 2048;
pub(crate) const MAX_DEPTH: usize = 128;
pub(crate) const MAX_COMPONENT: usize = 255;

/// A relative path of one or more components joined by `/`, none of them empty, `.` or `..`.
#[derive(Clone, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub(crate) struct RelPath(String);

/// Whether a name is safe as one component of a path on this system.
pub(crate) fn is_component(name: &str) -> bool {
    let is_reserved = name.bytes().any(|byte| byte == b'/' || byte == 0)
        || (cfg!(windows) && crate::platform::is_reserved_on_windows(name));
    !matches!(name, "" | "." | "..") && name.len() <= MAX_COMPONENT && !is_reserved
}

impl RelPath {
    pub(crate) fn as_str(&self) -> &str {
        &self.0
    }

    pub(crate) fn components(&self) -> std::str::Split<'_, char> {
        self.0.split('/')
    }

    pub(crate) fn file_name(&self) -> &str {
        self.components().next_back().unwrap_or_default()
    }

    /// What follows `folder` in this path. See [`below`].
    pub(crate) fn below(&self, folder: &str) -> Option<&str> {
        below(&self.0, folder)
    }
}

/// What follows `folder` in `path`. That is empty if the two are equal, and `None` if `path` is not in `folder`.
pub(crate) fn below<'a>(path: &'a str, folder: &str) -> Option<&'a str> {
    match path.strip_prefix(folder)? {
        rest if rest.is_empty() || folder.is_empty() => Some(rest),
        rest => rest.strip_prefix('/'),
    }
}

/// Each folder above `path`, outermost first, and then `path` itself.
pub(crate) fn lineage(path: &str) -> impl Iterator<Item = &str> {
    path.match_indices('/').map(|(end, _)| &path[..end]).chain([path])
}

/// The text of a link at `from` that leads to `to`, both relative to one folder.
pub(crate) fn link_text(from: &str, to: &str) -> String {
    let mut folders: Vec<_> = from.split('/').collect();
    folders.pop();
    let target: Vec<_> = to.split('/').filter(|part| !part.is_empty()).collect();
    let shared = folders.iter().zip(&target).take_while(|(a, b)| a == b).count();
    let mut parts = vec![".."; folders.len() - shared];
    parts.extend(&target[shared..]);
    if parts.is_empty() { ".".into() } else { parts.join("/") }
}

impl std::borrow::Borrow<str> for RelPath {
    fn borrow(&self) -> &str {
        &self.0
    }
}

impl FromStr for RelPath {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        if text.len() > MAX_PATH || text.bytes().filter(|&byte| byte == b'/').count() > MAX_DEPTH {
            return Err(format!("a path is longer than {MAX_PATH} bytes or {MAX_DEPTH} folders"));
        }
        let is_sound = if cfg!(windows) {
            text.split('/').all(is_component)
        } else {
            // This is `is_component` on bytes. Plans have thousands of paths, and splitting them as text, with a
            // search for each slash, costs more than all else.
            let is_plain = |name: &[u8]| !matches!(name, b"" | b"." | b"..") && name.len() <= MAX_COMPONENT;
            !text.contains('\0') && text.as_bytes().split(|&byte| byte == b'/').all(is_plain)
        };
        if !is_sound {
            return Err(format!("`{text}` is not a plain relative path"));
        }
        Ok(Self(text.into()))
    }
}

impl fmt::Display for RelPath {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.0)
    }
}

serde_as_text!(RelPath);

/// Spells `path` relative to `root`, with `/` between its parts. It is worked out from the text alone, so that it is
/// the same on every machine.
pub(crate) fn relative(root: &Path, path: &Path) -> String {
    let mut parts = Vec::new();
    for part in path.components() {
        match part {
            std::path::Component::ParentDir => {
                parts.pop();
            }
            part => parts.push(part),
        }
    }
    let shared = root.components().zip(&parts).take_while(|(a, b)| a == *b).count();
    let up = root.components().skip(shared).map(|_| "..".into());
    let down = parts[shared..].iter().map(|part| part.as_os_str().to_string_lossy());
    up.chain(down).collect::<Vec<_>>().join("/")
}

/// The lowest [`position`] of a name. The numbers below it are for the entries of a package's own listing.
const FIRST_POSITION: u64 = 1 << 32;
/// The highest [`position`] of a name. It leaves a mount some offsets for its own use.
pub(crate) const LAST_POSITION: u64 = (1 << 62) - 16;

/// Where a name comes when its folder is listed. The position is a hash, so adding and removing other names does not
/// disturb a listing that is under way.
pub(crate) fn position(name: &[u8]) -> u64 {
    let hash = Blake3::of(name).0.first_chunk().map_or(0, |bytes| u64::from_le_bytes(*bytes));
    (FIRST_POSITION + (hash >> 2)).min(LAST_POSITION)
}

/// Spells a relative path as plans do, with `/` between its parts.
pub(crate) fn spelling(path: &Path) -> String {
    Vec::from_iter(path.iter().map(|name| name.to_string_lossy())).join("/")
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn link_text_is_relative_to_the_links_folder() {
        assert_eq!(link_text("csv", "abc"), "abc");
        assert_eq!(link_text("@a/csv", "abc"), "../abc");
        assert_eq!(link_text("deps/.bin/x", "deps/x/cli.js"), "../x/cli.js");
        assert_eq!(link_text("deps/a", "../a"), "../../a");
        assert_eq!(link_text("deps/a", ""), "..");
    }
}
