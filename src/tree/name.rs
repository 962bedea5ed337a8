//! Names, and the entries that a folder's node holds.
//!
//! Entries are ordered by a hash of their name, so that adding and removing some does not disturb a listing that is
//! under way.

use std::borrow::Cow;
use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

use super::ino::Ino;
use crate::plan::path::position;

/// A file's name or a link's text. A package's are UTF-8, but a program may write any bytes.
#[derive(Clone, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(from = "Spelling", into = "Spelling")]
pub(crate) struct Name(pub(crate) Box<[u8]>);

/// How a name is serialised: as a string if it is UTF-8, and else as an array of bytes.
#[derive(Serialize, Deserialize)]
#[serde(untagged)]
enum Spelling {
    Text(String),
    Bytes(Vec<u8>),
}

impl From<Spelling> for Name {
    fn from(spelling: Spelling) -> Self {
        match spelling {
            Spelling::Text(text) => Self(text.into_bytes().into()),
            Spelling::Bytes(bytes) => Self(bytes.into()),
        }
    }
}

impl From<Name> for Spelling {
    fn from(name: Name) -> Self {
        match String::from_utf8(name.0.into()) {
            Ok(text) => Self::Text(text),
            Err(error) => Self::Bytes(error.into_bytes()),
        }
    }
}

impl Name {
    pub(crate) fn new(bytes: impl AsRef<[u8]>) -> Self {
        Self(bytes.as_ref().into())
    }

    pub(crate) fn text(&self) -> Cow<'_, str> {
        String::from_utf8_lossy(&self.0)
    }
}

/// The entries of a folder's node, by their [`position`] and name. An entry without an inode is a *whiteout*, which
/// hides what the folder's package has under that name.
#[derive(Default)]
pub(crate) struct Entries(BTreeMap<(u64, Name), Option<Ino>>);

impl Entries {
    /// Looks a name up. `Some(None)` is a whiteout, and `None` means that the folder's package decides.
    pub(crate) fn get(&self, name: &[u8]) -> Option<Option<Ino>> {
        if self.0.is_empty() {
            return None;
        }
        let wanted = position(name);
        // Two names can hash to one position.
        let mut candidates = self.after(wanted - 1).take_while(|(position, ..)| *position == wanted);
        candidates.find(|(_, other, _)| *other.0 == *name).map(|(.., ino)| ino)
    }

    /// The entries at later positions than `position`, each with its own position.
    pub(super) fn after(&self, position: u64) -> impl Iterator<Item = (u64, &Name, Option<Ino>)> {
        let start = (position.saturating_add(1), Name::default());
        self.0.range(start..).map(|((position, name), ino)| (*position, name, *ino))
    }

    pub(crate) fn iter(&self) -> impl Iterator<Item = (&Name, Option<Ino>)> {
        self.0.iter().map(|((_, name), ino)| (name, *ino))
    }

    /// The entries that are not whiteouts.
    pub(crate) fn present(&self) -> impl Iterator<Item = (&Name, Ino)> {
        self.iter().filter_map(|(name, ino)| Some((name, ino?)))
    }

    /// Makes `entry` what [`Self::get`] answers for a name. Returns the inode that had the name before.
    pub(super) fn set(&mut self, name: Name, entry: Option<Option<Ino>>) -> Option<Ino> {
        let key = (position(&name.0), name);
        let replaced = match entry {
            Some(entry) => self.0.insert(key, entry),
            None => self.0.remove(&key),
        };
        replaced.flatten()
    }
}
