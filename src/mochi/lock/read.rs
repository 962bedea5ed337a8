//! Reads `mochi.lock`.
//!
//! There are two parsers. Text that is laid out exactly as `write` lays it out takes a quick one, which only matches
//! literal strings. It gives up at the first surprise, and the text then goes to a full TOML parser, which also words
//! the syntax errors. The two must agree on any text that the quick one accepts.
//!
//! Every command reads the lock, and for 500 packages the quick parser takes 1.4 ms where the full one takes 7.6.

use std::collections::{BTreeMap, BTreeSet};
use std::path::Path;

use semver::Version;
use serde::Deserialize;

use super::{FORMAT, HASH_PREFIX, LOCKFILE, Lock, Locked, Source};
use crate::basics::density::Syntax;
use crate::basics::digest::{Blake3, Sha256};
use crate::basics::name::Name;
use crate::basics::serde_text::serde_as_text;
use crate::basics::text;
use crate::error::{Code, Error, Result};
use crate::solver::Capability;

serde_as_text!(Source);

const REPAIR_HINT: &str = "restore it from version control, or write a new one with `mochi pkg lock --refresh`";

impl Lock {
    /// Reads the lock of the workspace at `root`. Returns `None` if the workspace has no lock yet.
    pub(crate) fn load(root: &Path) -> Result<Option<Self>> {
        let path = root.join(LOCKFILE);
        let start = std::time::Instant::now();
        let source = text::read(&path, text::MAX_LOCK).map_err(|error| error.code(Code::LockSyntax))?;
        let lock = source.map(|source| Self::parse(&source, &path)).transpose();
        tracing::debug!("read {LOCKFILE} in {} µs", start.elapsed().as_micros());
        lock
    }

    /// Parses and checks a lock's text. `path` is used only in errors.
    pub(crate) fn parse(source: &str, path: &Path) -> Result<Self> {
        let canonical = tracing::debug_span!("lockfile.canonical_check").in_scope(|| parse_canonical(source));
        let mut lock = match canonical {
            Some(lock) => lock,
            None => parse_toml(source, path)?,
        };
        lock.packages.sort_by(|a, b| (&a.name, &a.version).cmp(&(&b.name, &b.version)));
        lock.check().map_err(|(code, message)| {
            Error::new(code, message).detail(format_args!("in {}", path.display())).hint(REPAIR_HINT)
        })?;
        Ok(lock)
    }

    /// Checks that each package has its hashes, is locked once, and depends only on packages that are locked. The
    /// packages must be sorted.
    fn check(&self) -> Result<(), (Code, String)> {
        let versions: std::collections::HashSet<_> =
            self.packages.iter().map(|package| (&package.name, &package.version)).collect();
        for (index, package) in self.packages.iter().enumerate() {
            let Locked { name, version, source, blake3, sha256, tree, dependencies, .. } = package;
            let missing = match source {
                Source::Registry(_) if blake3.is_none() => Some("blake3"),
                Source::Registry(_) if sha256.is_none() => Some("sha256"),
                Source::Git { .. } if tree.is_none() => Some("tree"),
                _ => None,
            };
            if let Some(field) = missing {
                return Err((Code::LockMissingField, format!("the locked `{name}` {version} has no `{field}`")));
            }
            if self.packages.get(index + 1).is_some_and(|next| next.name == *name && next.version == *version) {
                return Err((Code::LockSyntax, format!("`{name}` {version} is locked twice")));
            }
            if let Some((needed, at)) = dependencies.iter().find(|edge| !versions.contains(edge)) {
                return Err((
                    Code::LockMissingField,
                    format!("the locked `{name}` {version} needs `{needed}` {at}, which has no entry"),
                ));
            }
        }
        Ok(())
    }
}

/// The top level of a lock, as the TOML parser reads it.
#[derive(Deserialize)]
struct File {
    #[serde(rename = "version")]
    _format: i64,
    manifest: Option<String>,
    manifest_hash: toml::Spanned<String>,
    #[serde(default)]
    package: Vec<Table>,
    #[serde(default, rename = "capabilities-seen")]
    capabilities_seen: BTreeMap<Name, BTreeSet<Capability>>,
    platform: Option<toml::Value>,
    provenance: Option<toml::Value>,
}

/// One `[[package]]`, as the TOML parser reads it.
#[derive(Deserialize)]
struct Table {
    name: Name,
    version: Version,
    source: Source,
    reference: Option<String>,
    blake3: Option<Blake3>,
    sha256: Option<Sha256>,
    tree: Option<Blake3>,
    #[serde(default)]
    capabilities: BTreeSet<Capability>,
    #[serde(default)]
    dependencies: BTreeMap<Name, Version>,
}

