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

pub(crate) struct File {
    fetcher: Arc<Fetcher>,
    instance: Arc<PackageInstance>,
    entry: EntryId,
    pub(crate) info: FileInfo,
    is_bin: bool,
}

impl File {
    pub(super) fn new(
        fetcher: &Arc<Fetcher>,
        instance: &Arc<PackageInstance>,
        opened: &Opened,
        entry: EntryId,
    ) -> Option<Self> {
        let (info, is_bin) = (opened.listing.file(entry)?, opened.bins.contains(&entry));
        Some(Self { fetcher: fetcher.clone(), instance: instance.clone(), entry, info, is_bin })
    }

    pub(crate) fn is_verbatim(&self) -> bool {
        is_verbatim(self.info, self.is_bin)
    }

    pub(crate) fn is_slow_to_read(&self) -> bool {
        Contents::is_large(&self.info)
            && self.fetcher.contents(&self.instance.slot).is_some_and(|it| it.is_slow_to_read(self.entry))
    }

    /// Checked bytes. Damage in the store makes the package cold again, which heals it.
    pub(crate) fn read(&self, offset: u64, length: u64) -> Result<Vec<u8>, TreeError> {
        let slot = &self.instance.slot;
        let Some(contents) = self.fetcher.contents(slot) else {
            let part = Part { entry: self.entry, span: offset..offset.saturating_add(length) };
            let bytes = self.fetcher.part(slot, &part);
            return bytes.ok_or_else(|| {
                TreeError::NeedsFetch(FetchRequest { part: Some(part), ..self.instance.wait_for_bytes() })
            });
        };
        self.fetcher.shrink_after_a_read(length.min(self.info.size.saturating_sub(offset)));
        let read = |offset, length| {
            contents.read(self.entry, offset, length).map_err(|damage| {
                self.fetcher.discard(&self.instance.slot, &contents, &damage);
                TreeError::NeedsFetch(self.instance.wait_for_bytes())
            })
        };
        let cr = if self.is_verbatim() { None } else { shebang_cr(&read(0, SHEBANG_WINDOW as u64)?) };
        match cr.map(|cr| cr as u64) {
            None => read(offset, length),
            Some(cr) if offset >= cr => read(offset.saturating_add(1), length),
            Some(cr) if offset + length <= cr => read(offset, length),
            Some(cr) => Ok([read(offset, cr - offset)?, read(cr + 1, length - (cr - offset))?].concat()),
        }
    }
}
