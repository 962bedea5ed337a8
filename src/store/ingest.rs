//! This is the one way into the store, and it has two steps.
//!
//! [`Store::receive`] copies an archive aside and checks its hashes against the lock. [`Store::admit`] unpacks it into
//! a sink, makes the checks that need its files, and publishes the blob and the record. Nothing can be read before both
//! have succeeded. A download, a pack's member, a recipe's result and a stored blob all come this way.

use std::cell::RefCell;
use std::io::{self, BufWriter, Read, Write};
use std::path::Path;
use std::sync::Arc;

use bytesize::ByteSize;

use super::checks::{check_hashes, check_listing, hashes_to_its_name, mismatch_error};
use super::contents::Spool;
use super::listing::Listing;
use super::unpack::{BUFFER, Sink, unpack};
use super::wheel::{self, Arriving};
use super::{Contents, Record, Rules, Store, Temp};
use crate::basics::checksum::Checksum;
use crate::basics::digest::{Digest, Hasher, Hashes, Mismatch};
use crate::basics::disk::{self, IfFound};
use crate::error::{Code, Error, Result};
use crate::plan::{ArchiveFormat, Package};

/// The size of the largest tar that the store takes.
pub(crate) const MAX_BLOB: u64 = 2 << 30;

/// The size of the largest archive of this format that the store takes.
pub(crate) fn max_blob(format: ArchiveFormat) -> u64 {
    if format == ArchiveFormat::Wheel { wheel::MAX_WHEEL } else { MAX_BLOB }
}

/// An archive that has matched its lock, and is not in the store yet.
pub(crate) struct Received {
    pub(super) blob: Temp,
    pub(super) hashes: Hashes,
    /// Names the archive's source in errors.
    origin: String,
    /// The archive's files, if they were spooled while it arrived.
    spooled: Option<(Arc<Listing>, Spool)>,
}

/// When an archive's files are spooled.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Unpacking {
    /// The files are spooled in the pass that hashes the archive, so that a waiting reader has its answer just after
    /// the last byte.
    WhileReceiving,
    /// The files are unpacked when the archive is admitted. Receiving then only hashes, which is quick and takes no
    /// buffers.
    Later,
}

/// Where an archive's files go when it is admitted.
pub(crate) enum Destination<'a> {
    /// Into one file, end to end. That serves readers at once, and [`Store::write_tree`] makes the tree from it.
    Spool,
    /// Straight into the package's tree, so that each file is written once. Whatever goes wrong there is left to a
    /// spool, which can settle two entries for one path, mend a tree that exists, and name the cause of a failure.
    Tree {
        /// Called if the package turns out to have so many files that further threads will write them.
        on_many_files: &'a mut dyn FnMut(),
    },
}

/// Computes a [`Digest::Repacked`] of an archive whose files are in the listing. Returns `None` if the checksum would
/// not cover them all. An ecosystem supplies it, since only that knows how its package manager makes the zip.
pub(crate) type Repack = fn(&Package, &Path, &Listing) -> io::Result<Option<Checksum>>;

fn create_buffered(file: &Temp, buffer: usize) -> io::Result<BufWriter<fs_err::File>> {
    Ok(BufWriter::with_capacity(buffer, fs_err::File::create(&file.0)?))
}

impl Store {
    /// Takes both steps at once, for an archive that is to be read from its spool.
    pub(crate) fn ingest(&self, package: &Package, origin: &str, source: impl Read) -> Result<Contents> {
        let received = self.receive(package, origin, source, Unpacking::WhileReceiving)?;
        self.admit(package, received, Destination::Spool)
    }

