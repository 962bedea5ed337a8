//! A record says that an archive has passed its checks. It has the archive's hashes and listing, and is filed under the
//! package's key. For a package that is locked by another hash, it is also the map from that hash to the blob's BLAKE3.
//!
//! ```text
//! listing | blob BLAKE3 | blob SHA-256 | blob size u64 LE | checksum
//! ```
//!
//! Records are not flushed, so the checksum is what tells a torn one.

use std::sync::Arc;

use super::listing::Listing;
use crate::basics::digest::{Blake3, Hashes, Key, Sha256};

/// The length of the blob's BLAKE3, SHA-256 and size together.
const HASHES_LENGTH: usize = 32 + 32 + 8;

/// The hashes and the listing of an archive that has passed its checks.
#[derive(Clone, Debug)]
pub(crate) struct Record {
    pub(crate) hashes: Hashes,
    pub(crate) listing: Arc<Listing>,
}

fn checksum(key: Key, listing: &Listing, encoded_hashes: &[u8]) -> Blake3 {
    Blake3::of(&[&key.0, &listing.hash().0, encoded_hashes].concat())
}

impl Record {
    /// Encodes all that follows the listing in the record's file.
    pub(super) fn tail(&self, key: Key) -> Vec<u8> {
        let Hashes { blake3, sha256, size, .. } = self.hashes;
        let encoded_hashes = [&blake3.0[..], &sha256.0, &size.to_le_bytes()].concat();
        [&encoded_hashes[..], &checksum(key, &self.listing, &encoded_hashes).0].concat()
    }

    /// Reads a record's file. Returns `None` if the file is damaged, or belongs to another key.
    pub(super) fn decode(key: Key, mut bytes: Vec<u8>) -> Option<Self> {
        let tail = bytes.split_off(bytes.len().checked_sub(HASHES_LENGTH + 32)?);
        let listing = Listing::parse(bytes)?;
        let (encoded_hashes, sum) = tail.split_at(HASHES_LENGTH);
        let (blake3, rest) = encoded_hashes.split_first_chunk()?;
        let (sha256, size) = rest.split_first_chunk()?;
        let size = u64::from_le_bytes(size.try_into().ok()?);
        let hashes = Hashes { blake3: Blake3(*blake3), sha256: Sha256(*sha256), integrity: None, size };
        (checksum(key, &listing, encoded_hashes).0 == sum).then(|| Self { hashes, listing: Arc::new(listing) })
    }
}
