//! Reads a registry's index, which has a file for each package and in it a JSON line for each version.
//!
//! Each file that is fetched is cached in the home folder. The cache saves the download when the ETag still matches,
//! and stands in for the registry under `--offline`.

use std::collections::BTreeMap;
use std::path::PathBuf;

use semver::{Version, VersionReq};
use serde::{Deserialize, Serialize};

use super::address::{self, Redacted};
use super::config::Registry;
use super::layout;
use super::net::{Client, Document, Download};
use crate::basics::digest::{Blake3, Sha256};
use crate::basics::disk::{self, Audience};
use crate::basics::home::Home;
use crate::basics::name::Name;
use crate::basics::text;
use crate::error::{Code, Error, Result};
use crate::solver::{Capability, Target};

/// The size limit of one index file.
const MAX_INDEX: u64 = 32 << 20;

/// One line of an index file, which describes one version.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct Entry {
    #[serde(rename = "v")]
    pub(crate) version: Version,
    /// When the version was published. Nothing reads it, so any JSON value is accepted.
    #[serde(rename = "r", default)]
    pub(crate) released: serde_json::Value,
    #[serde(rename = "b3")]
    pub(crate) blake3: Blake3,
    #[serde(rename = "s2")]
    pub(crate) sha256: Sha256,
    #[serde(rename = "y", default, skip_serializing_if = "std::ops::Not::not")]
    pub(crate) yanked: bool,
    #[serde(rename = "yr", default, skip_serializing_if = "Option::is_none")]
    pub(crate) yank_reason: Option<String>,
    #[serde(rename = "d", default, skip_serializing_if = "BTreeMap::is_empty")]
    pub(crate) dependencies: BTreeMap<Name, VersionReq>,
    #[serde(rename = "c", default, skip_serializing_if = "Vec::is_empty")]
    pub(crate) capabilities: Vec<Capability>,
    #[serde(rename = "t", default, skip_serializing_if = "Vec::is_empty")]
    pub(crate) targets: Vec<Target>,
    #[serde(rename = "mp", default, skip_serializing_if = "Option::is_none")]
    pub(crate) compiler: Option<VersionReq>,
    #[serde(rename = "ed", default, skip_serializing_if = "Option::is_none")]
    pub(crate) edition: Option<String>,
    #[serde(rename = "lk", default, skip_serializing_if = "Option::is_none")]
    pub(crate) license: Option<String>,
    /// The hash of the package's listing, if the registry has one.
    #[serde(rename = "tl", default, skip_serializing_if = "Option::is_none")]
    pub(crate) listing: Option<Blake3>,
    /// The size of the archive.
    #[serde(rename = "sz", default, skip_serializing_if = "Option::is_none")]
    pub(crate) size: Option<u64>,
}

/// Parses an index file into its versions, lowest first. A version may be listed twice only with the same BLAKE3.
pub(crate) fn parse(name: &Name, bytes: &[u8]) -> Result<Vec<Entry>> {
    let bad_line = |line: usize, why: &dyn std::fmt::Display| {
        Error::new(Code::IndexBadLine, format!("line {line} of the index of `{name}` cannot be read"))
            .detail(why)
            .hint("check that the address is a Mochi registry, and tell its owner if it is")
    };
    let source = text::decode(bytes.to_vec()).map_err(|line| bad_line(line, &"it is not UTF-8"))?;
    let mut entries = Vec::new();
    for (number, line) in (1..).zip(source.lines()).filter(|(_, line)| !line.trim().is_empty()) {
        let entry: Entry = serde_json::from_str(line).map_err(|error| bad_line(number, &error))?;
        entries.push((number, entry));
    }
    // If a version is listed twice, a yanked line sorts first and is the one that is kept.
    entries.sort_by(|(_, a), (_, b)| a.version.cmp_precedence(&b.version).then(b.yanked.cmp(&a.yanked)));
    for pair in entries.windows(2) {
        let [(_, a), (line, b)] = pair else { continue };
        if a.version.cmp_precedence(&b.version).is_eq() && a.blake3 != b.blake3 {
            return Err(bad_line(*line, &format_args!("version {} is listed twice, with different hashes", b.version)));
        }
    }
    entries.dedup_by(|(_, a), (_, b)| a.version.cmp_precedence(&b.version).is_eq());
    Ok(entries.into_iter().map(|(_, entry)| entry).collect())
}

const CACHE: &str = "index-v1";
const PLAIN_COPIES: &str = "index";

/// Removes every local copy of an index file.
pub(crate) fn forget_all(home: &Home) -> std::io::Result<()> {
    for folder in [CACHE, PLAIN_COPIES] {
        disk::remove(&home.0.join(folder))?;
    }
    Ok(())
}

