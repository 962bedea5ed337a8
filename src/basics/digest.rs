//! Hashes, and the identity that a lock gives an archive.
//!
//! A [`Digest`] is what a lock expects, and the store's [`Key`] for the package follows from it. A [`Hasher`] computes
//! the [`Hashes`] that an archive really has, and [`Digest::check`] compares the two.

use std::fmt;
use std::str::FromStr;
use std::sync::LazyLock;
use std::time::{Duration, SystemTime, UNIX_EPOCH};

use base64::Engine as _;
use base64::engine::general_purpose::{STANDARD, STANDARD_NO_PAD};
use blake3::hazmat::{ContextKey, HasherExt, hash_derive_key_context};
use serde::{Deserialize, Serialize};
use sha2::Digest as _;

use super::released::{INTEGRITY_KEY_CONTEXT, REPACKED_KEY_CONTEXT};
use super::serde_text::serde_as_text;

/// Defines a type for a hash of 32 bytes, which is printed, parsed and serialised as hex.
macro_rules! hash {
    ($(#[$doc:meta])* $name:ident) => {
        $(#[$doc])*
        #[derive(Clone, Copy, PartialEq, Eq, Hash, PartialOrd, Ord)]
        pub(crate) struct $name(pub(crate) [u8; 32]);

        impl fmt::Display for $name {
            fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
                f.write_str(&blake3::Hash::from_bytes(self.0).to_hex())
            }
        }

        impl fmt::Debug for $name {
            fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
                fmt::Display::fmt(self, f)
            }
        }

        impl FromStr for $name {
            type Err = &'static str;

            fn from_str(text: &str) -> Result<Self, Self::Err> {
                let mut bytes = [0; 32];
                hex::decode_to_slice(text, &mut bytes).map_err(|_| "a hash is 64 hex digits")?;
                Ok(Self(bytes))
            }
        }

        serde_as_text!($name);
    };
}

hash!(Blake3);
hash!(Sha256);
hash!(
    /// A package's name in the store, known from its lock alone: see [`Digest::key`].
    Key
);

impl Blake3 {
    pub(crate) fn of(bytes: &[u8]) -> Self {
        Self(blake3::hash(bytes).into())
    }

    /// Spells the hash as `<hex 1-2>/<hex 3-4>/<hex>`, which is the layout of blobs in the store and in a registry.
    pub(crate) fn sharded(&self) -> String {
        format!("{:02x}/{:02x}/{self}", self.0[0], self.0[1])
    }
}

impl From<&blake3::Hasher> for Blake3 {
    fn from(hasher: &blake3::Hasher) -> Self {
        Self(hasher.finalize().into())
    }
}

impl Sha256 {
    pub(crate) fn of(bytes: &[u8]) -> Self {
        Self(sha2::Sha256::digest(bytes).into())
    }

    pub(crate) fn of_reader(mut reader: impl std::io::Read) -> std::io::Result<Self> {
        let mut hasher = Hasher { blake3: blake3::Hasher::new(), sha256: sha2::Sha256::new(), integrity: None };
        std::io::copy(&mut reader, &mut hasher)?;
        Ok(hasher.finish().sha256)
    }
}

impl Key {
    /// The start of 1981, in seconds since 1970.
    const EARLIEST_MTIME: u64 = 347_155_200;
    /// The seconds from then to the start of 2020.
    const MTIME_SPAN: u64 = 1_230_681_600;

    /// A time that is later than the [`Self::mtime`] of any key.
    pub(crate) fn latest_mtime() -> SystemTime {
        UNIX_EPOCH + Duration::from_secs(Self::EARLIEST_MTIME + Self::MTIME_SPAN)
    }

    /// The mtime of all that the package holds: an even second from 1981 to 2020, which zip and
    /// FAT can store.
    pub(crate) fn mtime(&self) -> SystemTime {
        let number = u32::from_le_bytes([self.0[0], self.0[1], self.0[2], self.0[3]]);
        UNIX_EPOCH + Duration::from_secs(Self::EARLIEST_MTIME + u64::from(number) * 2 % Self::MTIME_SPAN)
    }
}

