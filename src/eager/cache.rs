//! The status cache: each folder's mtime as the install left it. Adding, removing or replacing a
//! file moves its folder's mtime, so only the folders that differ need to be listed.
//!
//! ```text
//! "mochisc\0" | version u32 | plan fingerprint | filesystem u64 | packages | BLAKE3 of all before
//! package: path | signature | store stamp | folder count u32 | (path | mtime in ns u64) each
//! path: length u16 | UTF-8
//! ```
//!
//! The install sets these mtimes decades back, so none is ever too recent to trust: a change in
//! the same clock tick still shows.

use std::collections::BTreeMap;
use std::io;
use std::path::Path;
use std::time::{Duration, SystemTime, UNIX_EPOCH};

use crate::basics::digest::Blake3;
use crate::basics::disk::{self, Audience};
use crate::basics::home::ProjectDir;
use crate::basics::wire::Input;
use crate::platform;
use crate::store::Temp;

const FILE: &str = "status.bin";
const MAGIC: &[u8; 8] = b"mochisc\0";
pub(crate) const VERSION: u32 = 1;

/// A package's folders with their mtimes. Each path is relative to the package, and is empty or ends in `/`.
pub(super) type Folders = Vec<(String, SystemTime)>;

#[derive(Clone, Debug, PartialEq)]
pub(crate) struct StatusCache {
    /// The fingerprint of the plan that was installed.
    pub(crate) plan: Blake3,
    /// The identity of the project's folder, which a copy of the project does not share.
    pub(crate) filesystem: u64,
    /// The top-level packages, by their paths from the project's root.
    pub(crate) packages: BTreeMap<String, CachedPackage>,
}

/// What the status cache knows of one top-level package.
#[derive(Clone, Debug, PartialEq)]
pub(crate) struct CachedPackage {
    /// A hash of what the package, and those nested in it, were meant to be.
    pub(super) signature: Blake3,
    /// A hash that changes when the store mends the tree of one of these packages. The checkout's hardlinks then still
    /// lead to the damaged files, with no folder's mtime to show it.
    pub(super) store_stamp: Blake3,
    /// The folders as they were left. The list is emptied when `status --verify` finds a change that no mtime shows.
    pub(crate) folders: Folders,
}

impl CachedPackage {
    /// The folders of the package at `target` that are gone or have another mtime.
    pub(super) fn changed_folders<'a>(&'a self, target: &'a Path) -> impl Iterator<Item = &'a str> {
        let is_same = |prefix: &str, mtime| {
            let Ok(metadata) = std::fs::symlink_metadata(target.join(prefix.trim_end_matches('/'))) else {
                return false;
            };
            metadata.is_dir() && metadata.modified().is_ok_and(|modified| modified == mtime)
        };
        self.folders.iter().filter(move |(prefix, mtime)| !is_same(prefix, *mtime)).map(|(prefix, _)| prefix.as_str())
    }
}

impl StatusCache {
    pub(super) fn new(project: &ProjectDir, plan: Blake3) -> Self {
        Self { plan, filesystem: Self::filesystem_of(project), packages: BTreeMap::new() }
    }

    pub(super) fn filesystem_of(project: &ProjectDir) -> u64 {
        std::fs::metadata(project.root()).map_or(0, |metadata| platform::identity(&metadata))
    }

    /// Reads the project's cache. Returns `None` if the file is absent, empty, corrupt or of another version.
    pub(crate) fn load(project: &ProjectDir) -> Option<Self> {
        let cache = Self::decode(&disk::read(project.private(FILE)).ok()?);
        if cache.is_none() {
            tracing::debug!("dropping the status cache, which is damaged or another version's");
        }
        cache
    }

    pub(super) fn save(&self, project: &ProjectDir) -> io::Result<()> {
        disk::replace(&project.private(FILE), &self.encode(), Audience::Private)
    }

    /// Has the next install hash every file of the packages that hold these paths.
    pub(crate) fn distrust<T>(project: &ProjectDir, paths: &[(String, T)]) -> io::Result<()> {
        let Some(mut cache) = Self::load(project) else { return Ok(()) };
        for (path, _) in paths {
            for above in crate::plan::path::lineage(path) {
                if let Some(package) = cache.packages.get_mut(above) {
                    package.folders.clear();
                }
            }
        }
        cache.save(project)
    }

    pub(crate) fn remove(project: &ProjectDir) -> io::Result<()> {
        disk::remove(&project.private(FILE))
    }

    pub(crate) fn encode(&self) -> Vec<u8> {
        let mut bytes = [&MAGIC[..], &VERSION.to_le_bytes(), &self.plan.0, &self.filesystem.to_le_bytes()].concat();
        for (path, package) in &self.packages {
            push_text(&mut bytes, path);
            bytes.extend(package.signature.0);
            bytes.extend(package.store_stamp.0);
            bytes.extend((package.folders.len() as u32).to_le_bytes());
            for (prefix, mtime) in &package.folders {
                let nanos = mtime.duration_since(UNIX_EPOCH).unwrap_or_default().as_nanos() as u64;
                push_text(&mut bytes, prefix);
                bytes.extend(nanos.to_le_bytes());
            }
        }
        crate::basics::wire::with_checksum(bytes)
    }

    pub(crate) fn decode(bytes: &[u8]) -> Option<Self> {
        let mut input = Input::checked(bytes, MAGIC)?;
        if input.u32()? != VERSION {
            return None;
        }
        let mut cache = Self { plan: Blake3(input.array()?), filesystem: input.u64()?, packages: BTreeMap::new() };
        while !input.is_empty() {
            let path = input.text()?.to_owned();
            let signature = Blake3(input.array()?);
            let store_stamp = Blake3(input.array()?);
            let mut folders = Folders::new();
            for _ in 0..input.u32()? {
                let prefix = input.text()?.to_owned();
                let mtime = UNIX_EPOCH + Duration::from_nanos(input.u64()?);
                folders.push((prefix, mtime));
            }
            cache.packages.insert(path, CachedPackage { signature, store_stamp, folders });
        }
        Some(cache)
    }
}

fn push_text(bytes: &mut Vec<u8>, text: &str) {
    bytes.extend((text.len() as u16).to_le_bytes());
    bytes.extend(text.as_bytes());
}

/// Whether the filesystem moves a folder's mtime when its entries change, which some network and FAT filesystems do
/// not. This is tried out on a folder that is made at the path `unused`, and then removed.
pub(super) fn keeps_folder_mtimes(unused: &Path) -> bool {
    let probe = || {
        let folder = Temp(unused.to_owned());
        let past = UNIX_EPOCH + Duration::from_secs(1_000_000_000);
        fs_err::create_dir_all(&folder.0)?;
        platform::seal(&folder.0, true, past)?;
        let was_set = std::fs::metadata(&folder.0)?.modified()? == past;
        std::fs::write(folder.0.join("probe"), "")?;
        io::Result::Ok(was_set && std::fs::metadata(&folder.0)?.modified()? != past)
    };
    probe().unwrap_or(false)
}
