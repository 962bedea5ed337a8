//! What the small binary formats share: a magic string, little-endian fields, and a BLAKE3 of it all at the end.

use crate::basics::digest::Blake3;

/// Appends the BLAKE3 of the bytes to them.
pub(crate) fn with_checksum(mut bytes: Vec<u8>) -> Vec<u8> {
    bytes.extend(Blake3::of(&bytes).0);
    bytes
}

/// The fields that have not been read yet. Each read takes one from the front, and returns `None` if too little is
/// left.
pub(crate) struct Input<'a>(&'a [u8]);

impl<'a> Input<'a> {
    /// Starts to read what lies between the magic string and the checksum. Returns `None` unless both are right.
    pub(crate) fn checked(bytes: &'a [u8], magic: &[u8]) -> Option<Self> {
        let (body, sum) = bytes.split_last_chunk()?;
        let fields = body.strip_prefix(magic)?;
        (Blake3::of(body).0 == *sum).then_some(Self(fields))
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

    /// Reads a u16 length, and then that many bytes of UTF-8.
    pub(crate) fn text(&mut self) -> Option<&'a str> {
        let length = u16::from_le_bytes(self.array()?);
        std::str::from_utf8(self.0.split_off(..usize::from(length))?).ok()
    }
}
