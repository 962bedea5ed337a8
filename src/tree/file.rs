//! Reads the bytes of a package's file, as its place shows them.
//!
//! They are the store's bytes, except that a bin loses the CR at the end of its `#!` line.

use std::sync::Arc;

use super::error::{FetchRequest, TreeError};
use super::instance::{Opened, PackageInstance, is_verbatim};
use crate::fetch::Fetcher;
use crate::store::listing::{EntryId, FileInfo};
use crate::store::unpack::{SHEBANG_WINDOW, shebang_cr};
use crate::store::{Contents, Part};

/// A file of a package instance. It borrows nothing from the tree, so it can be read without the tree's lock.
pub(crate) struct File {
    fetcher: Arc<Fetcher>,
    instance: Arc<PackageInstance>,
    entry: EntryId,
    pub(crate) info: FileInfo,
    is_bin: bool,
}

impl File {
    /// Returns `None` if the entry is a folder.
    pub(super) fn new(
        fetcher: &Arc<Fetcher>,
        instance: &Arc<PackageInstance>,
        opened: &Opened,
        entry: EntryId,
    ) -> Option<Self> {
        let info = opened.listing.file(entry)?;
        let is_bin = opened.bins.contains(&entry);
        Some(Self { fetcher: fetcher.clone(), instance: instance.clone(), entry, info, is_bin })
    }

    /// Whether the file shows exactly the bytes that the store has.
    pub(crate) fn is_verbatim(&self) -> bool {
        is_verbatim(self.info, self.is_bin)
    }

    /// Whether a read would first have to hash much of a large file, or wait for another read that does.
    pub(crate) fn is_slow_to_read(&self) -> bool {
        Contents::is_large(&self.info)
            && self.fetcher.contents(&self.instance.slot).is_some_and(|contents| contents.is_slow_to_read(self.entry))
    }

    /// Reads bytes that have been checked against their hash. If the store's copy is damaged, it is discarded and the
    /// error asks for a fetch, which heals it.
    pub(crate) fn read(&self, offset: u64, length: u64) -> Result<Vec<u8>, TreeError> {
        let Some(contents) = self.fetcher.contents(&self.instance.slot) else {
            return self.read_from_pieces(offset, length);
        };
        self.fetcher.shrink_after_a_read(length.min(self.info.size.saturating_sub(offset)));
        let read = |offset, length| {
            contents.read(self.entry, offset, length).map_err(|damage| {
                self.fetcher.discard(&self.instance.slot, &contents, &damage);
                TreeError::NeedsFetch(self.instance.contents_request())
            })
        };
        let cr = if self.is_verbatim() { None } else { shebang_cr(&read(0, SHEBANG_WINDOW as u64)?) };
        // From the CR on, each byte that is shown lies one further on in the store.
        match cr.map(|cr| cr as u64) {
            None => read(offset, length),
            Some(cr) if offset >= cr => read(offset.saturating_add(1), length),
            Some(cr) if offset + length <= cr => read(offset, length),
            Some(cr) => Ok([read(offset, cr - offset)?, read(cr + 1, length - (cr - offset))?].concat()),
        }
    }

    /// Reads from a package that is not here as a whole. If the pieces that have been fetched do not cover the span,
    /// the error asks for just that part.
    fn read_from_pieces(&self, offset: u64, length: u64) -> Result<Vec<u8>, TreeError> {
        let part = Part { entry: self.entry, span: offset..offset.saturating_add(length) };
        match self.fetcher.part(&self.instance.slot, &part) {
            Some(bytes) => Ok(bytes),
            None => Err(TreeError::NeedsFetch(FetchRequest { part: Some(part), ..self.instance.contents_request() })),
        }
    }
}
