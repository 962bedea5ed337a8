//! A wheel's *tail* is what has to be known of it before it is fetched: its names, and the text that describes it.
//!
//! That is the zip's directory, and the `.dist-info` folder, which mostly lies just before it. A lock has a hash only of
//! the whole wheel, so a tail is taken on the server's word, and is compared with the wheel when that arrives.
//!
//! A tail's listing is a *preview*: it has a file's hash only where the tail has the file. A plan pins the preview's
//! hash as the wheel's listing, and so can be shown only a wheel that has the names and the text which it was made from.
//!
//! The store keeps a tail as a note, under the wheel's key:
//!
//! ```text
//! length u32 | preview | start of the end u64 | length u32 | end | (entry id u32 | length u32 | bytes) for each text
//! ```

use std::collections::BTreeMap;
use std::io::Read;
use std::ops::Range;
use std::sync::Arc;

use bytesize::ByteSize;
use rawzip::ReaderAt;

use super::directory::{self, Directory, Entry, too_many_entries};
use super::{End, disagreement};
use crate::basics::digest::Blake3;
use crate::error::{Code, Error, Result};
use crate::plan::Package;
use crate::store::listing::{EntryId, FileInfo, Listing, ListingBuilder, Paths};
use crate::store::{CacheBucket, Store};

/// The most bytes that a tail takes from a wheel's entries, both before and after they are decompressed.
const MAX_TEXTS: u64 = 128 << 20;
/// Two ranges with no more than this between them are asked for as one.
pub(super) const MOST_GAP: u64 = 16 << 10;
/// How much of a script counts as its first line, if no line ends before that.
pub(crate) const MOST_SHEBANG: u64 = 512;
/// This much of an entry has its header, and [`MOST_SHEBANG`] bytes however they are compressed.
const START_OF_A_SCRIPT: u64 = 4 << 10;

#[derive(Debug)]
pub(crate) struct Tail {
    pub(crate) preview: Arc<Listing>,
    /// The bytes of each file in the `.dist-info` folder, and the [`first_line`] of each script.
    texts: BTreeMap<EntryId, Vec<u8>>,
    pub(in crate::store) end: Option<End>,
}

/// How much of a file a tail has.
#[derive(PartialEq)]
enum Share {
    Whole,
    /// An installer rewrites a script's first line, and so the size of the result depends on it.
    FirstLine,
}

fn share_of(path: &str) -> Option<Share> {
    let (top, rest) = path.split_once('/')?;
    if top.ends_with(".dist-info") {
        return Some(Share::Whole);
    }
    (top.ends_with(".data") && rest.starts_with("scripts/")).then_some(Share::FirstLine)
}

/// The `#!` line of a script that starts with these bytes, with the byte that ends it. It is empty if there is none.
pub(crate) fn first_line(start: &[u8]) -> &[u8] {
    if !start.starts_with(b"#!") {
        return &[];
    }
    let start = &start[..start.len().min(MOST_SHEBANG as usize)];
    start.split_inclusive(|byte| b"\r\n".contains(byte)).next().unwrap_or_default()
}

/// The preview that a tail has, if its wheel has this listing.
pub(crate) fn preview_of(listing: &Listing) -> Listing {
    let mut paths = Paths::new(listing);
    listing.without_hashes_of(|file| share_of(paths.of(file)) != Some(Share::Whole))
}

impl<R: ReaderAt> Directory<R> {
    /// The entries that a tail has anything of.
    fn shared_entries(&self) -> impl Iterator<Item = (&Entry, Share)> {
        self.entries.iter().filter(|entry| !entry.is_folder).filter_map(|entry| Some((entry, share_of(&entry.path)?)))
    }

    /// The ranges of the zip that [`Tail::of`] reads, in order. Fails if they are too large to be held in memory.
    pub(super) fn spans_of_texts(&self) -> Result<Vec<Range<u64>>> {
        let mut spans = Vec::<Range<u64>>::new();
        let mut total = 0u64;
        for (Entry { span, size, .. }, share) in self.shared_entries() {
            let (end, size) = match share {
                Share::Whole => (span.end, *size),
                Share::FirstLine => (span.end.min(span.start + START_OF_A_SCRIPT), MOST_SHEBANG),
            };
            // A gap costs its bytes or a further request, so this limits the requests too.
            let gap = spans.last().map_or(0, |last| span.start.saturating_sub(last.end).min(MOST_GAP));
            total += gap + size.max(end - span.start);
            spans.push(span.start..end);
        }
        if total > MAX_TEXTS {
            return Err(Error::new(Code::BlobTooBig, format!("its .dist-info is larger than {}", ByteSize(MAX_TEXTS))));
        }
        Ok(spans)
    }
}

impl Tail {
    /// Reads the tail of a whole wheel.
    pub(crate) fn of_file(path: &std::path::Path) -> Result<Self> {
        let file = fs_err::File::open(path)?;
        let size = file.metadata()?.len();
        let directory = Directory::read(directory::locate(rawzip::FileReader::from(file.into_file()), size)?, size)?;
        directory.spans_of_texts()?;
        Self::of(&directory)
    }

