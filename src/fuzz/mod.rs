//! Entry points for `cargo fuzz`. They exist only in its builds, and are no interface.

use crate::basics::wire::with_checksum;
use crate::eager::cache::StatusCache;
use crate::fetch::pack::format::{decode_index, encode_index};
use crate::fs::control::{self, MountSpec, Request};
pub use crate::node::fuzz::*;
use crate::store::Rules;
use crate::store::listing::{FileInfo, Listing, ListingBuilder};
use crate::store::pieces::{OPENING, PIECE, Table};

fn walk(listing: &Listing) {
    for id in listing.ids() {
        let path = listing.path(id);
        assert_eq!(listing.find(&path), Some(id));
        assert!(!path.starts_with('/') && path.split('/').all(|name| name != ".."));
    }
}

pub fn listing(bytes: &[u8]) {
    Listing::parse(bytes.to_vec()).inspect(walk);
}

/// The checksum is added here, since no fuzzer would find it.
pub fn pack(bytes: &[u8]) {
    let index = with_checksum([b"mochipi1", bytes].concat());
    if let Some(packs) = decode_index(&index) {
        assert_eq!(encode_index(&packs), index);
        assert!(packs.iter().all(|pack| pack.spans().all(|(_, span)| span.end <= pack.size())));
    }
}

/// The first eight bytes are a file's size, and the rest a table for it, less its frame and checksum.
pub fn pieces(bytes: &[u8]) {
    let Some((size, table)) = bytes.split_first_chunk() else { return };
    let (size, hash) = (u64::from_le_bytes(*size), crate::basics::digest::Blake3([0; 32]));
    let (info, mut builder) =
        (FileInfo { size, executable: false, crlf_shebang: false, hash }, ListingBuilder::default());
    builder.add("file", Some((info, 0)));
    let (listing, table) = (builder.finish().0, with_checksum([b"mochipc1", table].concat()));
    let head = [OPENING, &(table.len() as u32).to_le_bytes(), &table].concat();
    let Some(table) = Table::parse(&head, &listing) else { return };
    assert_eq!(table.frames[0].span.start, head.len() as u64);
    for (id, info) in listing.files() {
        assert!(table.locate(id, &info, 0..size.div_ceil(PIECE)).end <= table.frames.len() as u64 * PIECE);
    }
}

pub fn status_cache(bytes: &[u8]) {
    if let Some(cache) = StatusCache::decode(&with_checksum([b"mochisc\0\x01\0\0\0", bytes].concat())) {
        assert_eq!(StatusCache::decode(&cache.encode()), Some(cache));
    }
}

pub fn control(bytes: &[u8]) {
    let _ = control::receive::<Request>(bytes);
    if let Some(MountSpec { plan, settings }) = MountSpec::parse(bytes) {
        let _ = (plan.mounts().is_ok(), plan.fingerprint(), settings.profile.select(&plan));
    }
}

pub fn unpack(bytes: &[u8]) {
    for rules in [Rules::TarOfFiles, Rules::VerbatimPackageTar, Rules::PackageTar { ignore_files: Default::default() }]
    {
        let mut spool = Vec::new();
        let Ok((listing, offsets)) = crate::store::unpack::unpack(bytes, rules, &mut spool) else { continue };
        walk(&Listing::parse(listing.as_bytes().to_vec()).expect("what is unpacked must be readable again"));
        for (id, info) in listing.files() {
            assert_eq!(
                crate::basics::digest::Blake3::of(&spool[offsets[id.0 as usize] as usize..][..info.size as usize]),
                info.hash
            );
        }
    }
}
