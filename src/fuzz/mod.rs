//! The entry points for `cargo fuzz`. They exist only in its builds, and are no interface.
//!
//! Each feeds arbitrary input to one parser, and panics if what was accepted breaks a promise of that parser. The entry
//! points for an ecosystem's own parsers are in its folder, and are exported from here.

use crate::basics::digest::Blake3;
use crate::basics::wire::with_checksum;
use crate::eager::cache::StatusCache;
use crate::fetch::pack::format::{decode_index, encode_index};
use crate::fs::control::{self, MountSpec, Request};
pub use crate::node::fuzz::*;
pub use crate::python::fuzz::*;
use crate::store::Rules;
use crate::store::listing::{FileInfo, Listing, ListingBuilder};
use crate::store::pieces::{OPENING, PIECE, Table};
use crate::store::wheel::{Excerpt, Reading, preview_of};

/// Asserts that each entry is found by its own path, and that no path leads out of the package.
fn check_paths(listing: &Listing) {
    for id in listing.ids() {
        let path = listing.path(id);
        assert_eq!(listing.find(&path), Some(id));
        assert!(!path.starts_with('/') && path.split('/').all(|name| name != ".."));
    }
}

pub fn listing(bytes: &[u8]) {
    if let Some(listing) = Listing::parse(bytes.to_vec()) {
        check_paths(&listing);
    }
}

/// Decodes an index of packs. The magic string and the checksum are added here, since no fuzzer would find them.
pub fn pack(bytes: &[u8]) {
    let index = with_checksum([b"mochipi1", bytes].concat());
    if let Some(packs) = decode_index(&index) {
        assert_eq!(encode_index(&packs), index);
        assert!(packs.iter().all(|pack| pack.spans().all(|(_, span)| span.end <= pack.size())));
    }
}

/// Parses a table of pieces. The first eight bytes are a file's size, and the rest is a table for that file, less its
/// frame and checksum.
pub fn pieces(bytes: &[u8]) {
    let Some((size, table)) = bytes.split_first_chunk() else { return };
    let size = u64::from_le_bytes(*size);
    let info = FileInfo { size, executable: false, crlf_shebang: false, hash: Blake3([0; 32]) };
    let mut builder = ListingBuilder::default();
    builder.add("file", Some((info, 0)));
    let listing = builder.finish().0;
    let table = with_checksum([b"mochipc1", table].concat());
    let head = [OPENING, &(table.len() as u32).to_le_bytes(), &table].concat();
    let Some(table) = Table::parse(&head, &listing) else { return };
    assert_eq!(table.frames[0].span.start, head.len() as u64);
    for (id, info) in listing.files() {
        assert!(table.locate(id, &info, 0..size.div_ceil(PIECE)).end <= table.frames.len() as u64 * PIECE);
    }
}

/// Asserts that a status cache which decodes is the same after it is encoded and decoded again.
pub fn status_cache(bytes: &[u8]) {
    if let Some(cache) = StatusCache::decode(&with_checksum([b"mochisc\0\x01\0\0\0", bytes].concat())) {
        assert_eq!(StatusCache::decode(&cache.encode()), Some(cache));
    }
}

/// Parses the bytes as a request to the daemon and as a mount's spec, neither of which may panic.
pub fn control(bytes: &[u8]) {
    let _ = control::receive::<Request>(bytes);
    if let Some(MountSpec { plan, settings }) = MountSpec::parse(bytes) {
        let _ = (plan.mounts().is_ok(), plan.fingerprint(), settings.profile.select(&plan));
    }
}

/// Unpacks an archive by each set of rules, and asserts that the listing describes what was written.
pub fn unpack(bytes: &[u8]) {
    for rules in [Rules::TarOfFiles, Rules::VerbatimPackageTar, Rules::PackageTar { ignore_files: Default::default() }]
    {
        let mut spool = Vec::new();
        let Ok((listing, offsets)) = crate::store::unpack::unpack(bytes, rules, &mut spool) else { continue };
        check_paths(&Listing::parse(listing.as_bytes().to_vec()).expect("what is unpacked must be readable again"));
        for (id, info) in listing.files() {
            let start = offsets[id.0 as usize] as usize;
            assert_eq!(Blake3::of(&spool[start..][..info.size as usize]), info.hash);
        }
    }
}

/// Reads a wheel's tail by ranges and unpacks the wheel, and asserts that the tail describes what was unpacked.
pub fn wheel(bytes: &[u8]) {
    let mut excerpt = Excerpt::new(bytes.len() as u64);
    let tail = loop {
        match excerpt.read() {
            Ok(Reading::Done(tail)) => break tail,
            Ok(Reading::Lacks(ranges)) => {
                for range in ranges {
                    excerpt.add(range.start, bytes[range.start as usize..range.end as usize].to_vec());
                }
            }
            Err(_) => return,
        }
    };
    check_paths(&tail.preview);
    if let Ok((listing, _)) = crate::store::wheel::unpack(bytes, bytes.len() as u64, &mut std::io::sink()) {
        assert_eq!(preview_of(&listing).hash(), tail.preview.hash());
    }
}
