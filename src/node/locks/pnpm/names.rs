//! The folder that pnpm gives each package.

use sha2::Digest;

pub(super) const STORE: &str = "node_modules/.pnpm";

/// What pnpm 9 and earlier hash with.
pub(super) fn old_hash(bytes: &[u8]) -> String {
    data_encoding::BASE32_NOPAD.encode(&md5::Md5::digest(bytes)).to_lowercase()
}

pub(super) fn hash(bytes: &[u8]) -> String {
    hex::encode(sha2::Sha256::digest(bytes))
}

/// The name in [`STORE`] for a key of the lock. One that is long, or that a volume which ignores
/// case might confuse, is cut short and given a hash.
pub(super) fn cell(key: &str, major: u64, longest: usize) -> String {
    let is_unsafe = |c: char| "\\/:*?\"<>|".contains(c) || (c == '#' && major >= 10);
    let mut name = key.trim_start_matches('/').replace(is_unsafe, "+");
    if name.contains('(') {
        name = name.strip_suffix(')').unwrap_or(&name).replace(")(", "_").replace(['(', ')'], "_");
    }
    if name.len() <= longest && (name == name.to_lowercase() || name.starts_with("file+")) {
        return name;
    }
    let hash = if major >= 10 { hash(name.as_bytes())[..32].into() } else { old_hash(name.as_bytes()) };
    format!("{}_{hash}", &name[..name.floor_char_boundary(longest.saturating_sub(hash.len() + 1))])
}
