//! What a tree is made of, and the operations by which it changes. A mount's journal stores these, so
//! their serialised form is a released format.

use std::sync::Arc;
use std::time::{Duration, SystemTime, UNIX_EPOCH};

use serde::{Deserialize, Serialize};

use super::ino::Ino;
use super::name::Name;
use crate::basics::digest::{Blake3, Key};
use crate::plan::outline::{Item, Outline};
use crate::plan::{Package, Part, RelPath};

/// Nanoseconds from 1970.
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
        Self(time.duration_since(UNIX_EPOCH).map_or_else(|before| -nanos(before.duration()), nanos))
    }
}

impl From<Time> for SystemTime {
    fn from(Time(nanos): Time) -> Self {
        let span = Duration::from_nanos(nanos.unsigned_abs());
        if nanos < 0 { UNIX_EPOCH - span } else { UNIX_EPOCH + span }
    }
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub(crate) enum Kind {
    /// It also shows what its package has there, if its number is a package's.
    Folder,
    /// A folder of the plan inside a package. It also shows what that package has at `path`.
    #[serde(rename = "nest")]
    MergedDir {
        top: Ino,
        path: String,
    },
    /// A file with the bytes that its package gave it.
    Packed,
    /// A file with bytes of its own, which the tree does not keep.
    File,
    Link(Name),
    Fifo,
    Socket,
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct Owner {
    pub(crate) uid: u32,
    pub(crate) gid: u32,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct Node {
    pub(crate) kind: Kind,
    pub(crate) mode: u16,
    /// `None` for whoever has mounted it.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub(crate) owner: Option<Owner>,
    pub(crate) atime: Time,
    pub(crate) mtime: Time,
    pub(crate) ctime: Time,
    /// An install made it.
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
    /// For a folder that something else wrote: the package that it stands for.
    pub(crate) key: Option<Key>,
    /// A hash of its changes as an install, a script or npm left them. Any other is an edit.
    pub(crate) baseline: Option<Blake3>,
    pub(crate) patches: Option<Blake3>,
    pub(crate) build: Build,
}

/// How far a package's install scripts have got.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub(crate) struct Build {
    /// The scripts that have run in it, and the node that they ran with.
    pub(crate) built: Option<Blake3>,
    pub(crate) built_at: Option<Time>,
    /// A script in it began and did not succeed.
    pub(crate) is_broken: bool,
    /// Nothing had been edited when it began, and its end was not seen.
    pub(crate) is_running: bool,
}

/// One showing of a package.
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
    /// Just its archive's files.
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

    pub(super) fn of(outline: &Outline<'_>) -> Option<Self> {
        let Item::Place(place, package) = outline.item else { return None };
        let (has_bundle, has_script) = (place.has_bundle, place.has_script);
        Some(Self {
            package: package.clone(),
            part: place.part.clone(),
            bins: place.bins.clone(),
            has_bundle,
            hidden_folder: place.hidden_folder.clone(),
            has_script,
            has_unnamed_bins: place.has_unnamed_bins,
            companions: place.companions.clone(),
        })
    }
}

#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub(crate) enum JournalOp {
    /// The numbers that share this top are a package's.
    Source(Ino, Source),
    /// They no longer are: all that still shows of it has a node and bytes of its own.
    Unplug(Ino),
    Node(Ino, Node),
    /// Gives a name in a folder to a node.
    Link(Ino, Name, Ino),
    /// Takes a name from a folder, and hides the package's entry of that name too.
    #[serde(rename = "hide")]
    Whiteout(Ino, Name),
    Erase(Ino, Name),
    /// A folder's entries changed at this time.
    Touch(Ino, Time),
    /// This request has swapped two names, which nothing else would show if it is sent again.
    Exchanged(u64),
}
