//! Unpacks a large wheel while it is downloaded, so that a waiting reader has its answer just after the last byte.
//!
//! A zip is read from its directory, which arrives last. So the tail of a large wheel keeps the wheel's [`End`], and that
//! stands in until the real one is there. What was unpacked counts only if the two are the same.

use std::cell::RefCell;
use std::io::{self, Read};

use rawzip::{FileReader, ReaderAt};

use super::FIRST_RANGE;
use super::directory::Directory;

/// A smaller wheel is unpacked in the time of a round trip, and its tail keeps no end.
const LARGE_WHEEL: u64 = 2 << 20;

/// The last bytes of a wheel, which hold its directory.
#[derive(Debug)]
pub(in crate::store) struct End {
    pub(super) start: u64,
    pub(super) bytes: Vec<u8>,
}

impl End {
    /// Returns `None` for a small wheel.
    pub(super) fn of<R: ReaderAt>(directory: &Directory<R>) -> io::Result<Option<Self>> {
        if directory.size < LARGE_WHEEL {
            return Ok(None);
        }
        let start = directory.archive.directory_offset().min(directory.size - FIRST_RANGE);
        let mut bytes = vec![0; (directory.size - start) as usize];
        directory.archive.get_ref().read_exact_at(&mut bytes, start)?;
        Ok(Some(Self { start, bytes }))
    }

    pub(in crate::store) fn size_of_wheel(&self) -> u64 {
        self.start + self.bytes.len() as u64
    }

    /// Whether the wheel in this file ends so.
    pub(in crate::store) fn is_that_of(&self, wheel: fs_err::File) -> io::Result<bool> {
        if wheel.metadata()?.len() != self.size_of_wheel() {
            return Ok(false);
        }
        let mut actual = vec![0; self.bytes.len()];
        FileReader::from(wheel.into_file()).read_exact_at(&mut actual, self.start)?;
        Ok(actual == self.bytes)
    }
}

/// A wheel that is on its way into a file. A read of bytes that are not there yet drives the download on.
pub(in crate::store) struct Arriving<'a, F> {
    pub(in crate::store) end: &'a End,
    pub(in crate::store) file: FileReader,
    /// Goes on until the file has more than this many bytes, or until there are no more.
    pub(in crate::store) download_past: RefCell<F>,
}

impl<F: FnMut(u64) -> io::Result<()>> ReaderAt for Arriving<'_, F> {
    fn read_at(&self, buffer: &mut [u8], offset: u64) -> io::Result<usize> {
        if let Some(into_the_end) = offset.checked_sub(self.end.start) {
            return self.end.bytes.get(into_the_end as usize..).unwrap_or_default().read(buffer);
        }
        self.download_past.borrow_mut()(offset)?;
        self.file.read_at(buffer, offset)
    }
}