    /// Copies the archive that `source` yields, and checks its hashes. `origin` names the source in errors.
    pub(crate) fn receive(
        &self,
        package: &Package,
        origin: &str,
        source: impl Read,
        unpacking: Unpacking,
    ) -> Result<Received> {
        let _span = tracing::debug_span!("fetch.dual_hash", package = %package.name).entered();
        let blob = self.temp()?;
        let mut copy = create_buffered(&blob, 64 << 10)?;
        let mut tee = Tee::new(package, source, &mut copy);
        let mut spooled = None;
        let mut assumed_end = None;
        if unpacking == Unpacking::WhileReceiving {
            if let Some(rules) = Rules::of(package.format) {
                spooled = Some(fill_spool(package, self.temp()?, |spool| unpack(&mut tee, rules, spool)));
            } else if let Some(end) = self.tail(package).ok().flatten().and_then(|tail| tail.end) {
                let file = fs_err::File::open(&blob.0)?.into_file().into();
                let wheel = Arriving { end: &end, file, download_past: RefCell::new(|offset| tee.copy_past(offset)) };
                spooled = Some(fill_spool(package, self.temp()?, |to| wheel::unpack(wheel, end.size_of_wheel(), to)));
                assumed_end = Some(end);
            }
        }
        // A wrong hash explains any fault in unpacking, so it is the one to report.
        let hashes = tee.finish(package, origin)?;
        copy.flush()?;
        if let Some(end) = assumed_end
            && !end.is_that_of(fs_err::File::open(&blob.0)?)?
        {
            spooled = None;
        }
        Ok(Received { blob, hashes, origin: origin.into(), spooled: spooled.transpose()? })
    }

    /// Unpacks an archive, unless that was done while it arrived, and publishes it.
    pub(crate) fn admit(&self, package: &Package, mut received: Received, to: Destination<'_>) -> Result<Contents> {
        if package.format == ArchiveFormat::Wheel {
            self.check_tail(package, &received.blob.0).map_err(|error| cannot_unpack(package, error))?;
        }
        let mut extracted = None;
        if let Destination::Tree { on_many_files } = to
            && self.can_extract_directly(package)
        {
            match self.extract(package, &received, on_many_files) {
                Ok(contents) => extracted = Some(contents),
                Err(error) => tracing::debug!("spooling {package}: {}", error.summary()),
            }
        }
        let contents = match extracted {
            Some(contents) => contents,
            None => self.spool(package, &mut received)?,
        };
        crate::platform::move_into_place(&received.blob.0, &self.blob_path(received.hashes.blake3))?;
        self.write_record(&contents)?;
        if self.is_capped() {
            self.make_room(Some(contents.key), contents.footprint());
        }
        Ok(contents)
    }

    /// Spools the archive's files, unless that was done while it arrived, and makes the checks that need them.
    fn spool(&self, package: &Package, received: &mut Received) -> Result<Contents> {
        let (listing, spool) = match received.spooled.take() {
            Some(spooled) => spooled,
            None => fill_spool(package, self.temp()?, |spool| unpack_file(package, &received.blob.0, spool))?,
        };
        self.check_repacked(package, received, &listing)?;
        let record = Record { hashes: received.hashes.clone(), listing };
        Ok(Contents::new(package, record, self.tree_path(&package.digest), Some(spool)))
    }

    /// Checks a package that is locked by the checksum of a zip of its files. Any other package passes.
    fn check_repacked(&self, package: &Package, received: &Received, listing: &Listing) -> Result<()> {
        let Digest::Repacked(expected) = package.digest else { return Ok(()) };
        let repack = self.repack.ok_or_else(|| Error::other(format!("nothing can check the checksum of {package}")))?;
        let actual = match repack(package, &received.blob.0, listing)? {
            Some(actual) if actual == expected => return Ok(()),
            Some(actual) => actual.to_string(),
            None => "files that the checksum does not cover".into(),
        };
        let mismatch = Mismatch { which: "checksum", expected: expected.to_string(), actual };
        Err(mismatch_error(package, &mismatch, &received.origin))
    }

    /// Ingests a package's stored archive again. Returns `None` if the archive is absent, or was damaged and has been
    /// removed.
    pub(crate) fn reopen(&self, package: &Package) -> Result<Option<Contents>> {
        let Some(path) = self.blob(package) else { return Ok(None) };
        let Some(file) = fs_err::File::open(&path).if_found()? else { return Ok(None) };
        match self.ingest(package, "the store", file) {
            Ok(contents) => Ok(Some(contents)),
            // A blob that still hashes to its name is sound: then it is the lock that is wrong.
            Err(error)
                if (error.is(Code::BlobMismatch) || error.is(Code::BlobUnsafe)) && !hashes_to_its_name(&path) =>
            {
                tracing::warn!("the stored archive of {package} is damaged; fetching it again");
                disk::remove(&path)?;
                Ok(None)
            }
            Err(error) => Err(error),
        }
    }
}

