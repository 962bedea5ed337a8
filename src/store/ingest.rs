//! Takes an archive in: hashed, checked and spooled as it arrives, and published only when all of
//! that has passed.

use std::io::{self, BufWriter, Read, Write};
use std::sync::Arc;

use bytesize::ByteSize;

use super::contents::Spool;
use super::listing::Listing;
use super::unpack::unpack;
use super::{Contents, Record, Rules, Store, Temp};
use crate::basics::digest::{Digest, Hasher, Hashes, Mismatch};
use crate::basics::disk::{self, IfFound};
use crate::error::{Code, Error, Result};
use crate::plan::Package;

pub(crate) const MAX_BLOB: u64 = 2 << 30;

/// An archive that has matched its lock, and is not in the store yet.
pub(crate) struct Received {
    pub(super) blob: Temp,
    pub(super) hashes: Hashes,
    origin: String,
}

fn create(file: &Temp, buffer: usize) -> io::Result<BufWriter<fs_err::File>> {
    Ok(BufWriter::with_capacity(buffer, fs_err::File::create(&file.0)?))
}

impl Store {
    /// Stores the archive that `source` yields. `origin` names the source in errors.
    pub(crate) fn ingest(&self, package: &Package, origin: &str, source: impl Read) -> Result<Contents> {
        let blob = self.temp()?;
        let mut copy = create(&blob, 64 << 10)?;
        let (record, spool) = self.examine(package, origin, source, &mut copy)?;
        copy.flush()?;
        drop(copy);
        self.admit(package, origin, &blob, record, spool)
    }

    /// The quick half of `ingest`: it only hashes. `spool` or `extract` does the rest.
    pub(crate) fn receive(&self, package: &Package, origin: &str, source: impl Read) -> Result<Received> {
        let _span = tracing::debug_span!("fetch.dual_hash", package = %package.name).entered();
        let blob = self.temp()?;
        let mut copy = create(&blob, 64 << 10)?;
        let hashes = Tee::new(package, source, &mut copy).finish(package, origin)?;
        copy.flush()?;
        Ok(Received { blob, hashes, origin: origin.into() })
    }

    pub(crate) fn spool(&self, package: &Package, Received { blob, hashes, origin }: Received) -> Result<Contents> {
        let (listing, spool) = fill_spool(package, fs_err::File::open(&blob.0)?, self.temp()?)?;
        self.admit(package, &origin, &blob, Record { hashes, listing }, spool)
    }

    fn admit(&self, package: &Package, origin: &str, blob: &Temp, record: Record, spool: Spool) -> Result<Contents> {
        check_zip(package, &blob.0, &record.listing, origin)?;
        crate::platform::move_into_place(&blob.0, &self.blob_path(record.hashes.blake3))?;
        self.publish(package, record, spool)
    }

