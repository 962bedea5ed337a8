//! The sink that writes an archive's files straight into their tree.
//!
//! Commands use it, since they have no reader to answer meanwhile and so need no spool. The tree is written aside and
//! renamed into place. A package of many files is written by several threads.

use std::collections::{HashSet, VecDeque};
use std::io::{self, Write};
use std::ops::Range;
use std::sync::Arc;
use std::thread::JoinHandle;
use std::time::SystemTime;

use super::checks::check_listing;
use super::unpack::{Heading, Sink, unpack};
use super::{Contents, Received, Record, Rules, Store};
use crate::basics::digest::Digest;
use crate::basics::parallel::{self, MANY_FILES};
use crate::error::Result;
use crate::plan::Package;
use crate::platform::{self, Dir};

/// An archive with too many entries must be refused long before it has made them all.
const MOST_ENTRIES: usize = 100_000;
/// In a package of many files, other threads write the small ones, so many or so much at a time.
const BATCH_FILES: usize = 500;
const BATCH_BYTES: usize = 512 << 10;
/// More would only wait for each other's folders.
const MOST_HELPERS: usize = 4;

impl Store {
    /// Whether a package may skip the spool. No name from an archive may touch the disk before its hash is checked, which
    /// rules out the digests that only the files can match. Under a cap, a spool outlasts the eviction of its package.
    pub(crate) fn can_extract_directly(&self, package: &Package) -> bool {
        matches!(package.digest, Digest::Integrity(_) | Digest::Mochi { .. }) && !self.is_capped()
    }

    /// Writes the tree of an archive that has matched its lock.
    pub(super) fn extract(
        &self,
        package: &Package,
        Received { blob, hashes, .. }: &Received,
        enlarge: &mut dyn FnMut(),
    ) -> Result<Contents> {
        let (_span, aside) = (tracing::debug_span!("fetch.extract").entered(), self.temp()?);
        let mut extractor = Extractor::new(Dir::create(&aside.0)?, package.digest.key().mtime(), enlarge);
        let (listing, _) = unpack(fs_err::File::open(&blob.0)?, Rules::of(package.format), &mut extractor)?;
        extractor.finish()?;
        check_listing(package, &listing)?;
        let record = Record { hashes: hashes.clone(), listing: Arc::new(listing) };
        let contents = Contents::extracted(package, record, self.tree_path(&package.digest));
        contents.write_marker(&aside.0)?;
        platform::move_into_place(&aside.0, &contents.tree)?;
        Ok(contents)
    }
}

struct Extractor<'a> {
    top: Arc<Top>,
    folders: HashSet<String>,
    files: usize,
    batch: Batch,
    helpers: VecDeque<JoinHandle<Result<()>>>,
    enlarge: &'a mut dyn FnMut(),
}

struct Top {
    dir: Dir,
    mtime: SystemTime,
}

#[derive(Default)]
struct Batch {
    bytes: Vec<u8>,
    /// Each one's path, whether it is executable, and its part of the bytes.
    files: Vec<(String, bool, Range<usize>)>,
}

impl Top {
    fn file<T>(&self, path: &str, executable: bool, fill: impl FnOnce(&mut dyn Write) -> Result<T>) -> Result<T> {
        let mut file = self.dir.create_file(path, executable)?;
        let filled = fill(&mut file)?;
        file.set_modified(self.mtime)?;
        Ok(filled)
    }

    fn files(&self, Batch { bytes, mut files }: Batch) -> Result<()> {
        // Two threads in one folder wait for each other, and archives hop between folders.
        files.sort_by_key(|(path, ..)| path.rfind('/'));
        let mut files = files.into_iter();
        files
            .try_for_each(|(path, executable, part)| self.file(&path, executable, |to| Ok(to.write_all(&bytes[part])?)))
    }
}

impl<'a> Extractor<'a> {
    fn new(dir: Dir, mtime: SystemTime, enlarge: &'a mut dyn FnMut()) -> Self {
        let (folders, batch, helpers) = Default::default();
        Self { top: Arc::new(Top { dir, mtime }), folders, files: 0, batch, helpers, enlarge }
    }

    fn make_way_for(&mut self, path: &str) -> io::Result<()> {
        if self.files + self.folders.len() >= MOST_ENTRIES {
            return Err(io::Error::other("it has very many entries"));
        }
        path.rsplit_once('/').map_or(Ok(()), |(parent, _)| self.folder(parent))
    }

    fn hand_over(&mut self) -> Result<()> {
        self.wait_until(parallel::cores().min(MOST_HELPERS) - 1)?;
        let (top, batch) = (self.top.clone(), std::mem::take(&mut self.batch));
        self.helpers.push_back(std::thread::Builder::new().spawn(move || top.files(batch))?);
        Ok(())
    }