/// Reads one registry's index through the local copy of it.
pub(crate) struct Index {
    pub(crate) registry: Registry,
    /// The folder of this registry's cached files. Each holds a checksum, a space, the ETag, a newline, and then the
    /// index file's bytes. The checksum is needed because these files are not flushed.
    cache: PathBuf,
    /// For the default registry only, the folder where the compiler reads unchanged copies of the index files.
    plain_copies: Option<PathBuf>,
    offline: bool,
}

impl Index {
    pub(crate) fn new(home: &Home, registry: Registry, is_default: bool, offline: bool) -> Self {
        let id = Blake3::of(Redacted(&registry.url).to_string().as_bytes());
        Self {
            cache: home.0.join(CACHE).join(id.to_string()),
            plain_copies: is_default.then(|| home.0.join(PLAIN_COPIES)),
            registry,
            offline,
        }
    }

    /// Fetches a package's versions from the registry or a mirror, or reads them from the cache when offline. Returns
    /// `None` if the registry has no such package.
    pub(crate) async fn versions(&self, client: &Client, name: &Name) -> Result<Option<Vec<Entry>>> {
        let path = layout::index(name);
        let stored = std::fs::read(self.cache.join(&path)).ok();
        let cached = stored.as_deref().and_then(decode_cached);
        if self.offline {
            let hint = "run once without `--offline`";
            return match (cached, &stored) {
                (Some((_, body)), _) => parse(name, body).map(Some),
                (None, Some(_)) => {
                    Err(Error::new(Code::CorruptCache, format!("the local index of `{name}` is damaged")).hint(hint))
                }
                (None, None) => {
                    Err(Error::new(Code::NotInLocalIndex, format!("`{name}` is not in the local index")).hint(hint))
                }
            };
        }
        let sources = self.registry.index_folders();
        let mut route = client.route(&sources);
        while let Some((source, retry_policy)) = route.next() {
            // An ETag means something only to the server that gave it.
            let is_primary = *source == self.registry.url;
            let etag = cached.map(|(etag, _)| etag).filter(|etag| is_primary && !etag.is_empty());
            let document =
                Download::new(client, address::join(source, &path), retry_policy).document(etag, MAX_INDEX).await;
            if document.is_ok() {
                route.answered(source);
            }
            match document {
                Ok(Some(Document::Unchanged)) => {
                    let body = cached.map_or(&[][..], |(_, body)| body);
                    self.save_plain_copy(&path, body);
                    return parse(name, body).map(Some);
                }
                Ok(Some(Document::Fresh { bytes, etag })) => {
                    let entries =
                        parse(name, &bytes).map_err(|error| error.detail(format_args!("from {}", Redacted(source))))?;
                    let etag = if is_primary { etag.unwrap_or_default() } else { String::new() };
                    if cached != Some((&etag, &bytes)) {
                        self.save_to_cache(&path, &etag, &bytes);
                    }
                    self.save_plain_copy(&path, &bytes);
                    return Ok(Some(entries));
                }
                Ok(None) if route.absence_is_final(source) => {
                    self.check_exists()?;
                    return Ok(None);
                }
                Ok(None) => {}
                Err(fault) => route.failed(source, fault),
            }
        }
        Err(route.into_error(&format!("the index of `{name}`")))
    }

    /// Fails if the registry is a local folder that does not exist, which would otherwise look like a missing package.
    fn check_exists(&self) -> Result<()> {
        match address::local_path(&self.registry.url) {
            Some(folder) if !folder.is_dir() => {
                Err(Error::new(Code::IndexUnreadable, format!("there is no registry at {}", folder.display()))
                    .hint("correct the path, or create one with `mochi pkg registry init`"))
            }
            _ => Ok(()),
        }
    }

    fn save_to_cache(&self, path: &str, etag: &str, bytes: &[u8]) {
        let stored = [format!("{} {etag}\n", Blake3::of(bytes)).as_bytes(), bytes].concat();
        write_copy(&self.cache.join(path), &stored);
    }

    fn save_plain_copy(&self, path: &str, bytes: &[u8]) {
        let Some(folder) = &self.plain_copies else { return };
        let copy = folder.join(path);
        let is_current = std::fs::read(&copy).is_ok_and(|old| old == bytes);
        if !is_current {
            write_copy(&copy, bytes);
        }
    }
}

/// Splits a file of the cache into its ETag and the index file's bytes. Returns `None` if the file is damaged.
fn decode_cached(stored: &[u8]) -> Option<(&str, &[u8])> {
    let newline = stored.iter().position(|&byte| byte == b'\n')?;
    let (checksum, etag) = std::str::from_utf8(&stored[..newline]).ok()?.split_once(' ')?;
    let body = &stored[newline + 1..];
    (checksum.parse() == Ok(Blake3::of(body))).then_some((etag, body))
}

/// Writes a local copy of an index file. A failure is only logged, since the caller has the bytes that it needs.
fn write_copy(path: &std::path::Path, bytes: &[u8]) {
    if let Err(error) = disk::replace(path, bytes, Audience::Private) {
        tracing::debug!("the index is not cached: {error}");
    }
}
