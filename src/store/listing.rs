//! A listing has every path of a tree, with each file's size, executable bit and BLAKE3.
//!
//! Locks pin its hash, so the same tree must always give the same bytes. It is used as read, with no parsed copy. All
//! numbers are little-endian:
//!
//! ```text
//! "mochils1" | entry count u32 | entries | names
//! entry: name offset u32 | parent u32 | name length u8 | flags u8 | 0 u16 | size u64 | BLAKE3
//! ```
//!
//! Entry 0 is the root. The rest follow breadth first, each folder's children together and sorted
//! by name. A folder has its first child and its child count (two u32) in place of a size.

use std::ops::Range;

use indexmap::IndexMap;

use crate::basics::digest::Blake3;
use crate::plan::path::{MAX_DEPTH, MAX_PATH, is_component};

const MAGIC: &[u8; 8] = b"mochils1";
/// The length of the magic and the entry count.
const HEADER: usize = 12;
/// The length of one entry.
const ENTRY: usize = 52;

/// Where each field starts in an entry.
mod field {
    pub(super) const NAME_OFFSET: usize = 0;
    pub(super) const PARENT: usize = 4;
    pub(super) const NAME_LENGTH: usize = 8;
    pub(super) const FLAGS: usize = 9;
    pub(super) const PADDING: usize = 10;
    pub(super) const SIZE: usize = 12;
    pub(super) const FIRST_CHILD: usize = 12;
    pub(super) const CHILD_COUNT: usize = 16;
    pub(super) const HASH: usize = 20;
}

// The bits of an entry's flags.
const FOLDER: u8 = 1;
const EXECUTABLE: u8 = 2;
const CRLF_SHEBANG: u8 = 4;

/// The most files and folders that a listing may have, not counting the root.
pub(crate) const MAX_ENTRIES: usize = 500_000;
/// The most bytes that a listing may have.
pub(crate) const MAX_LISTING: u64 = 64 << 20;

/// The position of a file or folder in its listing.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub(crate) struct EntryId(pub(crate) u32);

impl EntryId {
    pub(crate) const ROOT: Self = Self(0);
}

/// What a listing says of one file.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) struct FileInfo {
    pub(crate) size: u64,
    pub(crate) executable: bool,
    /// Whether the first line is `#!…\r\n`, which a package manager mends if the file is a command.
    pub(crate) crlf_shebang: bool,
    pub(crate) hash: Blake3,
}

impl FileInfo {
    /// The hash of a file of which only the name, size and mode are known.
    pub(crate) const UNKNOWN_HASH: Blake3 = Blake3([0; 32]);
}

/// The bytes of a listing, which are known to be in the canonical form.
#[derive(Debug)]
pub(crate) struct Listing {
    bytes: Vec<u8>,
    count: u32,
    hash: Blake3,
}

impl Listing {
    /// Reads a listing. Returns `None` for anything but the canonical form, so the accessors need no further checks.
    pub(crate) fn parse(bytes: Vec<u8>) -> Option<Self> {
        let count = u32::from_le_bytes(*bytes.strip_prefix(MAGIC)?.first_chunk()?);
        if !(1..=MAX_ENTRIES + 1).contains(&(count as usize)) || bytes.len() < HEADER + count as usize * ENTRY {
            return None;
        }
        let listing = Self { hash: Blake3::of(&bytes), bytes, count };
        listing.is_canonical().then_some(listing)
    }

    fn is_canonical(&self) -> bool {
        self.has_valid_entries() && self.is_sorted_tree()
    }

    /// Whether all flags are known, the names lie end to end, and the first entry is a root.
    fn has_valid_entries(&self) -> bool {
        let mut name_end = 0;
        for id in self.ids() {
            let raw = self.raw(id);
            let flags = raw[field::FLAGS];
            let are_flags_known = flags == FOLDER || flags & !(EXECUTABLE | CRLF_SHEBANG) == 0;
            let is_padding_clear = raw[field::PADDING..field::SIZE] == [0, 0];
            if self.number(id, field::NAME_OFFSET) as usize != name_end || !are_flags_known || !is_padding_clear {
                return false;
            }
            name_end += usize::from(raw[field::NAME_LENGTH]);
        }
        let root = self.raw(EntryId::ROOT);
        name_end == self.names().len() && root[field::FLAGS] == FOLDER && root[..field::FLAGS] == [0; field::FLAGS]
    }

