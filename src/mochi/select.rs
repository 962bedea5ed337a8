//! Which of a package's files ship.

use std::path::Path;

use ignore::gitignore::{Gitignore, GitignoreBuilder};

use super::manifest::{MANIFEST, PackageInfo};
use crate::basics::text;
use crate::error::{Error, Result};

pub(crate) const IGNORE_FILE: &str = ".mochiignore";

/// Left out whatever the package says. Git packages are pinned by the files that pass, so a new
/// pattern here would change locked trees: it must apply to `publish` alone.
const NEVER: &[&str] = &[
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

pub(crate) struct Selection {
    never: Gitignore,
    secrets: Gitignore,
    ignored: Gitignore,
    included: Gitignore,
}

#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Fate {
    Ships,
    Ignored,
    Secret,
}

impl Selection {
    pub(crate) fn for_folder(folder: &Path, package: &PackageInfo) -> Result<Self> {
        Self::new(package, &text::read(&folder.join(IGNORE_FILE), text::MAX_MANIFEST)?.unwrap_or_default())
    }

    /// All patterns are read as in `.gitignore`.
    pub(crate) fn new(package: &PackageInfo, ignore_file: &str) -> Result<Self> {
        fn matcher<'a>(patterns: impl IntoIterator<Item = &'a str>, any_case: bool) -> Result<Gitignore> {
            let bad = |error: ignore::Error| {
                Error::other(error.to_string()).hint(format!("correct it in {IGNORE_FILE}, `include` or `exclude`"))
            };
            let mut builder = GitignoreBuilder::new("");
            builder.case_insensitive(any_case).map_err(bad)?;
            for pattern in patterns {
                builder.add_line(None, pattern).map_err(bad)?;
            }
            builder.build().map_err(bad)
        }
        Ok(Self {
            never: matcher(NEVER.iter().copied(), false)?,
            secrets: matcher(SECRETS.iter().copied(), true)?,
            ignored: matcher(ignore_file.lines().chain(package.exclude.iter().map(String::as_str)), false)?,
            included: matcher(package.include.iter().map(String::as_str), false)?,
        })
    }

    /// For a folder, `Ships` means that something in it might.
    pub(crate) fn fate(&self, path: &str, is_folder: bool) -> Fate {
        let matches = |patterns: &Gitignore| patterns.matched_path_or_any_parents(path, is_folder).is_ignore();
        let is_left_out = matches(&self.never)
            || matches(&self.ignored)
            || (!is_folder && !self.included.is_empty() && !matches(&self.included));
        match path {
            MANIFEST => Fate::Ships,
            _ if is_left_out => Fate::Ignored,
            _ if matches(&self.secrets) => Fate::Secret,
            _ => Fate::Ships,
        }
    }
}