/// A git object's full name, in hex.
#[derive(Clone, Debug, PartialEq)]
pub(crate) struct Commit(String);

impl FromStr for Commit {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        if matches!(text.len(), 40 | 64) && text.bytes().all(|byte| byte.is_ascii_hexdigit()) {
            Ok(Self(text.to_ascii_lowercase()))
        } else {
            Err("a commit is 40 or 64 hex digits")
        }
    }
}

impl fmt::Display for Commit {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.0)
    }
}

/// A hash function that an integrity may name. The order is from the weakest to the strongest.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub(crate) enum Algorithm {
    Sha1,
    Sha256,
    Sha384,
    Sha512,
}

impl Algorithm {
    pub(crate) fn name(self) -> &'static str {
        match self {
            Self::Sha1 => "sha1",
            Self::Sha256 => "sha256",
            Self::Sha384 => "sha384",
            Self::Sha512 => "sha512",
        }
    }

    /// The length of a hash, in bytes.
    fn length(self) -> usize {
        match self {
            Self::Sha1 => 20,
            Self::Sha256 => 32,
            Self::Sha384 => 48,
            Self::Sha512 => 64,
        }
    }

    /// Returns `None` for SHA-256, which every archive is hashed with anyway.
    fn further_hasher(self) -> Option<Box<dyn sha2::digest::DynDigest + Send>> {
        match self {
            Self::Sha1 => Some(Box::new(sha1::Sha1::new())),
            Self::Sha256 => None,
            Self::Sha384 => Some(Box::new(sha2::Sha384::new())),
            Self::Sha512 => Some(Box::new(sha2::Sha512::new())),
        }
    }
}

/// The strongest hashes of a Subresource Integrity string, such as `sha512-…`. An archive has to match one of them.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub(crate) struct Integrity {
    pub(crate) algorithm: Algorithm,
    /// The hashes, sorted and laid end to end. There is nearly always just one.
    pub(crate) bytes: Box<[u8]>,
}

impl Integrity {
    pub(crate) fn hashes(&self) -> std::slice::Chunks<'_, u8> {
        self.bytes.chunks(self.algorithm.length())
    }

    pub(crate) fn from_hex(algorithm: Algorithm, hex: &str) -> Option<Self> {
        let bytes = hex::decode(hex).ok().filter(|bytes| bytes.len() == algorithm.length())?;
        Some(Self { algorithm, bytes: bytes.into() })
    }

    pub(crate) fn from_sha1(hex: &str) -> Option<Self> {
        Self::from_hex(Algorithm::Sha1, hex)
    }

    /// Computes the SHA-512 of an archive that its lock has no hash for.
    pub(crate) fn of(mut archive: impl std::io::Read) -> std::io::Result<Self> {
        let mut integrity = Self { algorithm: Algorithm::Sha512, bytes: Box::default() };
        let mut hasher = Hasher::for_digest(&Digest::Integrity(integrity.clone()));
        std::io::copy(&mut archive, &mut hasher)?;
        integrity.bytes = hasher.finish().integrity.map(|found| found.bytes).unwrap_or_default();
        Ok(integrity)
    }
}

/// Parses one word of an integrity, `algorithm-base64?options`. Returns `None` if it names no known algorithm, and
/// the algorithm without a hash if the hash is damaged.
fn parse_integrity_word(word: &str) -> Option<(Algorithm, Option<Vec<u8>>)> {
    let (name, rest) = word.split_once('-')?;
    let all = [Algorithm::Sha512, Algorithm::Sha384, Algorithm::Sha256, Algorithm::Sha1];
    let algorithm = all.into_iter().find(|algorithm| algorithm.name() == name)?;
    let encoded = rest.split('?').next()?.trim_end_matches('=');
    let hash = STANDARD_NO_PAD.decode(encoded).ok().filter(|bytes| bytes.len() == algorithm.length());
    Some((algorithm, hash))
}