    fn wait_until(&mut self, busy: usize) -> Result<()> {
        while self.helpers.len() > busy
            && let Some(helper) = self.helpers.pop_front()
        {
            helper.join().map_err(|_| io::Error::other("a bug stopped a thread"))??;
        }
        Ok(())
    }

    fn finish(mut self) -> Result<()> {
        self.top.files(std::mem::take(&mut self.batch))?;
        self.wait_until(0)
    }
}

/// A tree that is given up can be removed only once nothing writes to it.
impl Drop for Extractor<'_> {
    fn drop(&mut self) {
        self.helpers.drain(..).for_each(|helper| drop(helper.join()));
    }
}

impl Sink for Extractor<'_> {
    fn folder(&mut self, path: &str) -> io::Result<()> {
        if !self.folders.contains(path) {
            self.make_way_for(path)?;
            self.top.dir.create_folder(path)?;
            self.folders.insert(path.into());
        }
        Ok(())
    }

    fn file<T>(&mut self, file: Heading<'_>, fill: impl FnOnce(&mut dyn Write) -> Result<T>) -> Result<T> {
        self.make_way_for(file.path)?;
        self.files += 1;
        (self.files == MANY_FILES).then(&mut self.enlarge);
        if self.files < MANY_FILES || file.size > BATCH_BYTES as u64 {
            return self.top.file(file.path, file.executable, fill);
        }
        let Batch { bytes, files } = &mut self.batch;
        let (start, filled) = (bytes.len(), fill(bytes)?);
        files.push((file.path.into(), file.executable, start..bytes.len()));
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
    use crate::store::{Destination, Unpacking};

    fn archive(files: impl IntoIterator<Item = (String, Vec<u8>)>) -> (Package, Vec<u8>) {
        let mut tar = tar::Builder::new(Vec::new());
        for (path, bytes) in files {
            let mut header = tar::Header::new_gnu();
            header.set_size(bytes.len() as u64);
            header.set_mode(if bytes.len() % 7 == 0 { 0o755 } else { 0o644 });
            tar.append_data(&mut header, format!("package/{path}"), &bytes[..]).unwrap();
        }
        let bytes = tar.into_inner().unwrap();
        let (name, version) = ("p".parse().unwrap(), "1.0.0".parse().unwrap());
        let digest = Digest::Integrity(Integrity::of(&bytes[..]).unwrap());
        (
            Package {
                name,
                version,
                digest,
                format: crate::plan::ArchiveFormat::PackageTar,
                listing: None,
                source: Source::Unknown,
            },
            bytes,
        )
    }

    fn many() -> impl Iterator<Item = (String, Vec<u8>)> {
        let size = |at: usize| if at.is_multiple_of(1100) { BATCH_BYTES + 1 } else { at % 90 };
        (0..MANY_FILES + 3 * BATCH_FILES + 7).map(move |at| (format!("d{}/e/{at}", at % 3), vec![at as u8; size(at)]))
    }

    /// Returns whether it was spooled. Either way, every file must hash as a spool's listing says.
    fn extract(store: &Store, (package, bytes): &(Package, Vec<u8>)) -> bool {
        let received = store.receive(package, "the test", &bytes[..], Unpacking::Later).unwrap();
        let contents = store.admit(package, received, Destination::Tree { on_many_files: &mut || () }).unwrap();
        let is_spooled = contents.is_spooled();
        store.write_tree(&contents, &|| true).unwrap();
        let stored = store.contents(package).unwrap().unwrap();
        stored.check_tree(true).unwrap();
        let (listing, _) = unpack(&bytes[..], Rules::of(package.format), &mut io::sink()).unwrap();
        assert_eq!(stored.listing().hash(), listing.hash());
        assert_eq!(std::fs::read(store.blob(package).unwrap()).unwrap(), *bytes);
        is_spooled
    }

    #[test]
    fn a_tree_is_written_without_a_spool_and_mended_with_one() {
        let (home, archive) = (tempfile::tempdir().unwrap(), archive(many()));
        let store = Store::new(&Home(home.path().into()));
        assert!(!extract(&store, &archive));
        std::fs::write(store.tree_path(&archive.0.digest).join("d1/e/1"), "x").unwrap();
        assert!(extract(&store, &archive));
    }

    #[test]
    fn two_entries_for_one_path_are_left_to_a_spool() {
        let home = tempfile::tempdir().unwrap();
        let store = Store::new(&Home(home.path().into()));
        let file = |path: &str| (path.to_owned(), path.as_bytes().to_vec());
        for paths in [["a", "a"], ["a", "a/b"], ["a/b", "a"]] {
            assert!(extract(&store, &archive(paths.map(file))), "{paths:?}");
        }
        // Here it is a helper that finds out.
        let mut files = Vec::from_iter(many());
        files.insert(MANY_FILES + 9, file("d1/e/1"));
        assert!(extract(&store, &archive(files)));
    }
}