/// Parses a lock in any layout that TOML allows.
fn parse_toml(source: &str, path: &Path) -> Result<Lock> {
    let error_at = |code, why: &str, offset: usize| {
        let (line, column) = text::position(source, offset);
        Error::new(code, format!("the lock cannot be read: {}", why.trim()))
            .detail(format_args!("at {}:{line}:{column}", path.display()))
            .hint(REPAIR_HINT)
    };
    let failed = |error: toml::de::Error| match text::conflict_marker(source) {
        Some(line) => Error::new(Code::LockSyntax, "the lock has merge-conflict markers")
            .detail(format_args!("at {}:{line}", path.display()))
            .hint(format!("take either side with `git checkout --theirs {LOCKFILE}`, then run `mochi pkg lock`")),
        None if error.message().starts_with("missing field") => {
            error_at(Code::LockMissingField, error.message(), error.span().map_or(0, |span| span.start))
        }
        None => error_at(Code::LockSyntax, error.message(), error.span().map_or(0, |span| span.start)),
    };
    Syntax::TOML.refuse_if_too_dense(path, source).map_err(|error| error.code(Code::LockSyntax))?;
    let document = toml::de::DeTable::parse(source).map_err(failed)?;
    // A newer format may differ in any way, so its number is looked at first.
    let format =
        document.get_ref().get("version").and_then(|value| value.get_ref().as_integer()?.as_str().parse::<i64>().ok());
    if let Some(format) = format.filter(|&format| format > FORMAT) {
        return Err(Error::new(
            Code::LockTooNew,
            format!("{} has format {format}, and this mochi reads up to {FORMAT}", path.display()),
        )
        .hint("upgrade mochi"));
    }
    let file = File::deserialize(toml::Deserializer::from(document)).map_err(failed)?;
    let hash = file.manifest_hash.get_ref().strip_prefix(HASH_PREFIX).and_then(|hex| hex.parse().ok());
    let locked = |Table { name, version, source, reference, blake3, sha256, tree, capabilities, dependencies }| {
        Locked { name, version, source, reference, blake3, sha256, tree, capabilities, dependencies }
    };
    let foreign = [("platform", file.platform), ("provenance", file.provenance)];
    Ok(Lock {
        manifest: file.manifest.unwrap_or_else(|| crate::mochi::manifest::MANIFEST.into()),
        manifest_hash: hash.ok_or_else(|| {
            error_at(
                Code::LockSyntax,
                "`manifest_hash` is not blake3-256: and 64 hex digits",
                file.manifest_hash.span().start,
            )
        })?,
        packages: file.package.into_iter().map(locked).collect(),
        capabilities_seen: file.capabilities_seen,
        // Only tables are kept. Written back, a plain value would end up inside whichever table precedes it.
        foreign: foreign
            .into_iter()
            .filter_map(|(key, value)| Some((key.to_owned(), value.filter(is_tables)?)))
            .collect(),
    })
}

/// Whether a value is a table, or a non-empty array of tables.
fn is_tables(value: &toml::Value) -> bool {
    value.is_table()
        || value.as_array().is_some_and(|array| !array.is_empty() && array.iter().all(toml::Value::is_table))
}

/// The unread rest of a lock. A method that returns `None` has not found the canonical text that it expects.
struct Cursor<'a>(&'a str);

impl<'a> Cursor<'a> {
    /// Consumes `literal` if it comes next. Returns whether it did.
    fn skip(&mut self, literal: &str) -> bool {
        let Some(rest) = self.0.strip_prefix(literal) else { return false };
        self.0 = rest;
        true
    }

