//! Fills the shared cache from the local store.

use futures_util::{StreamExt, TryStreamExt};

use crate::error::Result;
use crate::plan::Package;
use crate::registry::{Writer, layout};
use crate::store::{Store, max_blob};

/// Uploads the archives and listings that the cache lacks. Returns the number of archives that it has uploaded.
pub(crate) async fn push(packages: &[&Package], store: &Store, writer: &Writer, parallelism: usize) -> Result<usize> {
    let push_one = async |package: &&Package| -> Result<usize> {
        let Some(record) = store.record(package)? else { return Ok(0) };
        if let Some(hash) = package.published_listing() {
            let path = layout::blob(hash);
            let bytes = record.listing.as_bytes();
            if !writer.is_intact(&path, bytes.len() as u64, hash).await? {
                writer.put(&path, bytes.to_vec()).await?;
            }
        }
        let path = layout::archive(&package.digest);
        if writer.is_intact(&path, record.hashes.size, record.hashes.blake3).await? {
            return Ok(0);
        }
        let Some(bytes) = store.read_blob(package, max_blob(package.format))? else { return Ok(0) };
        writer.put(&path, bytes).await?;
        Ok(1)
    };
    futures_util::stream::iter(packages)
        .map(push_one)
        .buffer_unordered(parallelism)
        .try_fold(0, async |sum, uploaded| Ok(sum + uploaded))
        .await
}