impl FromStr for Integrity {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        // Nearly every integrity is one plain word, which this reads in a fraction of the time.
        if let Some((algorithm, Some(bytes))) = parse_integrity_word(text)
            && !text.contains('?')
        {
            return Ok(Self { algorithm, bytes: bytes.into() });
        }
        let mut words = Vec::from_iter(text.split_whitespace().filter_map(parse_integrity_word));
        // A damaged strong hash is an error, not a reason to settle for a weak one.
        let strongest = words.iter().map(|(algorithm, _)| *algorithm).max();
        words.sort_unstable();
        words.dedup();
        words.retain(|(algorithm, _)| Some(*algorithm) == strongest);
        let bytes: Box<[u8]> = words.into_iter().filter_map(|(_, hash)| hash).flatten().collect();
        match strongest {
            Some(algorithm) if !bytes.is_empty() => Ok(Self { algorithm, bytes }),
            _ => Err("an integrity is sha512-, sha384-, sha256- or sha1- and the hash in base64"),
        }
    }
}

impl fmt::Display for Integrity {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        for (index, hash) in self.hashes().enumerate() {
            let gap = if index == 0 { "" } else { " " };
            write!(f, "{gap}{}-{}", self.algorithm.name(), STANDARD.encode(hash))?;
        }
        Ok(())
    }
}

serde_as_text!(Integrity);

/// What a lock says that an archive hashes to.
#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub(crate) enum Digest {
    /// Two hashes of the archive's bytes, as `mochi.lock` has them.
    Mochi { blake3: Blake3, sha256: Sha256 },
    /// A hash of the archive's bytes, by an algorithm of the lock's choice.
    #[serde(rename = "npm")]
    Integrity(Integrity),
    /// A hash of a zip that a package manager makes of the archive's files. Only unpacking can check it.
    #[serde(rename = "yarn")]
    Repacked(super::checksum::Checksum),
    /// A git package, pinned by its listing, since compressed bytes vary with zstd's version.
    Tree(Blake3),
    /// The hash of a recipe. Only this machine's own result is trusted, so such a package is never fetched.
    Derived(Blake3),
}

impl Digest {
    /// The package's name in the store. Where the digest is a BLAKE3, that is the key. Any other digest has its key
    /// derived from it, in a domain that no archive's BLAKE3 can fall in.
    pub(crate) fn key(&self) -> Key {
        match self {
            Self::Mochi { blake3, .. } | Self::Tree(blake3) | Self::Derived(blake3) => Key(blake3.0),
            Self::Repacked(checksum) => Key(blake3::derive_key(REPACKED_KEY_CONTEXT, &checksum.hash)),
            Self::Integrity(integrity) => {
                static DOMAIN: LazyLock<ContextKey> = LazyLock::new(|| hash_derive_key_context(INTEGRITY_KEY_CONTEXT));
                let mut hasher = blake3::Hasher::new_from_context_key(&DOMAIN);
                hasher.update(integrity.algorithm.name().as_bytes()).update(&integrity.bytes);
                Key(hasher.finalize().into())
            }
        }
    }

    /// Compares an archive's hashes with the lock's. The store checks a `Tree` and a `Repacked` once it has unpacked them.
    pub(crate) fn check(&self, actual: &Hashes) -> Result<(), Mismatch> {
        fn same<T: PartialEq + ToString>(which: &'static str, expected: &T, actual: &T) -> Result<(), Mismatch> {
            if expected == actual {
                return Ok(());
            }
            Err(Mismatch { which, expected: expected.to_string(), actual: actual.to_string() })
        }
        match (self, &actual.integrity) {
            (Self::Mochi { blake3, sha256 }, _) => {
                same("BLAKE3", blake3, &actual.blake3)?;
                same("SHA-256", sha256, &actual.sha256)
            }
            (Self::Tree(_) | Self::Derived(_) | Self::Repacked(_), _) => Ok(()),
            (Self::Integrity(expected), Some(actual)) if expected.hashes().any(|hash| *hash == *actual.bytes) => Ok(()),
            (Self::Integrity(expected), Some(actual)) => same("integrity", expected, actual),
            (Self::Integrity(expected), None) => same("integrity", &expected.to_string(), &"no hash".to_owned()),
        }
    }
}

