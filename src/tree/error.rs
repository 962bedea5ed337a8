//! Why a tree could not answer. The usual reason is no failure: a package has to be fetched first.

use std::sync::Arc;

use super::ino::Ino;
use crate::fetch::{Need, Slot};
use crate::store::Part;

pub(crate) enum TreeError {
    /// Ask again once this has been fetched.
    NeedsFetch(FetchRequest),
    /// There is no such inode, or it is of another type.
    Invalid,
    Io(std::io::Error),
}

impl TreeError {
    pub(crate) fn incidental(self) -> Self {
        match self {
            Self::NeedsFetch(wait) => Self::NeedsFetch(FetchRequest { is_incidental: true, ..wait }),
            other => other,
        }
    }
}

impl From<std::io::Error> for TreeError {
    fn from(error: std::io::Error) -> Self {
        Self::Io(error)
    }
}

pub(crate) struct FetchRequest {
    pub(crate) slots: Vec<Arc<Slot>>,
    pub(crate) need: Need,
    /// These bytes of the one package would do.
    pub(crate) part: Option<Part>,
    /// The package's top was listed, as only a crawl does.
    pub(crate) is_listed: bool,
    /// It says nothing of what the reader will want next.
    pub(crate) is_incidental: bool,
    /// The folder, if it is a lookup that waits.
    pub(crate) folder: Option<Ino>,
}
