//! Writes an archive's files straight into their tree.
//!
//! Commands do this, since they have no reader to answer meanwhile and so need no spool. The tree is written aside and
//! renamed into place. A package of many files is written by several threads.

use std::collections::{HashSet, VecDeque};
use std::io::{self, Write};
use std::ops::Range;
use std::sync::Arc;
use std::thread::JoinHandle;
use std::time::SystemTime;

use super::checks::check_listing;
use super::ingest::{Received, unpack_file};
use super::unpack::{FileHeader, Sink};
use super::{Contents, Record, Store};
use crate::basics::digest::Digest;
use crate::basics::parallel::{self, MANY_FILES};
use crate::error::Result;
use crate::plan::Package;
use crate::platform::{self, Dir};

/// An archive with too many entries must be refused long before it has made them all.
const MOST_ENTRIES: usize = 100_000;
/// In a package of many files, helper threads write the small ones in batches. A batch is full at this many files.
const BATCH_FILES: usize = 500;
/// A batch is also full at this many bytes. A larger file is not batched.
const BATCH_BYTES: usize = 512 << 10;
/// More helper threads than this would only wait for each other's folders.
const MOST_HELPERS: usize = 4;

impl Store {
    /// Whether a package may skip the spool. No name from an archive may touch the disk before its hash is checked,
    /// which rules out the digests that only the files can match. A store with a cap needs the spool too, since that
    /// keeps serving a package that has been evicted.
    pub(crate) fn can_extract_directly(&self, package: &Package) -> bool {
        matches!(package.digest, Digest::Integrity(_) | Digest::Mochi { .. }) && !self.is_capped()
    }

    /// Writes the tree of an archive that has matched its lock. `on_many_files` is called when helper threads come into
    /// use.
    pub(super) fn extract(
        &self,
        package: &Package,
        Received { blob, hashes, .. }: &Received,
        on_many_files: &mut dyn FnMut(),
    ) -> Result<Contents> {
        let _span = tracing::debug_span!("fetch.extract").entered();
        let aside = self.temp()?;
        let mut extractor = Extractor::new(Dir::create(&aside.0)?, package.digest.key().mtime(), on_many_files);
        let (listing, _) = unpack_file(package, &blob.0, &mut extractor)?;
        extractor.finish()?;
        check_listing(package, &listing)?;
        let record = Record { hashes: hashes.clone(), listing: Arc::new(listing) };
        let contents = Contents::extracted(package, record, self.tree_path(&package.digest));
        contents.write_marker(&aside.0)?;
        platform::move_into_place(&aside.0, &contents.tree)?;
        Ok(contents)
    }
}

/// The sink that makes each entry of an archive in the tree.
struct Extractor<'a> {
    tree: Arc<TreeWriter>,
    /// The folders that have been made.
    folders: HashSet<String>,
    file_count: usize,
    /// The files that wait for the next helper thread.
    batch: Batch,
    helpers: VecDeque<JoinHandle<Result<()>>>,
    on_many_files: &'a mut dyn FnMut(),
}

/// Makes files below the top of a tree. The extractor and its helper threads share it.
struct TreeWriter {
    dir: Dir,
    mtime: SystemTime,
}

/// Small files, held in memory for one thread to write.
#[derive(Default)]
struct Batch {
    bytes: Vec<u8>,
    files: Vec<BatchedFile>,
}

struct BatchedFile {
    path: String,
    executable: bool,
    /// The file's part of the batch's bytes.
    span: Range<usize>,
}

impl TreeWriter {
    fn write_file<T>(&self, path: &str, executable: bool, fill: impl FnOnce(&mut dyn Write) -> Result<T>) -> Result<T> {
        let mut file = self.dir.create_file(path, executable)?;
        let filled = fill(&mut file)?;
        file.set_modified(self.mtime)?;
        Ok(filled)
    }

    fn write_batch(&self, Batch { bytes, mut files }: Batch) -> Result<()> {
        // Two threads in one folder wait for each other, and archives hop between folders.
        files.sort_by_key(|file| file.path.rfind('/'));
        for BatchedFile { path, executable, span } in files {
            self.write_file(&path, executable, |to| Ok(to.write_all(&bytes[span])?))?;
        }
        Ok(())
    }
}

impl<'a> Extractor<'a> {
    fn new(dir: Dir, mtime: SystemTime, on_many_files: &'a mut dyn FnMut()) -> Self {
        Self {
            tree: Arc::new(TreeWriter { dir, mtime }),
            folders: HashSet::new(),
            file_count: 0,
            batch: Batch::default(),
            helpers: VecDeque::new(),
            on_many_files,
        }
    }

    /// Makes the folders above `path`. Fails if the archive has too many entries already.
    fn make_way_for(&mut self, path: &str) -> io::Result<()> {
        if self.file_count + self.folders.len() >= MOST_ENTRIES {
            return Err(io::Error::other("it has very many entries"));
        }
        if let Some((parent, _)) = path.rsplit_once('/') {
            self.folder(parent)?;
        }
        Ok(())
    }

    /// Gives the current batch to a new helper thread, once few enough others are running.
    fn hand_over(&mut self) -> Result<()> {
        self.join_helpers(parallel::cores().min(MOST_HELPERS) - 1)?;
        let tree = self.tree.clone();
        let batch = std::mem::take(&mut self.batch);
        self.helpers.push_back(std::thread::Builder::new().spawn(move || tree.write_batch(batch))?);
        Ok(())
    }

