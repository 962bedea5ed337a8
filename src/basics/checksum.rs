//! The checksum that a lock may have in place of the archive's hash.
//!
//! It is the SHA-512 of a zip that the package manager makes of the archive, so checking it means making the same zip.

use std::fmt;
use std::str::FromStr;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) struct Checksum {
    /// Whether the files in the zip are deflated.
    pub(crate) is_compressed: bool,
    pub(crate) hash: [u8; 64],
}

impl Checksum {
    /// Parses a checksum. `key` is the lock's name for how the zip was made. Returns `None` for a way that cannot be
    /// repeated, since its compressed bytes vary with the build of zlib.
    pub(crate) fn new(key: &str, hex: &str) -> Result<Option<Self>, &'static str> {
        let mut hash = [0; 64];
        hex::decode_to_slice(hex, &mut hash).map_err(|_| "a checksum is 128 hex digits")?;
        Ok(matches!(key, "8c0" | "10c0" | "10").then_some(Self { is_compressed: key == "10", hash }))
    }
}

impl fmt::Display for Checksum {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "10{}/{}", if self.is_compressed { "" } else { "c0" }, hex::encode(self.hash))
    }
}

impl FromStr for Checksum {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let (key, hex) = text.split_once('/').unwrap_or_default();
        Self::new(key, hex)?.ok_or("the checksum is of a zip that mochi cannot rebuild")
    }
}

super::serde_text::serde_as_text!(Checksum);