    /// Whether the entries form one tree, breadth first, whose names are valid and sorted and whose paths keep the
    /// limits.
    fn is_sorted_tree(&self) -> bool {
        // The depth and path length of each entry that a folder has claimed so far.
        let mut claimed = vec![(0, 0)];
        for id in self.ids() {
            let Some(&(depth, length)) = claimed.get(id.0 as usize) else { return false };
            if self.file(id).is_some() {
                continue;
            }
            let first = self.number(id, field::FIRST_CHILD);
            let count = self.number(id, field::CHILD_COUNT);
            if first as usize != claimed.len() || count > self.count - first {
                return false;
            }
            let mut previous = "";
            for child in self.children(id).map(EntryId) {
                let name = self.name(child);
                let folder_depth = if self.file(child).is_none() { depth + 1 } else { depth };
                let fits = folder_depth <= MAX_DEPTH && length + name.len() <= MAX_PATH;
                if !fits || !is_component(name) || name <= previous || self.parent(child) != id {
                    return false;
                }
                claimed.push((depth + 1, length + name.len() + 1));
                previous = name;
            }
        }
        true
    }

    pub(crate) fn as_bytes(&self) -> &[u8] {
        &self.bytes
    }

    pub(crate) fn hash(&self) -> Blake3 {
        self.hash
    }

    /// A copy in which the files that `is_unknown` picks have [`FileInfo::UNKNOWN_HASH`].
    pub(super) fn without_hashes_of(&self, mut is_unknown: impl FnMut(EntryId) -> bool) -> Self {
        let mut bytes = self.bytes.clone();
        for (file, _) in self.files().filter(|(file, _)| is_unknown(*file)) {
            bytes[HEADER + file.0 as usize * ENTRY..][field::HASH..ENTRY].copy_from_slice(&FileInfo::UNKNOWN_HASH.0);
        }
        Self { hash: Blake3::of(&bytes), bytes, count: self.count }
    }

    /// Iterates over every entry, each folder before what it holds.
    pub(crate) fn ids(&self) -> impl DoubleEndedIterator<Item = EntryId> + use<> {
        (0..self.count).map(EntryId)
    }

    /// The number of entries, with the root.
    pub(crate) fn len(&self) -> usize {
        self.count as usize
    }

    pub(crate) fn files(&self) -> impl Iterator<Item = (EntryId, FileInfo)> {
        self.ids().filter_map(|id| Some((id, self.file(id)?)))
    }

    pub(crate) fn contains(&self, id: EntryId) -> bool {
        id.0 < self.count
    }

    pub(crate) fn name(&self, id: EntryId) -> &str {
        std::str::from_utf8(self.name_bytes(id)).unwrap_or_default()
    }

    pub(crate) fn parent(&self, id: EntryId) -> EntryId {
        EntryId(self.number(id, field::PARENT))
    }

    /// Returns what is known of a file, or `None` if the entry is a folder.
    pub(crate) fn file(&self, id: EntryId) -> Option<FileInfo> {
        let raw = self.raw(id);
        let (size, hash) = raw[field::SIZE..].split_first_chunk()?;
        let flags = raw[field::FLAGS];
        (flags != FOLDER).then_some(FileInfo {
            size: u64::from_le_bytes(*size),
            executable: flags & EXECUTABLE != 0,
            crlf_shebang: flags & CRLF_SHEBANG != 0,
            hash: Blake3(hash.try_into().ok()?),
        })
    }

    /// Returns the ids of a folder's entries. The range is empty for a file.
    pub(crate) fn children(&self, id: EntryId) -> Range<u32> {
        if self.raw(id)[field::FLAGS] != FOLDER {
            return 0..0;
        }
        let first = self.number(id, field::FIRST_CHILD);
        first..first + self.number(id, field::CHILD_COUNT)
    }

    /// Finds the entry that has this name in `folder`.
    pub(crate) fn child(&self, folder: EntryId, name: &str) -> Option<EntryId> {
        let Range { mut start, mut end } = self.children(folder);
        while start < end {
            let middle = start.midpoint(end);
            match self.name_bytes(EntryId(middle)).cmp(name.as_bytes()) {
                std::cmp::Ordering::Equal => return Some(EntryId(middle)),
                std::cmp::Ordering::Less => start = middle + 1,
                std::cmp::Ordering::Greater => end = middle,
            }
        }
        None
    }

    /// Finds the entry at a path from the root.
    pub(crate) fn find(&self, path: &str) -> Option<EntryId> {
        path.split('/').filter(|name| !name.is_empty()).try_fold(EntryId::ROOT, |id, name| self.child(id, name))
    }

    /// Spells out an entry's path from the root. The root's own path is empty.
    pub(crate) fn path(&self, id: EntryId) -> String {
        if id == EntryId::ROOT {
            return String::with_capacity(64);
        }
        let mut path = self.path(self.parent(id));
        if !path.is_empty() {
            path.push('/');
        }
        path + self.name(id)
    }

    /// The bytes of one entry.
    fn raw(&self, id: EntryId) -> &[u8] {
        &self.bytes[HEADER + id.0 as usize * ENTRY..][..ENTRY]
    }

