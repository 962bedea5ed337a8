//! Changes what a registry offers: publishes a version, yanks it or restores it.

use semver::Version;

use super::address::Redacted;
use super::index::{self, Entry};
use super::{Writer, layout};
use crate::basics::name::Name;
use crate::error::{Code, Error, Result};
use crate::store::listing::Listing;

/// Uploads an archive and its listing, and then adds `entry` to the package's index file.
///
/// A version is never overwritten. Publishing the same files again leaves the index as it is, so that a job can be
/// retried, even by a release of mochi that compresses them differently.
pub(crate) async fn publish(
    writer: &Writer,
    name: &Name,
    entry: &Entry,
    archive: Vec<u8>,
    listing: &Listing,
) -> Result<()> {
    let is_new = |old: Option<&[u8]>| {
        let entries = index::parse(name, old.unwrap_or_default())?;
        match entries.iter().find(|other| other.version.cmp_precedence(&entry.version).is_eq()) {
            None => Ok(true),
            Some(other) if other.blake3 == entry.blake3 || other.listing == Some(listing.hash()) => Ok(false),
            Some(other) => Err(Error::other(format!(
                "`{name}` {} is already in {}, with other contents",
                other.version,
                Redacted(&writer.url)
            ))
            .hint("a version is never overwritten; raise `version` in mochi.toml")),
        }
    };
    let path = layout::index(name);
    // Fail before anything is uploaded if the version is there with other contents.
    is_new(writer.get(&path).await?.as_deref())?;
    // Blobs go first, so that the index never names one that is not there.
    writer.put(&layout::blob(entry.blake3), archive).await?;
    writer.put(&layout::blob(listing.hash()), listing.as_bytes().to_vec()).await?;
    let line = serde_json::to_string(entry).map_err(|error| Error::other(error.to_string()))?;
    let append = |old: Option<&[u8]>| {
        if !is_new(old)? {
            return Ok(None);
        }
        let old = crate::basics::text::decode(old.unwrap_or_default().to_vec()).unwrap_or_default();
        Ok(Some(old.lines().chain([line.as_str()]).flat_map(|line| [line, "\n"]).collect::<String>().into_bytes()))
    };
    let was_written = writer.update(&path, append).await?;
    if !was_written {
        tracing::info!("this version was there already, with the same files");
    }
    Ok(())
}

/// Yanks a version or restores it. Only that version's line of the index changes, and any unknown keys in it are kept.
pub(crate) async fn set_yanked(
    writer: &Writer,
    name: &Name,
    version: &Version,
    yanked: bool,
    reason: Option<&str>,
) -> Result<()> {
    let edit = |old: Option<&[u8]>| {
        let old = old.unwrap_or_default();
        if !index::parse(name, old)?.iter().any(|entry| entry.version == *version) {
            return Err(Error::new(
                Code::NoSuchPackage,
                format!("`{name}` {version} is not in {}", Redacted(&writer.url)),
            )
            .hint("check the name, the version and the registry"));
        }
        let mut new = String::new();
        for line in crate::basics::text::decode(old.to_vec()).unwrap_or_default().lines() {
            match serde_json::from_str::<serde_json::Map<_, _>>(line) {
                Ok(mut keys) if keys.get("v").is_some_and(|v| *v == version.to_string()) => {
                    keys.retain(|key, _| key != "y" && key != "yr");
                    if yanked {
                        keys.insert("y".to_owned(), true.into());
                    }
                    if let Some(reason) = reason {
                        keys.insert("yr".to_owned(), reason.into());
                    }
                    new += &serde_json::Value::from(keys).to_string();
                }
                _ => new += line,
            }
            new.push('\n');
        }
        Ok(Some(new.into_bytes()))
    };
    writer.update(&layout::index(name), edit).await?;
    Ok(())
}