    /// Waits for the oldest helper threads until at most `most_left` remain.
    fn join_helpers(&mut self, most_left: usize) -> Result<()> {
        while self.helpers.len() > most_left
            && let Some(helper) = self.helpers.pop_front()
        {
            helper.join().map_err(|_| io::Error::other("a bug stopped a thread"))??;
        }
        Ok(())
    }

    /// Writes the last batch on this thread, and waits for all helpers.
    fn finish(mut self) -> Result<()> {
        self.tree.write_batch(std::mem::take(&mut self.batch))?;
        self.join_helpers(0)
    }
}

/// A tree that is given up can be removed only once nothing writes to it.
impl Drop for Extractor<'_> {
    fn drop(&mut self) {
        for helper in self.helpers.drain(..) {
            let _ = helper.join();
        }
    }
}

impl Sink for Extractor<'_> {
    fn folder(&mut self, path: &str) -> io::Result<()> {
        if !self.folders.contains(path) {
            self.make_way_for(path)?;
            self.tree.dir.create_folder(path)?;
            self.folders.insert(path.into());
        }
        Ok(())
    }

    fn file<T>(&mut self, file: FileHeader<'_>, fill: impl FnOnce(&mut dyn Write) -> Result<T>) -> Result<T> {
        self.make_way_for(file.path)?;
        self.file_count += 1;
        if self.file_count == MANY_FILES {
            (self.on_many_files)();
        }
        if self.file_count < MANY_FILES || file.size > BATCH_BYTES as u64 {
            return self.tree.write_file(file.path, file.executable, fill);
        }
        let Batch { bytes, files } = &mut self.batch;
        let start = bytes.len();
        let filled = fill(bytes)?;
        files.push(BatchedFile { path: file.path.into(), executable: file.executable, span: start..bytes.len() });
        if files.len() >= BATCH_FILES || bytes.len() >= BATCH_BYTES {
            self.hand_over()?;
        }
        Ok(filled)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::basics::digest::Integrity;
    use crate::basics::home::Home;
    use crate::plan::Source;
    use crate::store::{Destination, TreeCheck, Unpacking};

    fn archive(files: impl IntoIterator<Item = (String, Vec<u8>)>) -> (Package, Vec<u8>) {
        let mut tar = tar::Builder::new(Vec::new());
        for (path, bytes) in files {
            let mut header = tar::Header::new_gnu();
            header.set_size(bytes.len() as u64);
            header.set_mode(if bytes.len() % 7 == 0 { 0o755 } else { 0o644 });
            tar.append_data(&mut header, format!("package/{path}"), &bytes[..]).unwrap();
        }
        let bytes = tar.into_inner().unwrap();
        let package = Package {
            name: "p".parse().unwrap(),
            version: "1.0.0".parse().unwrap(),
            digest: Digest::Integrity(Integrity::of(&bytes[..]).unwrap()),
            format: crate::plan::ArchiveFormat::PackageTar,
            listing: None,
            size: None,
            source: Source::Unknown,
        };
        (package, bytes)
    }

    fn many_files() -> impl Iterator<Item = (String, Vec<u8>)> {
        let size = |at: usize| if at.is_multiple_of(1100) { BATCH_BYTES + 1 } else { at % 90 };
        (0..MANY_FILES + 3 * BATCH_FILES + 7).map(move |at| (format!("d{}/e/{at}", at % 3), vec![at as u8; size(at)]))
    }

    /// Stores the archive, and returns whether it went by way of a spool. Either way, every file must hash as a spool's
    /// listing says.
    fn takes_a_spool(store: &Store, (package, bytes): &(Package, Vec<u8>)) -> bool {
        let received = store.receive(package, "the test", &bytes[..], Unpacking::Later).unwrap();
        let contents = store.admit(package, received, Destination::Tree { on_many_files: &mut || () }).unwrap();
        let is_spooled = contents.is_spooled();
        store.write_tree(&contents, &|| true).unwrap();
        let stored = store.contents(package).unwrap().unwrap();
        stored.check_tree(TreeCheck::Hash).unwrap();
        let (listing, _) = unpack_file(package, &store.blob(package).unwrap(), &mut io::sink()).unwrap();
        assert_eq!(stored.listing().hash(), listing.hash());
        assert_eq!(std::fs::read(store.blob(package).unwrap()).unwrap(), *bytes);
        is_spooled
    }

    #[test]
    fn a_tree_is_written_without_a_spool_and_mended_with_one() {
        let home = tempfile::tempdir().unwrap();
        let archive = archive(many_files());
        let store = Store::new(&Home(home.path().into()));
        assert!(!takes_a_spool(&store, &archive));
        std::fs::write(store.tree_path(&archive.0.digest).join("d1/e/1"), "x").unwrap();
        assert!(takes_a_spool(&store, &archive));
    }

    #[test]
    fn two_entries_for_one_path_are_left_to_a_spool() {
        let home = tempfile::tempdir().unwrap();
        let store = Store::new(&Home(home.path().into()));
        let file = |path: &str| (path.to_owned(), path.as_bytes().to_vec());
        for paths in [["a", "a"], ["a", "a/b"], ["a/b", "a"]] {
            assert!(takes_a_spool(&store, &archive(paths.map(file))), "{paths:?}");
        }
        // This duplicate is in a batch, so a helper thread is the one to meet it.
        let mut files = Vec::from_iter(many_files());
        files.insert(MANY_FILES + 9, file("d1/e/1"));
        assert!(takes_a_spool(&store, &archive(files)));
    }
}
