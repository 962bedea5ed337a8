//! Writes to a registry or a shared cache, which is a folder or an S3 bucket.
//!
//! Many processes may write at once. A file that is named by its content is simply put. A file that changes is updated
//! under a lock in a folder, and with a conditional write in a bucket.

use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use object_store::{ObjectStore, ObjectStoreExt, PutMode, UpdateVersion};
use url::Url;

use super::address::{self, Redacted};
use super::net::{Client, bucket};
use crate::basics::digest::Blake3;
use crate::basics::disk::{self, Audience, IfFound};
use crate::error::{Error, Result};
use crate::platform::FileLock;

/// A registry or shared cache that can be written to. Its methods take paths relative to `url`.
#[derive(Clone)]
pub(crate) struct Writer {
    pub(crate) url: Url,
    target: Target,
    timeout: Duration,
}

#[derive(Clone)]
enum Target {
    Folder(PathBuf),
    Bucket(Arc<bucket::Bucket>),
}

impl Writer {
    /// Opens a folder or a bucket for writing. Any other URL is read-only, and is refused.
    pub(crate) fn new(client: &Client, url: &Url) -> Result<Self> {
        let target = match address::local_path(url) {
            Some(folder) => Target::Folder(folder),
            None if url.scheme() == "s3" => Target::Bucket(client.bucket(url)?),
            None => {
                return Err(Error::other(format!("{} is read-only", Redacted(url)))
                    .hint("name the folder or the s3:// bucket that it is served from"));
            }
        };
        Ok(Self { url: url.clone(), target, timeout: client.timeout })
    }

    /// Opens a registry for writing. A folder must have a `blobs` folder or be empty, so that a mistyped path does not
    /// become a registry.
    pub(crate) fn of_registry(client: &Client, url: &Url) -> Result<Self> {
        let is_registry = |folder: &PathBuf| {
            folder.join(super::layout::BLOBS).is_dir()
                || std::fs::read_dir(folder).is_ok_and(|mut entries| entries.next().is_none())
        };
        match address::local_path(url).filter(|folder| !is_registry(folder)) {
            Some(folder) => Err(Error::other(format!("there is no registry in {}", folder.display()))
                .hint("check the path, or make one there with `mochi pkg registry init FOLDER`")),
            None => Self::new(client, url),
        }
    }

    /// Returns the size of the file at `path`, or `None` if the file does not exist.
    pub(crate) async fn size(&self, path: &str) -> Result<Option<u64>> {
        match &self.target {
            Target::Folder(folder) => {
                Ok(fs_err::metadata(folder.join(path)).if_found()?.map(|metadata| metadata.len()))
            }
            Target::Bucket(bucket) => match self.with_deadline(0, bucket.writes.head(&self.object(path)?)).await? {
                Ok(metadata) => Ok(Some(metadata.size)),
                // The answer to a HEAD has no body that would tell a missing file from bad credentials. If the
                // credentials are bad, the write that follows says so.
                Err(error) if bucket::is_miss(&error) || bucket::is_denial(&error) => Ok(None),
                Err(error) => Err(self.failed(&error)),
            },
        }
    }

    /// Whether the file at `path` exists with this size and hash. A bucket's file is judged by its size alone, since
    /// hashing it would take a download.
    pub(crate) async fn is_intact(&self, path: &str, size: u64, hash: Blake3) -> Result<bool> {
        if self.size(path).await? != Some(size) {
            return Ok(false);
        }
        match self.target {
            Target::Folder(_) => Ok(self.get(path).await?.is_some_and(|bytes| Blake3::of(&bytes) == hash)),
            Target::Bucket(_) => Ok(true),
        }
    }

    /// Reads the file at `path`. Returns `None` if the file does not exist.
    pub(crate) async fn get(&self, path: &str) -> Result<Option<Vec<u8>>> {
        match &self.target {
            Target::Folder(folder) => Ok(fs_err::read(folder.join(path)).if_found()?),
            Target::Bucket(bucket) => Ok(self.get_object(bucket, path).await?.map(|(bytes, _)| bytes)),
        }
    }