/// Unpacks the archive at `path` into `sink`. Returns its listing, and where each entry would start in a spool.
pub(super) fn unpack_file(package: &Package, path: &Path, sink: &mut impl Sink) -> Result<(Listing, Vec<u64>)> {
    let file = fs_err::File::open(path)?;
    match Rules::of(package.format) {
        Some(rules) => unpack(file, rules, sink),
        None => {
            let size = file.metadata()?.len();
            wheel::unpack(rawzip::FileReader::from(file.into_file()), size, sink)
        }
    }
}

/// Has `unpack` fill a spool at `path`, and checks the listing against the lock.
fn fill_spool(
    package: &Package,
    path: Temp,
    unpack: impl FnOnce(&mut BufWriter<fs_err::File>) -> Result<(Listing, Vec<u64>)>,
) -> Result<(Arc<Listing>, Spool)> {
    let mut spool = create_buffered(&path, 128 << 10)?;
    let unpacked = unpack(&mut spool);
    let (listing, offsets) = unpacked.map_err(|error| cannot_unpack(package, error))?;
    spool.flush().map_err(|error| cannot_unpack(package, error.into()))?;
    check_listing(package, &listing)?;
    Ok((Arc::new(listing), Spool::new(path, offsets)))
}

/// Whether an error says that the archive itself is at fault.
pub(crate) fn blames_the_archive(error: &Error) -> bool {
    [Code::BlobUnsafe, Code::BlobEntryTooBig, Code::BlobTooBig].iter().any(|&code| error.is(code))
}

/// Adds the package's name to an error from unpacking, and a hint if the archive itself is at fault.
pub(crate) fn cannot_unpack(package: &Package, error: Error) -> Error {
    let is_refusal = blames_the_archive(&error);
    let error = error.context(format!("{package} cannot be unpacked"));
    if is_refusal { error.hint("nothing was stored; use another version, or tell its publisher") } else { error }
}

/// Hashes and copies what is read through it. It keeps its own failure, which the decompressor
/// would otherwise report as a corrupt archive.
struct Tee<R, W> {
    source: R,
    copy: W,
    hasher: Hasher,
    most_bytes: u64,
    failure: Option<Error>,
}

impl<R: Read, W: Write> Tee<R, W> {
    fn new(package: &Package, source: R, copy: W) -> Self {
        Self {
            source,
            copy,
            hasher: Hasher::for_digest(&package.digest),
            most_bytes: max_blob(package.format),
            failure: None,
        }
    }

    /// Reads what is left, since the hash covers what follows the tar, and checks it all against the lock.
    fn finish(mut self, package: &Package, origin: &str) -> Result<Hashes> {
        let _ = io::copy(&mut self, &mut io::sink());
        if let Some(failure) = self.failure {
            return Err(failure.context(format!("could not store {package}")));
        }
        let hashes = self.hasher.finish();
        check_hashes(package, &hashes, origin)?;
        Ok(hashes)
    }

    /// Reads on until the copy has more than `offset` bytes, or the source has ended.
    fn copy_past(&mut self, offset: u64) -> io::Result<()> {
        if let Some(lacking) = offset.checked_sub(self.hasher.size()) {
            io::copy(&mut self.by_ref().take(lacking + BUFFER as u64), &mut io::sink())?;
        }
        self.copy.flush()
    }

    fn read_and_copy(&mut self, buffer: &mut [u8]) -> Result<usize> {
        let length = self.source.read(buffer)?;
        self.hasher.update(&buffer[..length]);
        if self.hasher.size() > self.most_bytes {
            return Err(Error::new(
                Code::BlobTooBig,
                format!("its archive is larger than {}", ByteSize(self.most_bytes)),
            ));
        }
        self.copy.write_all(&buffer[..length])?;
        Ok(length)
    }
}

impl<R: Read, W: Write> Read for Tee<R, W> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        if self.failure.is_none() {
            match self.read_and_copy(buffer) {
                Ok(length) => return Ok(length),
                Err(error) => self.failure = Some(error),
            }
        }
        Err(io::ErrorKind::Other.into())
    }
}
