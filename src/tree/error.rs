//! Why a tree could not answer. The usual reason is no failure: a package has to be fetched first.

use std::sync::Arc;

use super::ino::Ino;
use crate::fetch::{Need, Slot};
use crate::store::Part;

pub(crate) enum TreeError {
    /// The caller should fetch this, and then ask again.
    NeedsFetch(FetchRequest),
    /// There is no such inode, or it is of another type.
    Invalid,
    Io(std::io::Error),
}

impl TreeError {
    /// Marks the fetch that this error asks for, if any, as [incidental](FetchRequest::is_incidental).
    pub(crate) fn incidental(self) -> Self {
        match self {
            Self::NeedsFetch(request) => Self::NeedsFetch(FetchRequest { is_incidental: true, ..request }),
            other => other,
        }
    }
}

impl From<std::io::Error> for TreeError {
    fn from(error: std::io::Error) -> Self {
        Self::Io(error)
    }
}

/// What has to be fetched before the tree can answer, with hints for the prefetcher.
pub(crate) struct FetchRequest {
    /// The package that was asked about, and then any that have to arrive with it.
    pub(crate) slots: Vec<Arc<Slot>>,
    pub(crate) need: Need,
    /// Set if these bytes of the first package are enough.
    pub(crate) part: Option<Part>,
    /// Whether the package's top has been listed, as only a crawl does.
    pub(crate) is_listed: bool,
    /// Whether the request says nothing of what the reader will want next, and so should start no prefetch.
    pub(crate) is_incidental: bool,
    /// If a lookup is what waits, the folder in which it looks.
    pub(crate) folder: Option<Ino>,
}
