//! Decides which of a package's files ship in its archive.
//!
//! A file is left out if a built-in pattern, `.mochiignore` or the manifest's `exclude` matches it, if the manifest has
//! an `include` that does not match it, or if its name suggests a secret. The manifest itself always ships.

use std::path::Path;

use ignore::gitignore::{Gitignore, GitignoreBuilder};

use super::manifest::{MANIFEST, PackageInfo};
use crate::basics::text;
use crate::error::{Error, Result};

pub(crate) const IGNORE_FILE: &str = ".mochiignore";

/// Patterns that are left out whatever the package says.
///
/// A git package is pinned by the hash of the files that ship, so a new pattern here would change locked trees. Any new
/// pattern must apply to `publish` alone.
const ALWAYS_IGNORED: &[&str] = &[
    ".git",
    ".hg",
    ".svn",
    ".jj",
    ".bzr",
    ".mochi",
    "/.integrity",
    "/.mochiignore",
    "/mochi.lock",
    "/mochi-profiles",
    "node_modules",
    ".DS_Store",
];
/// Patterns for files that often hold credentials. They match in upper or lower case.
const SECRETS: &[&str] = &[
    ".env*",
    "*.pem",
    "*.key",
    "*.p12",
    "*.pfx",
    "*.jks",
    "*.keystore",
    "*.ppk",
    "id_rsa*",
    "id_dsa*",
    "id_ecdsa*",
    "id_ed25519*",
    ".ssh",
    ".aws",
    ".gnupg",
    ".netrc",
    ".npmrc",
    ".pypirc",
    ".git-credentials",
];

/// The compiled patterns of one package.
pub(crate) struct Selection {
    always_ignored: Gitignore,
    secrets: Gitignore,
    ignored: Gitignore,
    included: Gitignore,
}

/// What becomes of a file when its package is packed.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Disposition {
    Ships,
    Ignored,
    /// The file is left out because it may hold a secret.
    Secret,
}

impl Selection {
    /// Compiles the patterns of the package in `folder`, and reads its `.mochiignore` if it has one.
    pub(crate) fn for_folder(folder: &Path, package: &PackageInfo) -> Result<Self> {
        Self::new(package, &text::read(&folder.join(IGNORE_FILE), text::MAX_MANIFEST)?.unwrap_or_default())
    }

    /// Compiles a package's patterns, given the text of its `.mochiignore`. All patterns are read as in `.gitignore`.
    pub(crate) fn new(package: &PackageInfo, ignore_file: &str) -> Result<Self> {
        fn matcher<'a>(patterns: impl IntoIterator<Item = &'a str>, ignores_case: bool) -> Result<Gitignore> {
            let bad = |error: ignore::Error| {
                Error::other(error.to_string()).hint(format!("correct it in {IGNORE_FILE}, `include` or `exclude`"))
            };
            let mut builder = GitignoreBuilder::new("");
            builder.case_insensitive(ignores_case).map_err(bad)?;
            for pattern in patterns {
                builder.add_line(None, pattern).map_err(bad)?;
            }
            builder.build().map_err(bad)
        }
        Ok(Self {
            always_ignored: matcher(ALWAYS_IGNORED.iter().copied(), false)?,
            secrets: matcher(SECRETS.iter().copied(), true)?,
            ignored: matcher(ignore_file.lines().chain(package.exclude.iter().map(String::as_str)), false)?,
            included: matcher(package.include.iter().map(String::as_str), false)?,
        })
    }

    /// Decides on a path, relative to the package's folder. For a folder, `Ships` means that something in it might
    /// ship.
    pub(crate) fn disposition(&self, path: &str, is_folder: bool) -> Disposition {
        let matches = |patterns: &Gitignore| patterns.matched_path_or_any_parents(path, is_folder).is_ignore();
        let is_left_out = matches(&self.always_ignored)
            || matches(&self.ignored)
            || (!is_folder && !self.included.is_empty() && !matches(&self.included));
        match path {
            MANIFEST => Disposition::Ships,
            _ if is_left_out => Disposition::Ignored,
            _ if matches(&self.secrets) => Disposition::Secret,
            _ => Disposition::Ships,
        }
    }
}
