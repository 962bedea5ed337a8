//! Collects ranges of a wheel until they hold its tail.
//!
//! Each range says where the next is: the record at the zip's end leads to the directory, and the directory to the
//! `.dist-info`. So it takes up to three rounds of requests, and most wheels need only the first.

use std::collections::BTreeMap;
use std::io::{self, Read};
use std::ops::Range;

use rawzip::ReaderAt;

use super::FIRST_RANGE;
use super::directory::{self, Directory, END_RECORD_WINDOW};
use super::tail::{MOST_GAP, Tail};
use crate::error::Result;

/// Some ranges of a wheel.
pub(crate) struct Excerpt {
    size: u64,
    /// The bytes of each range, by its start. No two overlap.
    ranges: BTreeMap<u64, Vec<u8>>,
}

pub(crate) enum Reading {
    Done(Tail),
    /// These ranges have to be added first.
    Lacks(Vec<Range<u64>>),
}

impl Excerpt {
    /// Starts with nothing of a wheel of `size` bytes.
    pub(crate) fn new(size: u64) -> Self {
        Self { size, ranges: BTreeMap::new() }
    }

    /// Adds a range that [`Self::read`] has asked for.
    pub(crate) fn add(&mut self, start: u64, bytes: Vec<u8>) {
        self.ranges.insert(start, bytes);
    }

    /// Reads the tail, or says what is missing for that. Fails if the wheel is unsafe or is no zip.
    pub(crate) fn read(&self) -> Result<Reading> {
        let end_from = |start: u64| self.missing(std::iter::once(start..self.size));
        let lacks = end_from(self.size.saturating_sub(FIRST_RANGE));
        if !lacks.is_empty() {
            return Ok(Reading::Lacks(lacks));
        }
        let archive = match directory::locate(self, self.size) {
            Ok(archive) => archive,
            Err(error) => {
                // A long comment may follow the record.
                let lacks = end_from(self.size.saturating_sub(END_RECORD_WINDOW));
                return if lacks.is_empty() { Err(error) } else { Ok(Reading::Lacks(lacks)) };
            }
        };
        let lacks = end_from(archive.directory_offset());
        if !lacks.is_empty() {
            return Ok(Reading::Lacks(lacks));
        }
        let directory = Directory::read(archive, self.size)?;
        let lacks = self.missing(directory.spans_of_texts()?);
        if !lacks.is_empty() {
            return Ok(Reading::Lacks(lacks));
        }
        Tail::of(&directory).map(Reading::Done)
    }

    /// The parts of the `wanted` ranges, which are in order, that are not here.
    fn missing(&self, wanted: impl IntoIterator<Item = Range<u64>>) -> Vec<Range<u64>> {
        let mut joined = Vec::<Range<u64>>::new();
        for range in wanted {
            match joined.last_mut() {
                Some(last) if range.start <= last.end + MOST_GAP => last.end = range.end,
                _ => joined.push(range),
            }
        }
        let mut missing = Vec::new();
        for Range { mut start, end } in joined {
            while start < end {
                let present = self.bytes_from(start).len() as u64;
                if present > 0 {
                    start += present;
                    continue;
                }
                let next_present = self.ranges.range(start..end).next().map_or(end, |(next, _)| *next);
                missing.push(start..next_present);
                start = next_present;
            }
        }
        missing
    }

    /// The bytes from `offset` to the end of the range that has it. There are none if no range has.
    fn bytes_from(&self, offset: u64) -> &[u8] {
        let Some((start, bytes)) = self.ranges.range(..=offset).next_back() else { return &[] };
        usize::try_from(offset - start).ok().and_then(|skipped| bytes.get(skipped..)).unwrap_or_default()
    }
}

impl ReaderAt for Excerpt {
    fn read_at(&self, buffer: &mut [u8], offset: u64) -> io::Result<usize> {
        self.bytes_from(offset).read(buffer)
    }
}