/// A hash of an archive that is not what the lock expects.
pub(crate) struct Mismatch {
    /// The kind of hash, as an error names it.
    pub(crate) which: &'static str,
    pub(crate) expected: String,
    pub(crate) actual: String,
}

/// What an archive really hashes to.
#[derive(Clone, Debug)]
pub(crate) struct Hashes {
    pub(crate) blake3: Blake3,
    pub(crate) sha256: Sha256,
    /// The hash by the algorithm of the lock's integrity, if the lock has one.
    pub(crate) integrity: Option<Integrity>,
    pub(crate) size: u64,
}

/// Computes every hash of an archive in one pass.
pub(crate) struct Hasher {
    blake3: blake3::Hasher,
    sha256: sha2::Sha256,
    /// The algorithm of the lock's integrity, with a hasher unless that is SHA-256.
    integrity: Option<(Algorithm, Option<Box<dyn sha2::digest::DynDigest + Send>>)>,
}

impl Hasher {
    /// Makes a hasher for BLAKE3 and SHA-256, and for the digest's own algorithm if it is an integrity.
    pub(crate) fn for_digest(digest: &Digest) -> Self {
        let integrity = match digest {
            Digest::Mochi { .. } | Digest::Tree(_) | Digest::Derived(_) | Digest::Repacked(_) => None,
            Digest::Integrity(integrity) => Some((integrity.algorithm, integrity.algorithm.further_hasher())),
        };
        Self { blake3: blake3::Hasher::new(), sha256: sha2::Sha256::new(), integrity }
    }

    pub(crate) fn update(&mut self, bytes: &[u8]) {
        self.blake3.update(bytes);
        self.sha256.update(bytes);
        if let Some((_, Some(hasher))) = &mut self.integrity {
            hasher.update(bytes);
        }
    }

    /// The number of bytes that have been hashed so far.
    pub(crate) fn size(&self) -> u64 {
        self.blake3.count()
    }

    pub(crate) fn finish(self) -> Hashes {
        let sha256 = Sha256(self.sha256.finalize().into());
        let integrity = self.integrity.map(|(algorithm, hasher)| Integrity {
            algorithm,
            bytes: hasher.map_or(sha256.0.into(), |hasher| hasher.finalize()),
        });
        Hashes { blake3: Blake3::from(&self.blake3), size: self.blake3.count(), sha256, integrity }
    }
}

impl std::io::Write for Hasher {
    fn write(&mut self, bytes: &[u8]) -> std::io::Result<usize> {
        self.update(bytes);
        Ok(bytes.len())
    }

    fn flush(&mut self) -> std::io::Result<()> {
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const SHA1_ABC: &str = "sha1-qZk+NkcGgWq6PiVxeFDCbJzQ2J0=";
    const SHA256_ABC: &str = "sha256-ungWv48Bz+pBQUDeXa4iI7ADYaOWF3qctBD/YfIAFa0=";

    #[test]
    fn the_strongest_hash_is_the_one_checked() {
        let integrity: Integrity = format!("md5-AAAA {SHA256_ABC}?x {SHA1_ABC}").parse().unwrap();
        assert_eq!(integrity.to_string(), SHA256_ABC);
        assert!(format!("sha512-short {SHA1_ABC}").parse::<Integrity>().is_err());
    }

    #[test]
    fn known_hashes_match_and_others_do_not() {
        for text in [SHA1_ABC, SHA256_ABC] {
            let digest = Digest::Integrity(text.parse().unwrap());
            for (bytes, matches) in [(b"abc", true), (b"abd", false)] {
                let mut hasher = Hasher::for_digest(&digest);
                hasher.update(bytes);
                assert_eq!(digest.check(&hasher.finish()).is_ok(), matches);
            }
        }
    }
}
