//! A record says that an archive passed its checks: its hashes and its listing, filed under its
//! key. For npm packages it is also the map from integrity to BLAKE3.
//!
//! ```text
//! listing | blob BLAKE3 | blob SHA-256 | blob size u64 LE | checksum
//! ```
//!
//! Records are not flushed, so the checksum is what tells a torn one.

use std::sync::Arc;

use super::listing::Listing;
use crate::basics::digest::{Blake3, Hashes, Key, Sha256};

const FACTS: usize = 32 + 32 + 8;

#[derive(Clone, Debug)]
pub(crate) struct Record {
    pub(crate) hashes: Hashes,
    pub(crate) listing: Arc<Listing>,
}

fn checksum(key: Key, listing: &Listing, facts: &[u8]) -> Blake3 {
    Blake3::of(&[&key.0, &listing.hash().0, facts].concat())
}

impl Record {
    /// All that follows the listing.
    pub(super) fn tail(&self, key: Key) -> Vec<u8> {
        let Hashes { blake3, sha256, size, .. } = self.hashes;
        let facts = [&blake3.0[..], &sha256.0, &size.to_le_bytes()].concat();
        [&facts[..], &checksum(key, &self.listing, &facts).0].concat()
    }

    pub(super) fn decode(key: Key, mut bytes: Vec<u8>) -> Option<Self> {
        let tail = bytes.split_off(bytes.len().checked_sub(FACTS + 32)?);
        let listing = Listing::parse(bytes)?;
        let (facts, sum) = tail.split_at(FACTS);
        let (blake3, rest) = facts.split_first_chunk()?;
        let (sha256, size) = rest.split_first_chunk()?;
        let size = u64::from_le_bytes(size.try_into().ok()?);
        let hashes = Hashes { blake3: Blake3(*blake3), sha256: Sha256(*sha256), integrity: None, size };
        (checksum(key, &listing, facts).0 == sum).then(|| Self { hashes, listing: Arc::new(listing) })
    }
}