    pub(super) fn of<R: ReaderAt>(directory: &Directory<R>) -> Result<Self> {
        let mut texts = BTreeMap::new();
        for (entry, share) in directory.shared_entries() {
            let most = if share == Share::Whole { entry.size + 1 } else { MOST_SHEBANG };
            let mut bytes = Vec::new();
            directory.open(entry)?.take(most).read_to_end(&mut bytes).map_err(|error| disagreement(entry, error))?;
            let text = match share {
                Share::Whole if bytes.len() as u64 != entry.size => return Err(disagreement(entry, "its size")),
                Share::Whole => (Blake3::of(&bytes), bytes),
                Share::FirstLine => (FileInfo::UNKNOWN_HASH, first_line(&bytes).to_vec()),
            };
            texts.insert(entry.path.as_str(), text);
        }
        let mut builder = ListingBuilder::default();
        for &Entry { ref path, size, executable, is_folder, .. } in &directory.entries {
            let hash = texts.get(path.as_str()).map_or(FileInfo::UNKNOWN_HASH, |(hash, _)| *hash);
            let info = FileInfo { size, executable, crlf_shebang: false, hash };
            if !path.is_empty() {
                builder.add(path, (!is_folder).then_some((info, 0)));
            }
        }
        if builder.is_too_big() {
            return Err(too_many_entries());
        }
        let (preview, _) = builder.finish();
        let texts = texts.into_iter().filter_map(|(path, (_, bytes))| Some((preview.find(path)?, bytes))).collect();
        Ok(Self { preview: Arc::new(preview), texts, end: End::of(directory)? })
    }

    /// What the tail has of a file: all of one in `.dist-info`, the [`first_line`] of a script, and else nothing.
    pub(crate) fn text(&self, file: EntryId) -> &[u8] {
        self.texts.get(&file).map_or(&[], Vec::as_slice)
    }

    fn encode(&self) -> Vec<u8> {
        let with_length = |bytes: &[u8]| [&(bytes.len() as u32).to_le_bytes(), bytes].concat();
        let mut bytes = with_length(self.preview.as_bytes());
        let (start, end) = self.end.as_ref().map_or((0, &[][..]), |end| (end.start, &end.bytes));
        bytes.extend(start.to_le_bytes());
        bytes.extend(with_length(end));
        for (file, text) in &self.texts {
            bytes.extend(file.0.to_le_bytes());
            bytes.extend(with_length(text));
        }
        bytes
    }

    fn decode(mut bytes: &[u8]) -> Option<Self> {
        let number = |bytes: &mut &[u8]| Some(u32::from_le_bytes(bytes.split_off(..4)?.try_into().ok()?));
        let field = |bytes: &mut &[u8]| {
            let length = number(bytes)?;
            Some(bytes.split_off(..length as usize)?.to_vec())
        };
        let preview = Arc::new(Listing::parse(field(&mut bytes)?)?);
        let start = u64::from_le_bytes(bytes.split_off(..8)?.try_into().ok()?);
        let end = Some(End { start, bytes: field(&mut bytes)? }).filter(|end| !end.bytes.is_empty());
        let mut texts = BTreeMap::new();
        while !bytes.is_empty() {
            texts.insert(EntryId(number(&mut bytes)?), field(&mut bytes)?);
        }
        Some(Self { preview, texts, end })
    }

    /// Whether this is the tail that a plan was made from. Any tail suits a wheel that is in no plan yet.
    pub(crate) fn suits(&self, wheel: &Package) -> bool {
        wheel.listing.is_none_or(|pinned| pinned == self.preview.hash())
    }
}

fn note_name(wheel: &Package) -> Blake3 {
    Blake3(wheel.digest.key().0)
}

impl Store {
    /// A wheel's tail, if the store has it or has the wheel. Fails if that tail does not suit the plan.
    pub(crate) fn tail(&self, wheel: &Package) -> Result<Option<Tail>> {
        let noted = self.read_note(CacheBucket::Tails, note_name(wheel)).and_then(|bytes| Tail::decode(&bytes));
        let from_blob = || {
            let tail = Tail::of_file(&self.blob(wheel)?).ok()?;
            self.add_tail(wheel, &tail);
            Some(tail)
        };
        match noted.or_else(from_blob) {
            Some(tail) if !tail.suits(wheel) => Err(forged_tail(wheel)),
            found => Ok(found),
        }
    }

    pub(crate) fn has_tail(&self, wheel: &Package) -> bool {
        self.has_note(CacheBucket::Tails, note_name(wheel))
    }

    pub(crate) fn add_tail(&self, wheel: &Package, tail: &Tail) {
        self.write_note(CacheBucket::Tails, note_name(wheel), &[&tail.encode()]);
    }

    /// Compares the stored tail with that of a wheel which has matched its lock. A tail that differs is replaced by the
    /// true one, for the next install to plan with.
    pub(in crate::store) fn check_tail(&self, wheel: &Package, blob: &std::path::Path) -> Result<()> {
        let true_tail = Tail::of_file(blob)?;
        let noted = self.read_note(CacheBucket::Tails, note_name(wheel));
        let is_noted_right = noted.as_ref().map(|bytes| *bytes == true_tail.encode());
        if is_noted_right != Some(true) {
            self.add_tail(wheel, &true_tail);
        }
        if is_noted_right == Some(false) || !true_tail.suits(wheel) {
            return Err(forged_tail(wheel));
        }
        Ok(())
    }
}

pub(crate) fn forged_tail(wheel: &Package) -> Error {
    Error::new(Code::BlobMismatch, format!("{wheel} is not what its server said at the install"))
        .detail("the names or the .dist-info that came by range differ from those in the wheel")
        .hint("none of its code was served; tell the index's owner, and run `mochi install` again")
}