    /// Consumes `opening`, a string's contents and `closing`, and returns the contents. `opening` ends with the opening
    /// quote, and `closing` starts with the closing one. A string with escapes is left to the TOML parser.
    fn string(&mut self, opening: &str, closing: &str) -> Option<&'a str> {
        let rest = self.0.strip_prefix(opening)?;
        let (text, rest) = rest.split_at(rest.find('"')?);
        let rest = rest.strip_prefix(closing)?;
        // The scan has no early exit and no branches, so that it can be vectorised.
        let has_escape_or_control =
            text.bytes().fold(false, |found, byte| found | (byte < b' ') | (byte == b'\\') | (byte == 0x7f));
        if has_escape_or_control {
            return None;
        }
        self.0 = rest;
        Some(text)
    }

    /// Consumes and parses a quoted value that ends its line.
    fn value<T: std::str::FromStr>(&mut self, opening: &str) -> Option<T> {
        self.string(opening, "\"\n")?.parse().ok()
    }

    /// Consumes a line that may be absent. Returns `Some(None)` if the next line does not start with `opening`.
    fn optional<T: std::str::FromStr>(&mut self, opening: &str) -> Option<Option<T>> {
        if self.0.starts_with(opening) { self.value(opening).map(Some) } else { Some(None) }
    }

    /// Consumes a non-empty list of strings that ends its line.
    fn capabilities(&mut self) -> Option<BTreeSet<Capability>> {
        let mut set = BTreeSet::from([Capability(self.string("[\"", "\"")?.into())]);
        while !self.skip("]\n") {
            set.insert(Capability(self.string(", \"", "\"")?.into()));
        }
        Some(set)
    }

    /// Consumes `header` and the `name = value` lines below it. The table is empty if `header` does not come next.
    fn table<T>(&mut self, header: &str, value: impl Fn(&mut Self) -> Option<T>) -> Option<BTreeMap<Name, T>> {
        let mut table = BTreeMap::new();
        if !self.skip(header) {
            return Some(table);
        }
        while !self.0.is_empty() && !self.0.starts_with('\n') {
            let name = match self.string("\"", "\" = ") {
                Some(quoted) => quoted,
                None => {
                    let (bare, rest) = self.0.split_once(' ')?;
                    // TOML requires quotes around a scoped name.
                    if bare.starts_with('@') {
                        return None;
                    }
                    self.0 = rest.strip_prefix("= ")?;
                    bare
                }
            };
            let is_duplicate = table.insert(name.parse().ok()?, value(self)?).is_some();
            if is_duplicate {
                return None;
            }
        }
        Some(table)
    }
}

/// Parses a lock that is laid out exactly as mochi writes it. Returns `None` for any other text.
fn parse_canonical(source: &str) -> Option<Lock> {
    let mut cursor = Cursor(source);
    cursor.string("version = 1\nmochi = \"", "\"\n")?;
    let manifest = cursor.value("manifest = \"")?;
    let manifest_hash = cursor.value("manifest_hash = \"blake3-256:")?;
    let mut packages = Vec::with_capacity(source.len() / 400);
    while cursor.skip("\n[[package]]\n") {
        packages.push(Locked {
            name: cursor.value("name = \"")?,
            version: cursor.value("version = \"")?,
            source: cursor.value("source = \"")?,
            reference: cursor.optional("reference = \"")?,
            blake3: cursor.optional("blake3 = \"")?,
            sha256: cursor.optional("sha256 = \"")?,
            tree: cursor.optional("tree = \"")?,
            capabilities: if cursor.skip("capabilities = ") { cursor.capabilities()? } else { BTreeSet::new() },
            dependencies: cursor.table("\n[package.dependencies]\n", |cursor| cursor.value("\""))?,
        });
    }
    let capabilities_seen = cursor.table("\n[capabilities-seen]\n", Cursor::capabilities)?;
    cursor.0.is_empty().then(|| Lock {
        manifest,
        manifest_hash,
        packages,
        capabilities_seen,
        foreign: toml::Table::new(),
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    const RELEASED: &str = include_str!("../../../fixtures/formats/v1/mochi.lock");

    #[test]
    fn both_readers_agree_and_the_writer_gives_the_same_bytes() {
        let quick = parse_canonical(RELEASED).unwrap();
        assert_eq!(quick, parse_toml(RELEASED, Path::new("mochi.lock")).unwrap());
        let without_tool =
            |text: &str| text.lines().filter(|line| !line.starts_with("mochi = ")).collect::<Vec<_>>().join("\n");
        assert_eq!(without_tool(&quick.to_string()), without_tool(RELEASED));
    }

    #[test]
    fn the_quick_reader_accepts_nothing_that_toml_reads_otherwise() {
        let mut random = fastrand::Rng::with_seed(2);
        let mut accepted = 0;
        for _ in 0..3000 {
            let mut bytes = RELEASED.as_bytes().to_vec();
            let at = random.usize(..bytes.len());
            let byte = *random.choice(b"\"\\\n =[]@#,a1.").unwrap();
            bytes.splice(at..at + random.usize(..2), random.bool().then_some(byte));
            let source = String::from_utf8(bytes).unwrap();
            if let Some(quick) = parse_canonical(&source) {
                accepted += 1;
                assert_eq!(Some(quick), parse_toml(&source, Path::new("")).ok(), "{source}");
            }
        }
        assert!(accepted > 100);
    }

    #[test]
    fn other_tools_tables_are_carried_along() {
        let source = format!("{RELEASED}\n[[platform]]\nos = \"linux\"\n\n[provenance]\nby = \"x\"\n");
        assert!(
            Lock::parse(&source, Path::new(""))
                .unwrap()
                .to_string()
                .ends_with("\n[[platform]]\nos = \"linux\"\n\n[provenance]\nby = \"x\"\n")
        );
    }
}
