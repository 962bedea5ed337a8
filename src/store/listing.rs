//! A listing: every path of a tree, with each file's size, executable bit and BLAKE3.
//!
//! Locks pin its hash, so the same tree must always give the same bytes. It is used as read, with
//! no parsed copy. All numbers are little-endian:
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
const HEADER: usize = 12;
const ENTRY: usize = 52;

const FOLDER: u8 = 1;
const EXECUTABLE: u8 = 2;
const CRLF_SHEBANG: u8 = 4;

pub(crate) const MAX_ENTRIES: usize = 500_000;
pub(crate) const MAX_LISTING: u64 = 64 << 20;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub(crate) struct EntryId(pub(crate) u32);

impl EntryId {
    pub(crate) const ROOT: Self = Self(0);
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) struct FileInfo {
    pub(crate) size: u64,
    pub(crate) executable: bool,
    /// The first line is `#!…\r\n`, which npm mends if the file is a bin.
    pub(crate) crlf_shebang: bool,
    pub(crate) hash: Blake3,
}

#[derive(Debug)]
pub(crate) struct Listing {
    bytes: Vec<u8>,
    count: u32,
    hash: Blake3,
}

impl Listing {
    /// Accepts only the canonical form, so the accessors need no further checks.
    pub(crate) fn parse(bytes: Vec<u8>) -> Option<Self> {
        let count = u32::from_le_bytes(*bytes.strip_prefix(MAGIC)?.first_chunk()?);
        if !(1..=MAX_ENTRIES + 1).contains(&(count as usize)) || bytes.len() < HEADER + count as usize * ENTRY {
            return None;
        }
        let listing = Self { hash: Blake3::of(&bytes), bytes, count };
        listing.is_canonical().then_some(listing)
    }

    fn is_canonical(&self) -> bool {
        let mut name_end = 0;
        for id in self.ids() {
            let raw = self.raw(id);
            let flags_known = raw[9] == FOLDER || raw[9] & !(EXECUTABLE | CRLF_SHEBANG) == 0;
            if self.number(id, 0) as usize != name_end || !flags_known || raw[10..12] != [0, 0] {
                return false;
            }
            name_end += usize::from(raw[8]);
        }
        let root = self.raw(EntryId::ROOT);
        if name_end != self.names().len() || root[9] != FOLDER || root[..9] != [0; 9] {
            return false;
        }
        // The depth and path length of each entry that a folder has claimed so far.
        let mut claimed = vec![(0, 0)];
        for id in self.ids() {
            let Some(&(depth, length)) = claimed.get(id.0 as usize) else { return false };
            if self.file(id).is_some() {
                continue;
            }
            let (first, count) = (self.number(id, 12), self.number(id, 16));
            if first as usize != claimed.len() || count > self.count - first {
                return false;
            }
            let mut previous = "";
            for child in self.children(id).map(EntryId) {
                let name = self.name(child);
                let fits =
                    depth + usize::from(self.file(child).is_none()) <= MAX_DEPTH && length + name.len() <= MAX_PATH;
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

    /// Every entry, each folder before what it holds.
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
        EntryId(self.number(id, 4))
    }

    /// `None` for a folder.
    pub(crate) fn file(&self, id: EntryId) -> Option<FileInfo> {
        let raw = self.raw(id);
        let (size, hash) = raw[12..].split_first_chunk()?;
        (raw[9] != FOLDER).then_some(FileInfo {
            size: u64::from_le_bytes(*size),
            executable: raw[9] & EXECUTABLE != 0,
            crlf_shebang: raw[9] & CRLF_SHEBANG != 0,
            hash: Blake3(hash.try_into().ok()?),
        })
    }

    /// Empty for a file.
    pub(crate) fn children(&self, id: EntryId) -> Range<u32> {
        match self.raw(id)[9] {
            FOLDER => self.number(id, 12)..self.number(id, 12) + self.number(id, 16),
            _ => 0..0,
        }
    }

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

    pub(crate) fn find(&self, path: &str) -> Option<EntryId> {
        path.split('/').filter(|name| !name.is_empty()).try_fold(EntryId::ROOT, |id, name| self.child(id, name))
    }

    /// Empty for the root.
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

    fn raw(&self, id: EntryId) -> &[u8] {
        &self.bytes[HEADER + id.0 as usize * ENTRY..][..ENTRY]
    }

    fn number(&self, id: EntryId, at: usize) -> u32 {
        self.raw(id)[at..].first_chunk().map_or(0, |bytes| u32::from_le_bytes(*bytes))
    }

    fn names(&self) -> &[u8] {
        &self.bytes[HEADER + self.count as usize * ENTRY..]
    }

    fn name_bytes(&self, id: EntryId) -> &[u8] {
        &self.names()[self.number(id, 0) as usize..][..usize::from(self.raw(id)[8])]
    }
}

/// Spells out one path after another. A listing has each folder's entries together, so most differ only in the name.
pub(crate) struct Paths<'a> {
    listing: &'a Listing,
    folder: EntryId,
    path: String,
    name_start: usize,
}

impl<'a> Paths<'a> {
    pub(crate) fn new(listing: &'a Listing) -> Self {
        Self { listing, folder: EntryId::ROOT, path: String::new(), name_start: 0 }
    }