    /// Writes a file that is named by its content, so it does not matter who wins a race.
    pub(crate) async fn put(&self, path: &str, bytes: Vec<u8>) -> Result<()> {
        match &self.target {
            Target::Folder(folder) => {
                let path = folder.join(path);
                Ok(tokio::task::spawn_blocking(move || disk::replace(&path, &bytes, Audience::Shared)).await??)
            }
            Target::Bucket(bucket) => {
                let result =
                    self.with_deadline(bytes.len(), bucket.writes.put(&self.object(path)?, bytes.into())).await?;
                result.map(drop).map_err(|error| self.failed(&error))
            }
        }
    }

    /// Rewrites a file without losing anyone else's change. Returns whether the file was written.
    ///
    /// `edit` gets the file's bytes, if it exists, and returns the new bytes or `None` to leave the file alone. It may
    /// run more than once.
    pub(crate) async fn update(
        &self,
        path: &str,
        edit: impl Fn(Option<&[u8]>) -> Result<Option<Vec<u8>>>,
    ) -> Result<bool> {
        let bucket = match &self.target {
            Target::Folder(folder) => {
                let _lock = FileLock::acquire(&folder.join(".lock"), "another publisher")?;
                let Some(bytes) = edit(self.get(path).await?.as_deref())? else { return Ok(false) };
                disk::replace(&folder.join(path), &bytes, Audience::Shared)?;
                return Ok(true);
            }
            Target::Bucket(bucket) => bucket,
        };
        for attempt in 1..=30 {
            let (old, version) = self.get_object(bucket, path).await?.unzip();
            let Some(bytes) = edit(old.as_deref())? else { return Ok(false) };
            let mode = version.map_or(PutMode::Create, PutMode::Update);
            let object = self.object(path)?;
            match self.with_deadline(bytes.len(), bucket.writes.put_opts(&object, bytes.into(), mode.into())).await? {
                Ok(_) => return Ok(true),
                Err(object_store::Error::Precondition { .. } | object_store::Error::AlreadyExists { .. }) => {
                    tokio::time::sleep(Duration::from_millis(fastrand::u64(..attempt * 20))).await;
                }
                Err(error) => return Err(self.failed(&error)),
            }
        }
        Err(Error::other(format!("{path} in {} keeps changing", Redacted(&self.url))).hint("try again"))
    }

    /// Reads a file of a bucket, together with the version that a conditional write must name.
    async fn get_object(&self, bucket: &bucket::Bucket, path: &str) -> Result<Option<(Vec<u8>, UpdateVersion)>> {
        let object = self.object(path)?;
        let get = async {
            let result = bucket.writes.get(&object).await?;
            let version = UpdateVersion { e_tag: result.meta.e_tag.clone(), version: result.meta.version.clone() };
            Ok((result.bytes().await?.to_vec(), version))
        };
        match self.with_deadline(1 << 20, get).await? {
            Ok(found) => Ok(Some(found)),
            Err(error) if bucket::is_miss(&error) => Ok(None),
            Err(error) => Err(self.failed(&error)),
        }
    }

    /// Awaits a request that moves about `bytes` bytes. An upload reports no progress, so the deadline allows for 50
    /// kB/s on top of the timeout.
    async fn with_deadline<T>(&self, bytes: usize, request: impl Future<Output = T>) -> Result<T> {
        let limit = self.timeout + Duration::from_millis(bytes as u64 / 50);
        tokio::time::timeout(limit, request).await.map_err(|_| {
            Error::other(format!("{} did not answer in {limit:.0?}", Redacted(&self.url)))
                .hint("check the network, then try again")
        })
    }

    fn object(&self, path: &str) -> Result<object_store::path::Path> {
        bucket::path(&address::join(&self.url, path))
    }

    fn failed(&self, error: &object_store::Error) -> Error {
        Error::other(format!("could not write to {}", Redacted(&self.url))).detail(bucket::describe(error))
    }
}
