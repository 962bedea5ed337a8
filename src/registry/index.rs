//! A registry's index: a file for each package, a JSON line for each version.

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

const MAX_INDEX: u64 = 32 << 20;

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct Entry {
    #[serde(rename = "v")]
    pub(crate) version: Version,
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
    #[serde(rename = "tl", default, skip_serializing_if = "Option::is_none")]
    pub(crate) listing: Option<Blake3>,
    #[serde(rename = "sz", default, skip_serializing_if = "Option::is_none")]
    pub(crate) size: Option<u64>,
}

/// The versions in an index file, lowest first.
pub(crate) fn parse(name: &Name, bytes: &[u8]) -> Result<Vec<Entry>> {
    let bad_line = |line: usize, why: &dyn std::fmt::Display| {
        Error::new(Code::IndexBadLine, format!("line {line} of the index of `{name}` cannot be read"))
            .detail(why)
            .hint("check that the address is a Mochi registry, and tell its owner if it is")
    };
    let source = text::decode(bytes.to_vec()).map_err(|line| bad_line(line, &"it is not UTF-8"))?;
    let lines = (1..).zip(source.lines()).filter(|(_, line)| !line.trim().is_empty());
    let mut entries = lines
        .map(|(number, line)| {
            Ok((number, serde_json::from_str::<Entry>(line).map_err(|error| bad_line(number, &error))?))
        })
        .collect::<Result<Vec<_>>>()?;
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
    [CACHE, PLAIN_COPIES].iter().try_for_each(|folder| disk::remove(&home.0.join(folder)))
}

/// Reads one registry's index through the local copy of it.
pub(crate) struct Index {
    pub(crate) registry: Registry,
    /// Each file here is its ETag, a newline, and its bytes.
    cache: PathBuf,
    /// The compiler reads the default registry's files from here, as they are.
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

    /// `None` if the registry has no such package.
    pub(crate) async fn versions(&self, client: &Client, name: &Name) -> Result<Option<Vec<Entry>>> {
        let path = layout::index(name);
        let stored = std::fs::read(self.cache.join(&path)).ok();
        let cached = stored.as_deref().and_then(|bytes| {
            let (etag, body) = bytes.split_at(bytes.iter().position(|&byte| byte == b'\n')?);
            // Copies are not flushed, so the first line also holds a checksum.
            let (sum, etag) = std::str::from_utf8(etag).ok()?.split_once(' ')?;
            (sum.parse() == Ok(Blake3::of(&body[1..]))).then_some((etag, &body[1..]))
        });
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
                    self.keep_plain(&path, body);
                    return parse(name, body).map(Some);
                }
                Ok(Some(Document::Fresh { bytes, etag })) => {
                    let entries =
                        parse(name, &bytes).map_err(|error| error.detail(format_args!("from {}", Redacted(source))))?;
                    let etag = etag.filter(|_| is_primary).unwrap_or_default();
                    if cached != Some((&etag, &bytes)) {
                        self.keep(&path, &etag, &bytes);
                    }
                    self.keep_plain(&path, &bytes);
                    return Ok(Some(entries));
                }
                Ok(None) if route.absence_is_final(source) => return self.check_exists().map(|()| None),
                Ok(None) => {}
                Err(fault) => route.failed(source, fault),
            }
        }
        Err(route.into_error(&format!("the index of `{name}`")))
    }

    fn check_exists(&self) -> Result<()> {
        match address::local_path(&self.registry.url) {
            Some(folder) if !folder.is_dir() => {
                Err(Error::new(Code::IndexUnreadable, format!("there is no registry at {}", folder.display()))
                    .hint("correct the path, or create one with `mochi pkg registry init`"))
            }
            _ => Ok(()),
        }
    }

    fn keep(&self, path: &str, etag: &str, bytes: &[u8]) {
        let stored = [format!("{} {etag}\n", Blake3::of(bytes)).as_bytes(), bytes].concat();
        write_copy(&self.cache.join(path), &stored);
    }

    fn keep_plain(&self, path: &str, bytes: &[u8]) {
        let copy = self.plain_copies.as_ref().map(|folder| folder.join(path));
        if let Some(copy) = copy.filter(|copy| !std::fs::read(copy).is_ok_and(|old| old == bytes)) {
            write_copy(&copy, bytes);
        }
    }
}

fn write_copy(path: &std::path::Path, bytes: &[u8]) {
    if let Err(error) = disk::replace(path, bytes, Audience::Private) {
        tracing::debug!("the index is not cached: {error}");
    }
}
