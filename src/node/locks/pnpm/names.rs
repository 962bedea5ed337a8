//! Names the folder that pnpm gives each package.

use sha2::Digest;

/// pnpm's virtual store, which holds the packages in the isolated layout.
pub(super) const STORE: &str = "node_modules/.pnpm";

/// The hash of pnpm 9 and earlier.
pub(super) fn md5_base32(bytes: &[u8]) -> String {
    data_encoding::BASE32_NOPAD.encode(&md5::Md5::digest(bytes)).to_lowercase()
}

/// The hash of pnpm 10 and later.
pub(super) fn sha256_hex(bytes: &[u8]) -> String {
    hex::encode(sha2::Sha256::digest(bytes))
}

/// The name of the folder in [`STORE`] for a key of the lock. A name that is long, or that a volume which ignores case
/// might confuse with another, is cut short and given a hash.
pub(super) fn store_folder(key: &str, major: u64, max_length: usize) -> String {
    let is_unsafe = |c: char| "\\/:*?\"<>|".contains(c) || (c == '#' && major >= 10);
    let mut name = key.trim_start_matches('/').replace(is_unsafe, "+");
    if name.contains('(') {
        name = name.strip_suffix(')').unwrap_or(&name).replace(")(", "_").replace(['(', ')'], "_");
    }
    if name.len() <= max_length && (name == name.to_lowercase() || name.starts_with("file+")) {
        return name;
    }
    let hash = if major >= 10 { sha256_hex(name.as_bytes())[..32].into() } else { md5_base32(name.as_bytes()) };
    format!("{}_{hash}", &name[..name.floor_char_boundary(max_length.saturating_sub(hash.len() + 1))])
}
