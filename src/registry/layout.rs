//! Says where things are in a registry or a shared cache. Every path is relative to its top.

use crate::basics::digest::{Blake3, Digest};
use crate::basics::name::Name;
use crate::basics::released::{FOREIGN_PACKAGES, REPACKED_ARCHIVES};

pub(crate) const BLOBS: &str = "blobs";
const GIT_BLOBS: &str = "git-v1";
const PACKS: &str = "packs-v1";

/// The path of a package's index file: two folders from the first letters of its name, then its scope or `-`, then the
/// name.
pub(crate) fn index(name: &Name) -> String {
    let (scope, base) = name.parts();
    let (first, second) = match base.len() {
        1 => (base, "-"),
        2 | 3 => (&base[..2], &base[..2]),
        _ => (&base[..2], &base[2..4]),
    };
    format!("{first}/{second}/{}/{base}", scope.unwrap_or("-"))
}

/// The path of a Mochi archive or of a listing.
pub(crate) fn blob(hash: Blake3) -> String {
    format!("{BLOBS}/{}", hash.sharded())
}

/// The path of an archive, by the digest that its lock has.
pub(crate) fn archive(digest: &Digest) -> String {
    match digest {
        Digest::Mochi { blake3, .. } | Digest::Derived(blake3) => blob(*blake3),
        Digest::Tree(listing) => format!("{GIT_BLOBS}/{}", listing.sharded()),
        Digest::Repacked(checksum) => {
            format!("{FOREIGN_PACKAGES}/{REPACKED_ARCHIVES}/{:02x}/{}", checksum.hash[0], hex::encode(checksum.hash))
        }
        Digest::Integrity(integrity) => {
            // An integrity that offers several hashes would be too long for a name, so its key stands in.
            let hex =
                if integrity.hashes().len() > 1 { digest.key().to_string() } else { hex::encode(&integrity.bytes) };
            format!("{FOREIGN_PACKAGES}/{}/{}/{hex}", integrity.algorithm.name(), &hex[..2])
        }
    }
}

pub(crate) fn pack(hash: Blake3) -> String {
    format!("{PACKS}/{hash}.pack")
}

/// The path of a project's pack index. The project's name is hashed, so that any name is a safe path and none is told
/// to the server.
pub(crate) fn pack_index(project: &str) -> String {
    format!("{PACKS}/{}.index", Blake3::of(project.as_bytes()))
}

/// Whether the file at `path` is named by its content, and so never changes.
pub(crate) fn is_immutable(path: &str) -> bool {
    matches!(path.split_once('/'), Some((BLOBS | FOREIGN_PACKAGES, _)))
        || (path.starts_with(PACKS) && path.ends_with(".pack"))
}

#[cfg(test)]
mod tests {
    #[test]
    fn index_paths() {
        for (name, path) in
            [("@acme/widget", "wi/dg/acme/widget"), ("csv", "cs/cs/-/csv"), ("io", "io/io/-/io"), ("q", "q/-/-/q")]
        {
            assert_eq!(super::index(&name.parse().unwrap()), path);
        }
    }
}
