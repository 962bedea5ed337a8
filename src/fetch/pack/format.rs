//! This is the format of a pack and of a project's pack index. Numbers are little-endian.
//!
//! ```text
//! pack:   "mochipk1" | the members, end to end
//! index:  "mochipi1" | packs | BLAKE3 of all before it
//! a pack in the index:  BLAKE3 | kind u8 | member count u32 | (key | length u32) for each member
//! ```

use crate::basics::digest::{Blake3, Key};
use crate::basics::wire::{self, Input};
use crate::fetch::Need;

pub(super) const PACK_MAGIC: &[u8; 8] = b"mochipk1";
const INDEX_MAGIC: &[u8; 8] = b"mochipi1";
pub(super) const MAX_PACK: u64 = 64 << 20;
pub(super) const MAX_INDEX: u64 = 16 << 20;

/// What the index says of one pack.
#[derive(Clone, Debug, PartialEq)]
pub(crate) struct Pack {
    pub(super) hash: Blake3,
    /// Whether the members are listings or archives. A pack never mixes them.
    pub(super) kind: Need,
    /// Each member's name and length. The name is an archive's key, or a listing's BLAKE3.
    pub(super) members: Vec<(Key, u32)>,
}

impl Pack {
    pub(crate) fn size(&self) -> u64 {
        PACK_MAGIC.len() as u64 + self.members.iter().map(|&(_, length)| u64::from(length)).sum::<u64>()
    }

    /// Iterates over the members, each with its place in the pack.
    pub(crate) fn spans(&self) -> impl Iterator<Item = (Key, std::ops::Range<u64>)> {
        self.members.iter().scan(PACK_MAGIC.len() as u64, |end, &(key, length)| {
            let start = *end;
            *end += u64::from(length);
            Some((key, start..*end))
        })
    }
}

/// Encodes an index of `packs`, which are to be given newest first.
pub(crate) fn encode_index(packs: &[Pack]) -> Vec<u8> {
    let mut bytes = INDEX_MAGIC.to_vec();
    for pack in packs {
        bytes.extend(pack.hash.0);
        bytes.push(pack.kind as u8);
        bytes.extend((pack.members.len() as u32).to_le_bytes());
        for (key, length) in &pack.members {
            bytes.extend(key.0);
            bytes.extend(length.to_le_bytes());
        }
    }
    wire::with_checksum(bytes)
}

/// Decodes an index. Returns `None` if it is damaged, or names a pack that is too large.
pub(crate) fn decode_index(bytes: &[u8]) -> Option<Vec<Pack>> {
    let mut input = Input::checked(bytes, INDEX_MAGIC)?;
    let mut packs = Vec::new();
    while !input.is_empty() {
        let hash = Blake3(input.array()?);
        let [kind] = input.array()?;
        let kind = [Need::Listing, Need::Contents].into_iter().find(|need| *need as u8 == kind)?;
        let members = (0..input.u32()?).map(|_| Some((Key(input.array()?), input.u32()?))).collect::<Option<_>>()?;
        let pack = Pack { hash, kind, members };
        if pack.size() > MAX_PACK {
            return None;
        }
        packs.push(pack);
    }
    Some(packs)
}

#[cfg(test)]
mod tests {
    use super::*;

    fn pack(length: u32) -> Pack {
        Pack { hash: Blake3([1; 32]), kind: Need::Contents, members: vec![(Key([2; 32]), 5), (Key([3; 32]), length)] }
    }

    #[test]
    fn an_index_is_read_whole_or_not_at_all() {
        let bytes = encode_index(&[pack(7)]);
        assert_eq!(decode_index(&bytes), Some(vec![pack(7)]));
        assert_eq!(pack(7).spans().map(|(_, span)| span).collect::<Vec<_>>(), [8..13, 13..20]);
        assert!((0..bytes.len()).all(|length| decode_index(&bytes[..length]).is_none()));
    }

    #[test]
    fn a_pack_past_the_limit_is_refused() {
        assert_eq!(decode_index(&encode_index(&[pack(MAX_PACK as u32)])), None);
    }
}