    /// Unpacks the stored archive again. `None` if it is absent, or damaged and now removed.
    pub(crate) fn reopen(&self, package: &Package) -> Result<Option<Contents>> {
        let Some(path) = self.blob(package) else { return Ok(None) };
        let Some(file) = fs_err::File::open(&path).if_found()? else { return Ok(None) };
        let examined = self.examine(package, "the store", file, &mut io::sink());
        let check = |found: (Record, Spool)| check_zip(package, &path, &found.0.listing, "the store").map(|()| found);
        match examined.and_then(check) {
            Ok((record, spool)) => self.publish(package, record, spool).map(Some),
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

    fn examine(
        &self,
        package: &Package,
        origin: &str,
        source: impl Read,
        copy: &mut impl Write,
    ) -> Result<(Record, Spool)> {
        let _span = tracing::debug_span!("fetch.dual_hash", package = %package.name).entered();
        let mut tee = Tee::new(package, source, copy);
        let spooled = fill_spool(package, &mut tee, self.temp()?);
        // A wrong hash explains any other fault.
        let hashes = tee.finish(package, origin)?;
        spooled.map(|(listing, spool)| (Record { hashes, listing }, spool))
    }

    fn publish(&self, package: &Package, record: Record, spool: Spool) -> Result<Contents> {
        let key = package.digest.key();
        let contents = Contents::new(package, record, self.tree_path(&package.digest), Some(spool));
        self.write_record(&contents)?;
        self.make_room(Some(key), contents.footprint());
        Ok(contents)
    }
}

fn fill_spool(package: &Package, archive: impl Read, path: Temp) -> Result<(Arc<Listing>, Spool)> {
    let mut spool = create(&path, 128 << 10)?;
    let unpacked = unpack(archive, Rules::of(package.format), &mut spool);
    let (listing, offsets) = unpacked.and_then(|it| Ok(spool.flush().map(|()| it)?)).map_err(|error| {
        let is_refusal = [Code::BlobUnsafe, Code::BlobEntryTooBig, Code::BlobTooBig].iter().any(|&code| error.is(code));
        let error = error.context(format!("{package} cannot be unpacked"));
        if is_refusal { error.hint("nothing was stored; use another version, or tell its publisher") } else { error }
    })?;
    check_listing(package, &listing)?;
    Ok((Arc::new(listing), Spool::new(path, offsets)))
}

pub(super) fn hashes_to_its_name(blob: &std::path::Path) -> bool {
    let mut hasher = blake3::Hasher::new();
    let is_read = fs_err::File::open(blob).and_then(|file| hasher.update_reader(file).map(drop)).is_ok();
    is_read && blob.ends_with(hasher.finalize().to_hex().as_str())
}

pub(super) fn check_hashes(package: &Package, hashes: &Hashes, origin: &str) -> Result<()> {
    package.digest.check(hashes).map_err(|mismatch| refusal(package, &mismatch, origin))
}

fn check_zip(package: &Package, archive: &std::path::Path, listing: &Listing, origin: &str) -> Result<()> {
    let Digest::Repacked(expected) = package.digest else { return Ok(()) };
    let actual = super::zip::checksum(archive, package.name.as_str(), expected.is_compressed, listing)?;
    if actual == Some(expected) {
        return Ok(());
    }
    let actual = actual.map_or("files that Yarn would not have".into(), |it| it.to_string());
    Err(refusal(package, &Mismatch { which: "checksum", expected: expected.to_string(), actual }, origin))
}

fn refusal(package: &Package, mismatch: &Mismatch, origin: &str) -> Error {
    Error::new(Code::BlobMismatch, format!("{package} does not match its locked {}", mismatch.which))
        .detail(format_args!("expected {}", mismatch.expected))
        .detail(format_args!("received {} from {origin}", mismatch.actual))
        .hint("nothing was stored; check the lock's history, or try another mirror with `--registry`")
}

pub(super) fn check_listing(package: &Package, listing: &Listing) -> Result<()> {
    match package.listing {
        Some(pinned) if pinned != listing.hash() => {
            Err(Error::new(Code::BlobMismatch, format!("the files of {package} do not match its locked listing"))
                .detail(format_args!("expected {pinned}"))
                .detail(format_args!("received {} from the archive", listing.hash()))
                .hint("nothing was stored; `tree` in mochi.lock or `tl` in the registry's index is wrong"))
        }
        _ => Ok(()),
    }
}

/// Hashes and copies what is read through it. It keeps its own failure, which the decompressor
/// would otherwise report as a corrupt archive.
struct Tee<R, W> {
    source: R,
    copy: W,
    hasher: Hasher,
    failure: Option<Error>,
}

impl<R: Read, W: Write> Tee<R, W> {
    fn new(package: &Package, source: R, copy: W) -> Self {
        Self { source, copy, hasher: Hasher::for_digest(&package.digest), failure: None }
    }

    /// Reads what is left, since the hash covers what follows the tar, and checks it all against the lock.
    fn finish(mut self, package: &Package, origin: &str) -> Result<Hashes> {
        let _ = io::copy(&mut self, &mut io::sink());
        if let Some(failure) = self.failure {
            return Err(failure.context(format!("could not store {package}")));
        }
        let hashes = self.hasher.finish();
        check_hashes(package, &hashes, origin).map(|()| hashes)
    }

    fn pass(&mut self, buffer: &mut [u8]) -> Result<usize> {
        let length = self.source.read(buffer)?;
        self.hasher.update(&buffer[..length]);
        if self.hasher.size() > MAX_BLOB {
            return Err(Error::new(Code::BlobTooBig, format!("its archive is larger than {}", ByteSize(MAX_BLOB))));
        }
        self.copy.write_all(&buffer[..length])?;
        Ok(length)
    }
}

impl<R: Read, W: Write> Read for Tee<R, W> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        if self.failure.is_none() {
            match self.pass(buffer) {
                Ok(length) => return Ok(length),
                Err(error) => self.failure = Some(error),
            }
        }
        Err(io::ErrorKind::Other.into())
    }
}