    /// Reads the u32 field that starts at byte `at` of an entry.
    fn number(&self, id: EntryId, at: usize) -> u32 {
        self.raw(id)[at..].first_chunk().map_or(0, |bytes| u32::from_le_bytes(*bytes))
    }

    /// The names of all entries, end to end.
    fn names(&self) -> &[u8] {
        &self.bytes[HEADER + self.count as usize * ENTRY..]
    }

    fn name_bytes(&self, id: EntryId) -> &[u8] {
        let start = self.number(id, field::NAME_OFFSET) as usize;
        let length = usize::from(self.raw(id)[field::NAME_LENGTH]);
        &self.names()[start..][..length]
    }
}

/// Spells out one path after another in one buffer. A listing has each folder's entries together, so most paths differ
/// from the last only in the name.
pub(crate) struct Paths<'a> {
    listing: &'a Listing,
    /// The folder of the last path.
    folder: EntryId,
    path: String,
    /// Where the last name starts in `path`.
    name_start: usize,
}

impl<'a> Paths<'a> {
    pub(crate) fn new(listing: &'a Listing) -> Self {
        Self { listing, folder: EntryId::ROOT, path: String::new(), name_start: 0 }
    }

    /// Returns the same path as [`Listing::path`].
    pub(crate) fn of(&mut self, id: EntryId) -> &str {
        let folder = self.listing.parent(id);
        let name = self.listing.name(id);
        if folder == self.folder {
            self.path.truncate(self.name_start);
            self.path += name;
        } else {
            self.folder = folder;
            self.path = self.listing.path(id);
            self.name_start = self.path.len() - name.len();
        }
        &self.path
    }
}

/// An entry of a listing that is still being built.
enum PendingEntry {
    /// A file, with the offset of its bytes in the spool.
    File(FileInfo, u64),
    /// A folder, with the number that its children are filed under.
    Folder(u32),
}

/// A folder's number and a name in that folder, for looking an entry up without copying the name.
#[derive(Hash)]
struct BorrowedKey<'a>(u32, &'a str);

impl indexmap::Equivalent<(u32, Box<str>)> for BorrowedKey<'_> {
    fn equivalent(&self, (folder, name): &(u32, Box<str>)) -> bool {
        self.0 == *folder && self.1 == &**name
    }
}

/// What adding an entry did to the entries that were there.
#[derive(PartialEq)]
pub(crate) enum Insertion {
    /// The entry is new, or has replaced one of its own kind.
    Plain,
    /// A file has become a folder, or a folder a file.
    ChangedKind,
}

/// Collects entries in any order. A later entry replaces an earlier one at the same path.
#[derive(Default)]
pub(crate) struct ListingBuilder {
    /// The entries, each under its folder's number and its name.
    entries: IndexMap<(u32, Box<str>), PendingEntry>,
    /// The number that the latest folder was given. The root has 0.
    folders: u32,
    /// The bytes that the entries and their names will take in the listing.
    bytes: usize,
}

impl ListingBuilder {
    /// Adds a file with its offset in the spool, or a folder if `file` is `None`. The folders above it are added as
    /// needed.
    pub(crate) fn add(&mut self, path: &str, mut file: Option<(FileInfo, u64)>) -> Insertion {
        let mut insertion = Insertion::Plain;
        let mut folder = 0;
        let mut names = path.split('/').peekable();
        while let Some(name) = names.next() {
            let leaf = file.take_if(|_| names.peek().is_none());
            match (self.entries.get(&BorrowedKey(folder, name)), &leaf) {
                (Some(&PendingEntry::Folder(number)), None) => {
                    folder = number;
                    continue;
                }
                (None, _) => self.bytes += ENTRY + name.len(),
                (Some(PendingEntry::File(..)), Some(_)) => {}
                (Some(_), _) => insertion = Insertion::ChangedKind,
            }
            let pending = match leaf {
                Some((info, offset)) => PendingEntry::File(info, offset),
                None => {
                    self.folders += 1;
                    PendingEntry::Folder(self.folders)
                }
            };
            self.entries.insert((folder, name.into()), pending);
            folder = self.folders;
        }
        insertion
    }

    pub(crate) fn is_too_big(&self) -> bool {
        self.entries.len() > MAX_ENTRIES || (HEADER + ENTRY + self.bytes) as u64 > MAX_LISTING
    }

