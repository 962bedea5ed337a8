//! Decides which folder's files to prefill next. It only keeps count, and does no I/O.
//!
//! A read in a listed folder earns a batch of that folder's files. Reads of prefilled files never reach the daemon, so
//! the sign of a process that reads everything is a read that comes just where prefilling has ended. A streak of such
//! reads earns a *lead*: a number of pages that may be prefilled ahead of any read, in the folders that were listed
//! next. Each further such read doubles the lead, and a read anywhere else halves the streak.

use std::collections::{BTreeMap, HashMap};

use crate::tree::Ino;

/// The files in a folder's first batch. Each further read there earns four times as many, up to the largest batch.
const FIRST_BATCH: usize = 8;
const LARGEST_BATCH: usize = 1024;
/// The files in a batch that is ahead of any read. Such batches are short, so that a read elsewhere soon has its turn.
const BATCH_AHEAD: usize = 64;
/// The streak that earns the first lead. A bundler's read may happen to be of a folder's first file, but hardly this
/// often in a row.
const STREAK_FOR_A_LEAD: u32 = 8;
/// The first lead, in pages.
const FIRST_LEAD: u64 = 64;
const MOST_DOUBLINGS: u32 = 7;

/// What one mount knows of its readers' progress.
#[derive(Default)]
pub(super) struct Readahead {
    /// The listed folders that still have files to prefill.
    folders: HashMap<Ino, Progress>,
    /// The same folders, by the numbers of their listings.
    by_listing: BTreeMap<u64, Ino>,
    /// How many listings there have been, by which each gets its number.
    listing_count: u64,
    /// The read that has yet to be followed up.
    read: Option<Read>,
    streak: u32,
    /// The number of the listing from which the readahead goes on.
    current_listing: u64,
    /// The pages that may still be prefilled without another read.
    lead: u64,
}

#[derive(Clone, Copy)]
struct Read {
    folder: Ino,
    file: Ino,
}

/// How far one folder has been prefilled.
#[derive(Clone, Copy)]
struct Progress {
    listing: u64,
    /// The position in the folder up to which its files have been dealt with.
    position: u64,
    /// How many files the next read in the folder earns.
    batch_size: usize,
}

/// What a read calls for.
#[derive(PartialEq)]
pub(super) enum FollowUp {
    /// The read's folder still has files to prefill.
    Prefill,
    Nothing,
}

/// Some files of a folder, from after `position`.
pub(super) struct Batch {
    pub(super) folder: Ino,
    pub(super) position: u64,
    pub(super) most_files: usize,
    /// The file whose read has earned this batch. `None` for a batch that is ahead of any read.
    earned_by: Option<Ino>,
}

impl Readahead {
    /// Puts a folder at the end of the order, with all its files still to be prefilled.
    pub(super) fn note_listing(&mut self, folder: Ino) {
        self.forget(folder);
        self.listing_count += 1;
        self.by_listing.insert(self.listing_count, folder);
        self.folders.insert(folder, Progress { listing: self.listing_count, position: 0, batch_size: FIRST_BATCH });
    }

    fn forget(&mut self, folder: Ino) {
        if let Some(progress) = self.folders.remove(&folder) {
            self.by_listing.remove(&progress.listing);
        }
    }

    /// Notes a read for the next batch to follow up. Of several reads in one folder it keeps the first, which tells
    /// most.
    pub(super) fn note_read(&mut self, folder: Ino, file: Ino) -> FollowUp {
        if !self.folders.contains_key(&folder) {
            return FollowUp::Nothing;
        }
        if self.read.is_none_or(|earlier| earlier.folder != folder) {
            self.read = Some(Read { folder, file });
        }
        FollowUp::Prefill
    }

    /// Chooses what to prefill next: the neighbours of a read, or else what the lead allows. `None` if there is
    /// neither.
    pub(super) fn next_batch(&mut self) -> Option<Batch> {
        let read = self.read.take().filter(|read| self.folders.contains_key(&read.folder));
        let folder = match read {
            Some(read) => read.folder,
            None if self.lead > 0 => *self.by_listing.range(self.current_listing..).next()?.1,
            None => return None,
        };
        let progress = self.folders.get_mut(&folder)?;
        let mut most_files = BATCH_AHEAD;
        if read.is_some() {
            most_files = progress.batch_size;
            progress.batch_size = (most_files * 4).min(LARGEST_BATCH);
        }
        self.current_listing = progress.listing;
        Some(Batch { folder, position: progress.position, most_files, earned_by: read.map(|read| read.file) })
    }

    /// Notes that a batch of this many `pages` has been prefilled. `first` is its first file, and `rest` is the
    /// position after its last, if the folder may have more.
    pub(super) fn note_prefilled(&mut self, batch: &Batch, first: Option<Ino>, pages: u64, rest: Option<u64>) {
        if let Some((read, first)) = batch.earned_by.zip(first) {
            // A package's inodes rise in the order of its listing, so this tells a read where prefilling had ended.
            let is_in_order = read <= first;
            self.streak =
                if is_in_order { (self.streak + 1).min(STREAK_FOR_A_LEAD + MOST_DOUBLINGS) } else { self.streak / 2 };
            self.lead = self.streak.checked_sub(STREAK_FOR_A_LEAD).map_or(0, |doublings| FIRST_LEAD << doublings);
        } else {
            self.lead = self.lead.saturating_sub(pages.max(1));
        }
        match rest.zip(self.folders.get_mut(&batch.folder)) {
            Some((position, progress)) => progress.position = position,
            None => self.forget(batch.folder),
        }
    }

    /// Gives up the lead. It is called when a batch's bytes are not at hand, since a guess is no reason to fetch them.
    pub(super) fn stop(&mut self) {
        self.lead = 0;
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Plays reads, each of a folder and a file, and returns the folders that were prefilled after each. Every folder
    /// has the files 1 and 2, of a page each.
    fn prefilled_after(reads: impl IntoIterator<Item = (u64, u64)>) -> Vec<Vec<u64>> {
        let mut readahead = Readahead::default();
        for folder in 0..100_000 {
            readahead.note_listing(Ino(folder));
        }
        let mut prefilled = Vec::new();
        for (folder, file) in reads {
            readahead.note_read(Ino(folder), Ino(file));
            let mut folders = Vec::new();
            while let Some(batch) = readahead.next_batch() {
                readahead.note_prefilled(&batch, Some(Ino(1)), 2, None);
                folders.push(batch.folder.0);
            }
            prefilled.push(folders);
        }
        prefilled
    }

    #[test]
    fn a_reader_of_everything_earns_a_lead_that_doubles_up_to_a_limit() {
        let prefilled = prefilled_after((0..20).map(|turn| (turn * 5000, 1)));
        let ahead = Vec::from_iter(prefilled.iter().map(|folders| folders.len() - 1));
        assert_eq!(ahead, [0, 0, 0, 0, 0, 0, 0, 32, 64, 128, 256, 512, 1024, 2048, 4096, 4096, 4096, 4096, 4096, 4096]);
        assert_eq!(prefilled[7], Vec::from_iter(35_000..=35_032));
    }

    #[test]
    fn a_reader_that_picks_its_files_gets_only_their_neighbours() {
        let prefilled = prefilled_after((0..100).map(|folder| (folder, if folder % 4 == 0 { 2 } else { 1 })));
        assert_eq!(prefilled, Vec::from_iter((0..100).map(|folder| vec![folder])));
    }
}
