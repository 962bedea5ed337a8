//! Compares what an archive has turned out to be with what its lock says, and words the difference.

use super::listing::Listing;
use super::wheel::{forged_tail, preview_of};
use crate::basics::digest::{Hashes, Integrity, Mismatch};
use crate::error::{Code, Error, Result};
use crate::plan::{ArchiveFormat, Package};

/// Whether the file can be read and is named by the BLAKE3 of its bytes.
pub(super) fn hashes_to_its_name(path: &std::path::Path) -> bool {
    let mut hasher = blake3::Hasher::new();
    let Ok(file) = fs_err::File::open(path) else { return false };
    if hasher.update_reader(file).is_err() {
        return false;
    }
    path.ends_with(hasher.finalize().to_hex().as_str())
}

/// Fails if an archive's hashes are not the locked ones. `origin` names the archive's source in the error.
pub(super) fn check_hashes(package: &Package, hashes: &Hashes, origin: &str) -> Result<()> {
    package.digest.check(hashes).map_err(|mismatch| mismatch_error(package, &mismatch, origin))
}

pub(super) fn mismatch_error(package: &Package, mismatch: &Mismatch, origin: &str) -> Error {
    // A hash is spelt as its lock has it, so that the user can search for it there.
    let spell = |hash: &String| match hash.parse::<Integrity>() {
        Ok(hash) if package.format == ArchiveFormat::Wheel => {
            format!("{}:{}", hash.algorithm.name(), hex::encode(&hash.bytes))
        }
        _ => hash.clone(),
    };
    Error::new(Code::BlobMismatch, format!("{package} does not match its locked {}", mismatch.which))
        .detail(format_args!("expected {}", spell(&mismatch.expected)))
        .detail(format_args!("received {} from {origin}", spell(&mismatch.actual)))
        .hint("nothing was stored; check the lock's history, or try another mirror with `--registry`")
}

/// Fails if the lock pins a listing for the package, and `listing` is another.
pub(super) fn check_listing(package: &Package, listing: &Listing) -> Result<()> {
    match package.listing {
        Some(pinned) if package.format == ArchiveFormat::Wheel => {
            if pinned == preview_of(listing).hash() {
                Ok(())
            } else {
                Err(forged_tail(package))
            }
        }
        Some(pinned) if pinned != listing.hash() => {
            Err(Error::new(Code::BlobMismatch, format!("the files of {package} do not match its locked listing"))
                .detail(format_args!("expected {pinned}"))
                .detail(format_args!("received {} from the archive", listing.hash()))
                .hint("nothing was stored; `tree` in mochi.lock or `tl` in the registry's index is wrong"))
        }
        _ => Ok(()),
    }
}
