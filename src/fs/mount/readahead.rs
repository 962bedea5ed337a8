//! Decides which folder's files to push next. Reads of pushed files never reach the daemon, so it
//! works as readahead does: each read that comes just where pushing has ended earns a longer lead.

use std::collections::{BTreeMap, HashMap};

use crate::tree::Ino;

/// Each further read in a folder pushes four times as many files, up to these.
const FIRST_BATCH: usize = 8;
const MOST_FILES: usize = 1024;
/// Ahead of any read, batches are short, so that a read elsewhere soon has its turn.
const BATCH_AHEAD: usize = 64;
/// A bundler's read may happen to be of a folder's first file, but hardly this often in a row.
const CHANCE: u32 = 8;
/// In pages.
const FIRST_LEAD: u64 = 64;
const MOST_DOUBLINGS: u32 = 7;

#[derive(Default)]
pub(super) struct Readahead {
    /// The listed folders that still have files to push, and the order of their listing.
    folders: HashMap<Ino, Progress>,
    order: BTreeMap<u64, Ino>,
    listings: u64,
    /// The folder and file of a read that has not been followed up.
    read: Option<(Ino, Ino)>,
    streak: u32,
    /// The listing to go on from, and the pages that may be pushed before another read.
    at: u64,
    lead: u64,
}

#[derive(Clone, Copy)]
struct Progress {
    listing: u64,
    position: u64,
    batch: usize,
}

/// Some files of a folder, from after `position`.
pub(super) struct Batch {
    pub(super) folder: Ino,
    pub(super) position: u64,
    pub(super) files: usize,
    /// The file whose read has asked for it.
    read: Option<Ino>,
}

impl Readahead {
    pub(super) fn note_listing(&mut self, folder: Ino) {
        self.forget(folder);
        self.listings += 1;
        self.order.insert(self.listings, folder);
        self.folders.insert(folder, Progress { listing: self.listings, position: 0, batch: FIRST_BATCH });
    }

    fn forget(&mut self, folder: Ino) {
        self.folders.remove(&folder).map(|progress| self.order.remove(&progress.listing));
    }

    /// Returns whether the folder has files to push. Of a reader's reads there, the first tells most.
    pub(super) fn note_read(&mut self, folder: Ino, file: Ino) -> bool {
        let has_files = self.folders.contains_key(&folder);
        if has_files && self.read.is_none_or(|(earlier, _)| earlier != folder) {
            self.read = Some((folder, file));
        }
        has_files
    }

    pub(super) fn next(&mut self) -> Option<Batch> {
        let asked = self.read.take().filter(|(folder, _)| self.folders.contains_key(folder));
        let ahead = || self.order.range(self.at..).next().filter(|_| self.lead > 0).map(|(_, folder)| *folder);
        let folder = asked.map(|(folder, _)| folder).or_else(ahead)?;
        let progress = self.folders.get_mut(&folder)?;
        let files = if asked.is_some() { progress.batch } else { BATCH_AHEAD };
        progress.batch = progress.batch.max(asked.map_or(0, |_| (files * 4).min(MOST_FILES)));
        self.at = progress.listing;
        Some(Batch { folder, position: progress.position, files, read: asked.map(|(_, file)| file) })
    }

    /// `first` is the batch's first file, and `rest` the position after its last, if the folder has more.
    pub(super) fn pushed(&mut self, batch: &Batch, first: Option<Ino>, pages: u64, rest: Option<u64>) {
        // A package's inodes rise in the order of its listing.
        if let Some((read, first)) = batch.read.zip(first) {
            self.streak = if read <= first { (self.streak + 1).min(CHANCE + MOST_DOUBLINGS) } else { self.streak / 2 };
            self.lead = self.streak.checked_sub(CHANCE).map_or(0, |doublings| FIRST_LEAD << doublings);
        } else {
            self.lead = self.lead.saturating_sub(pages.max(1));
        }
        match rest.zip(self.folders.get_mut(&batch.folder)) {
            Some((position, progress)) => progress.position = position,
            None => self.forget(batch.folder),
        }
    }

    /// A batch's bytes were not at hand, and a guess is no reason to fetch them.
    pub(super) fn stop(&mut self) {
        self.lead = 0;
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Each folder has the files 1 and 2, of a page each. Returns the folders that each read has pushed.
    fn pushes(reads: impl IntoIterator<Item = (u64, u64)>) -> Vec<Vec<u64>> {
        let mut readahead = Readahead::default();
        (0..100_000).for_each(|folder| readahead.note_listing(Ino(folder)));
        let follow = |(folder, file)| {
            readahead.note_read(Ino(folder), Ino(file));
            let push = || readahead.next().inspect(|batch| readahead.pushed(batch, Some(Ino(1)), 2, None));
            std::iter::from_fn(push).map(|batch| batch.folder.0).collect()
        };
        reads.into_iter().map(follow).collect()
    }

    #[test]
    fn a_reader_of_everything_earns_a_lead_that_doubles_up_to_a_limit() {
        let pushed = pushes((0..20).map(|turn| (turn * 5000, 1)));
        let ahead = Vec::from_iter(pushed.iter().map(|folders| folders.len() - 1));
        assert_eq!(ahead, [0, 0, 0, 0, 0, 0, 0, 32, 64, 128, 256, 512, 1024, 2048, 4096, 4096, 4096, 4096, 4096, 4096]);
        assert_eq!(pushed[7], Vec::from_iter(35_000..=35_032));
    }

    #[test]
    fn a_reader_that_picks_its_files_gets_only_their_neighbours() {
        let pushed = pushes((0..100).map(|folder| (folder, if folder % 4 == 0 { 2 } else { 1 })));
        assert_eq!(pushed, Vec::from_iter((0..100).map(|folder| vec![folder])));
    }
}