    /// Builds the listing. Also returns each entry's offset in the spool, by its id.
    pub(crate) fn finish(mut self) -> (Listing, Vec<u64>) {
        // The root goes last.
        self.entries.insert((u32::MAX, "".into()), PendingEntry::Folder(0));
        self.entries.sort_unstable_keys();
        // This is the peak of a daemon's memory, so the map's hash table is freed here.
        let entries = self.entries.into_boxed_slice();
        // For each entry of the listing, breadth first: its index in `entries`, and its parent's id. It grows as
        // folders are written.
        let mut order = Vec::with_capacity(entries.len());
        order.push((entries.len() as u32 - 1, 0u32));
        let entry_at =
            |index: u32| entries.get_index(index as usize).map(|((_, name), pending)| (name.as_bytes(), pending));
        let mut bytes = Vec::with_capacity(HEADER + ENTRY + self.bytes);
        bytes.extend(MAGIC);
        // The entry count is filled in below.
        bytes.extend([0; 4]);
        let mut name_end = 0u32;
        let mut offsets = Vec::with_capacity(order.capacity());
        while let id = offsets.len()
            && let Some(&(index, parent)) = order.get(id)
            && let Some((name, pending)) = entry_at(index)
        {
            let (flags, size, hash, offset) = match *pending {
                PendingEntry::File(info, offset) => {
                    let flags = (u8::from(info.executable) * EXECUTABLE) | (u8::from(info.crlf_shebang) * CRLF_SHEBANG);
                    (flags, info.size, info.hash.0, offset)
                }
                PendingEntry::Folder(number) => {
                    let start = |number| entries.partition_point(|(folder, _), _| *folder < number) as u32;
                    let children = start(number)..start(number + 1);
                    let first_child_and_count = order.len() as u64 | ((children.len() as u64) << 32);
                    order.extend(children.map(|child| (child, id as u32)));
                    (FOLDER, first_child_and_count, [0; 32], 0)
                }
            };
            bytes.extend(name_end.to_le_bytes());
            bytes.extend(parent.to_le_bytes());
            bytes.extend([name.len() as u8, flags, 0, 0]);
            bytes.extend(size.to_le_bytes());
            bytes.extend(hash);
            name_end += name.len() as u32;
            offsets.push(offset);
        }
        let count = order.len() as u32;
        bytes[MAGIC.len()..HEADER].copy_from_slice(&count.to_le_bytes());
        for (name, _) in order.iter().filter_map(|&(index, _)| entry_at(index)) {
            bytes.extend(name);
        }
        (Listing { hash: Blake3::of(&bytes), bytes, count }, offsets)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn build(paths: &[&str]) -> Listing {
        let mut builder = ListingBuilder::default();
        for path in paths {
            let info = FileInfo {
                size: path.len() as u64,
                executable: path.ends_with(".sh"),
                crlf_shebang: false,
                hash: Blake3::of(path.as_bytes()),
            };
            builder.add(path, Some((info, 0)));
        }
        builder.finish().0
    }

    const PATHS: [&str; 5] = ["z", "a/b/c.sh", "a/a", "a-b", "é/x"];

    #[test]
    fn every_path_is_found_again() {
        let listing = Listing::parse(build(&PATHS).bytes).unwrap();
        for path in PATHS {
            let id = listing.find(path).unwrap();
            assert_eq!(listing.path(id), path);
            assert_eq!(listing.file(id).unwrap().hash, Blake3::of(path.as_bytes()));
        }
        assert_eq!(listing.find("a/b/d"), None);
        assert_eq!(listing.find("z/x"), None);
    }

    #[test]
    fn paths_spelt_in_a_row_equal_those_spelt_alone() {
        let listing = build(&PATHS);
        let mut paths = Paths::new(&listing);
        for id in listing.ids().chain(listing.ids().rev()) {
            assert_eq!(paths.of(id), listing.path(id));
        }
    }

    #[test]
    fn a_folder_that_was_replaced_stays_empty() {
        assert_eq!(build(&["a/old", "a", "a/new"]).hash(), build(&["a/new"]).hash());
    }

    /// Released locks pin these bytes.
    #[test]
    fn the_bytes_are_fixed_and_ignore_input_order() {
        let mut reversed = PATHS;
        reversed.reverse();
        assert_eq!(build(&PATHS).hash(), build(&reversed).hash());
        assert_eq!(
            build(&PATHS).hash().to_string(),
            "ead0ad8b2754008605a613a54e42f93a5c4d7cc437f59918276123d6ff56cefb"
        );
    }

    #[test]
    fn damaged_bytes_are_refused_or_stay_walkable() {
        let good = build(&PATHS).bytes;
        for length in 0..good.len() {
            assert!(Listing::parse(good[..length].to_vec()).is_none());
        }
        for (at, value) in (0..good.len()).flat_map(|at| [0, 1, 2, b'/', 0xff].map(|value| (at, value))) {
            let mut bytes = good.clone();
            bytes[at] = value;
            if let Some(listing) = Listing::parse(bytes) {
                for id in listing.ids() {
                    assert_eq!(listing.find(&listing.path(id)), Some(id));
                }
            }
        }
    }
}
