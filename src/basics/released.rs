//! Spellings that released files and registries have, and that name Node's tools.
//!
//! They are part of stored formats and must never change. They stand here so that the layers which use them need not
//! name an ecosystem.

/// The folder, in a store and in a shared cache, of the packages that are known by an integrity or a zip's checksum.
pub(crate) const FOREIGN_PACKAGES: &str = "npm-v1";
/// The folder, inside a shared cache's [`FOREIGN_PACKAGES`], of the archives that are known by a zip's checksum.
pub(crate) const REPACKED_ARCHIVES: &str = "yarn";

/// The BLAKE3 context in which a store's key is derived from an integrity.
pub(crate) const INTEGRITY_KEY_CONTEXT: &str = "mochi npm key v1";
/// The BLAKE3 context in which a store's key is derived from a zip's checksum.
pub(crate) const REPACKED_KEY_CONTEXT: &str = "mochi yarn key v1";

/// The name that a `.gitignore` has in the stored tree of a package tar.
pub(crate) const RENAMED_GITIGNORE: &str = ".npmignore";

/// The folder that a plan or a journal means by `"hides_bundle": true`.
pub(crate) const BUNDLE_FOLDER: &str = "node_modules";