    /// As `Listing::path`.
    pub(crate) fn of(&mut self, id: EntryId) -> &str {
        let (folder, name) = (self.listing.parent(id), self.listing.name(id));
        if std::mem::replace(&mut self.folder, folder) == folder {
            self.path.truncate(self.name_start);
            self.path += name;
        } else {
            self.path = self.listing.path(id);
            self.name_start = self.path.len() - name.len();
        }
        &self.path
    }
}

enum PendingEntry {
    /// With the offset of its bytes in the spool.
    File(FileInfo, u64),
    /// With the number that its children are filed under.
    Folder(u32),
}

/// A folder's number and a name in it, for looking up without a copy.
#[derive(Hash)]
struct Place<'a>(u32, &'a str);

impl indexmap::Equivalent<(u32, Box<str>)> for Place<'_> {
    fn equivalent(&self, (folder, name): &(u32, Box<str>)) -> bool {
        self.0 == *folder && self.1 == &**name
    }
}

/// Collects entries in any order. A later entry replaces an earlier one at the same path.
#[derive(Default)]
pub(crate) struct ListingBuilder {
    entries: IndexMap<(u32, Box<str>), PendingEntry>,
    /// The last folder's number. The root has 0.
    folders: u32,
    bytes: usize,
}

impl ListingBuilder {
    /// Adds a file, or a folder for `None`. Returns false if that turned a file into a folder or
    /// a folder into a file.
    pub(crate) fn add(&mut self, path: &str, mut file: Option<(FileInfo, u64)>) -> bool {
        let (mut kinds_agree, mut folder, mut names) = (true, 0, path.split('/').peekable());
        while let Some(name) = names.next() {
            let leaf = file.take_if(|_| names.peek().is_none());
            match (self.entries.get(&Place(folder, name)), &leaf) {
                (Some(&PendingEntry::Folder(number)), None) => {
                    folder = number;
                    continue;
                }
                (None, _) => self.bytes += ENTRY + name.len(),
                (Some(old), _) => kinds_agree &= matches!(old, PendingEntry::File(..)) && leaf.is_some(),
            }
            self.folders += u32::from(leaf.is_none());
            let pending =
                leaf.map_or(PendingEntry::Folder(self.folders), |(info, offset)| PendingEntry::File(info, offset));
            self.entries.insert((folder, name.into()), pending);
            folder = self.folders;
        }
        kinds_agree
    }

    pub(crate) fn is_too_big(&self) -> bool {
        self.entries.len() > MAX_ENTRIES || (HEADER + ENTRY + self.bytes) as u64 > MAX_LISTING
    }

    /// The listing, and the offset given for each of its entries.
    pub(crate) fn finish(mut self) -> (Listing, Vec<u64>) {
        // The root goes last.
        self.entries.insert((u32::MAX, "".into()), PendingEntry::Folder(0));
        self.entries.sort_unstable_keys();
        // This is the peak of a daemon's memory, so the index goes now.
        let entries = self.entries.into_boxed_slice();
        // Each entry's place among those, and its parent, breadth first.
        let mut order = Vec::with_capacity(entries.len());
        order.push((entries.len() as u32 - 1, 0u32));
        let at = |place: u32| entries.get_index(place as usize).map(|((_, name), pending)| (name.as_bytes(), pending));
        let mut bytes = Vec::with_capacity(HEADER + ENTRY + self.bytes);
        bytes.extend(MAGIC);
        bytes.extend([0; 4]);
        let (mut name_end, mut offsets) = (0u32, Vec::with_capacity(order.capacity()));
        while let Some(&(place, parent)) = order.get(offsets.len())
            && let Some((name, pending)) = at(place)
        {
            let (flags, size, hash, offset) = match *pending {
                PendingEntry::File(info, offset) => {
                    let flags = (u8::from(info.executable) * EXECUTABLE) | (u8::from(info.crlf_shebang) * CRLF_SHEBANG);
                    (flags, info.size, info.hash.0, offset)
                }
                PendingEntry::Folder(number) => {
                    let start = |number| entries.partition_point(|(folder, _), _| *folder < number) as u32;
                    let children = start(number)..start(number + 1);
                    let span = order.len() as u64 | ((children.len() as u64) << 32);
                    order.extend(children.map(|place| (place, offsets.len() as u32)));
                    (FOLDER, span, [0; 32], 0)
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
        order.iter().filter_map(|&(place, _)| at(place)).for_each(|(name, _)| bytes.extend(name));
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
    fn paths_in_turn_are_those_one_by_one() {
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
