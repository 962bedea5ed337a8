//! Reads the small binary formats: little-endian numbers, and a BLAKE3 of it all at the end.

use crate::basics::digest::Blake3;

pub(crate) fn with_checksum(mut bytes: Vec<u8>) -> Vec<u8> {
    bytes.extend(Blake3::of(&bytes).0);
    bytes
}

pub(crate) struct Input<'a>(&'a [u8]);

impl<'a> Input<'a> {
    /// What lies between the magic string and the checksum, if both are right.
    pub(crate) fn checked(bytes: &'a [u8], magic: &[u8]) -> Option<Self> {
        let (body, sum) = bytes.split_last_chunk()?;
        body.strip_prefix(magic).filter(|_| Blake3::of(body).0 == *sum).map(Self)
    }

    pub(crate) fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub(crate) fn array<const N: usize>(&mut self) -> Option<[u8; N]> {
        self.0.split_off(..N)?.try_into().ok()
    }

    pub(crate) fn u32(&mut self) -> Option<u32> {
        self.array().map(u32::from_le_bytes)
    }

    pub(crate) fn u64(&mut self) -> Option<u64> {
        self.array().map(u64::from_le_bytes)
    }

    /// A u16 length, then UTF-8.
    pub(crate) fn text(&mut self) -> Option<&'a str> {
        let length = u16::from_le_bytes(self.array()?);
        std::str::from_utf8(self.0.split_off(..usize::from(length))?).ok()
    }
}
