//! What a tree is made of, and the operations by which it changes.
//!
//! A mount's journal stores these types, so their serialised form is a released format.

use std::sync::Arc;
use std::time::{Duration, SystemTime, UNIX_EPOCH};

use serde::{Deserialize, Serialize};

use super::ino::Ino;
use super::name::Name;
use crate::basics::digest::{Blake3, Key};
use crate::plan::outline::{Item, Outline};
use crate::plan::{Package, Part, RelPath};

/// A time, in nanoseconds since 1970.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub(crate) struct Time(pub(crate) i64);

impl Time {
    pub(crate) fn now() -> Self {
        SystemTime::now().into()
    }
}

impl From<SystemTime> for Time {
    fn from(time: SystemTime) -> Self {
        let nanos = |span: Duration| i64::try_from(span.as_nanos()).unwrap_or(i64::MAX);
        match time.duration_since(UNIX_EPOCH) {
            Ok(after) => Self(nanos(after)),
            Err(before) => Self(-nanos(before.duration())),
        }
    }
}

impl From<Time> for SystemTime {
    fn from(Time(nanos): Time) -> Self {
        let span = Duration::from_nanos(nanos.unsigned_abs());
        if nanos < 0 { UNIX_EPOCH - span } else { UNIX_EPOCH + span }
    }
}

/// What a node is, and where its content comes from.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub(crate) enum Kind {
    /// A folder. If its inode number belongs to a package, it also shows what that package has there.
    Folder,
    /// A folder of the plan inside the package at `top`. It also shows what that package has at `path`.
    #[serde(rename = "nest")]
    MergedDir {
        top: Ino,
        path: String,
    },
    /// A file with the bytes that its package gave it.
    Packed,
    /// A file with bytes of its own, which the tree does not keep.
    File,
    /// A symbolic link, with its text.
    Link(Name),
    Fifo,
    Socket,
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct Owner {
    pub(crate) uid: u32,
    pub(crate) gid: u32,
}

/// The kind and the attributes of an inode.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct Node {
    pub(crate) kind: Kind,
    pub(crate) mode: u16,
    /// `None` stands for the user who has mounted the tree.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub(crate) owner: Option<Owner>,
    pub(crate) atime: Time,
    pub(crate) mtime: Time,
    pub(crate) ctime: Time,
    /// Whether an install made the node.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub(crate) is_planned: bool,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub(crate) tag: Option<Box<Tag>>,
}

impl Node {
    pub(crate) fn new(kind: Kind, mode: u16, time: Time) -> Self {
        Self { kind, mode, owner: None, atime: time, mtime: time, ctime: time, is_planned: false, tag: None }
    }

    pub(crate) fn is_folder(&self) -> bool {
        matches!(self.kind, Kind::Folder | Kind::MergedDir { .. })
    }
}

/// What installs remember of a package's folder.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub(crate) struct Tag {
    /// For a folder that another program wrote, the package that the folder stands for.
    pub(crate) key: Option<Key>,
    /// A hash of the folder's changes as an install, a script or a package manager left them. Any other hash means that
    /// it has been edited.
    pub(crate) baseline: Option<Blake3>,
    /// A hash of the project's patches for the package.
    pub(crate) patches: Option<Blake3>,
    pub(crate) build: Build,
}

/// How far a package's install scripts have got.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub(crate) struct Build {
    /// A hash of the scripts that have run in the package, and of the runtime that they ran with.
    pub(crate) built: Option<Blake3>,
    pub(crate) built_at: Option<Time>,
    /// Whether a script began in the package and did not succeed.
    pub(crate) is_broken: bool,
    /// Whether a script began while the package had no edits, and its end was not seen.
    pub(crate) is_running: bool,
}

/// What a package instance is made from. The fields mean what those of a [`Place`](crate::plan::Place) do.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct Source {
    pub(crate) package: Arc<Package>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub(crate) part: Option<Part>,
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub(crate) bins: Vec<RelPath>,
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub(crate) has_bundle: bool,
    #[serde(default, alias = "hides_bundle", deserialize_with = "crate::plan::released::hidden_folder")]
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(crate) hidden_folder: Option<String>,
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub(crate) has_script: bool,
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub(crate) has_unnamed_bins: bool,
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub(crate) companions: Vec<Arc<Package>>,
}

impl Source {
    /// A source that shows just the files of the package's archive.
    pub(crate) fn plain(package: Arc<Package>) -> Self {
        Self {
            package,
            part: None,
            bins: Vec::new(),
            has_bundle: false,
            hidden_folder: None,
            has_script: false,
            has_unnamed_bins: false,
            companions: Vec::new(),
        }
    }

    /// Returns `None` if the outline is not a package's place.
    pub(super) fn of(outline: &Outline<'_>) -> Option<Self> {
        let Item::Place(place, package) = outline.item else { return None };
        Some(Self {
            package: package.clone(),
            part: place.part.clone(),
            bins: place.bins.clone(),
            has_bundle: place.has_bundle,
            hidden_folder: place.hidden_folder.clone(),
            has_script: place.has_script,
            has_unnamed_bins: place.has_unnamed_bins,
            companions: place.companions.clone(),
        })
    }
}

/// One step of a change to a tree.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub(crate) enum JournalOp {
    /// Makes a package instance of the inode numbers that share this top.
    Source(Ino, Source),
    /// Removes the package instance at this top. All that still shows of it has a node and bytes of its own.
    Unplug(Ino),
    /// Adds a node, or replaces the one that has this number.
    Node(Ino, Node),
    /// Gives a node (the last field) a name in a folder (the first).
    Link(Ino, Name, Ino),
    /// Takes a name from a folder, and hides the package's entry of that name too.
    #[serde(rename = "hide")]
    Whiteout(Ino, Name),
    /// Takes a name from a folder, and leaves no whiteout.
    Erase(Ino, Name),
    /// Records that a folder's entries changed at this time.
    Touch(Ino, Time),
    /// Records that the request with this number has swapped two names. If the kernel sends the request again, nothing
    /// else would show that it has been carried out.
    Exchanged(u64),
}
