//! Reads the parts of a plan as earlier releases have written them, in `.mochi` and in journals.

use serde::{Deserialize, Deserializer};

use super::{ArchiveFormat, Package, Source, Version};
use crate::basics::digest::{Blake3, Digest};
use crate::basics::name::AnyName;
use crate::basics::released::BUNDLE_FOLDER;

/// A package as it is stored. If it lacks a format, that follows from the kind of its digest.
#[derive(Deserialize)]
pub(super) struct StoredPackage {
    name: AnyName,
    version: Version,
    digest: Digest,
    format: Option<ArchiveFormat>,
    listing: Option<Blake3>,
    size: Option<u64>,
    source: Source,
}

impl From<StoredPackage> for Package {
    fn from(StoredPackage { name, version, digest, format, listing, size, source }: StoredPackage) -> Self {
        let format = format.unwrap_or(match digest {
            Digest::Mochi { .. } | Digest::Tree(_) => ArchiveFormat::TarOfFiles,
            Digest::Integrity(_) | Digest::Derived(_) => ArchiveFormat::PackageTar,
            Digest::Repacked(_) => ArchiveFormat::VerbatimPackageTar,
        });
        Self { name, version, digest, format, listing, size, source }
    }
}

/// Reads the name of a place's hidden folder, or the flag that stood for it.
pub(crate) fn hidden_folder<'de, D: Deserializer<'de>>(deserializer: D) -> Result<Option<String>, D::Error> {
    #[derive(Deserialize)]
    #[serde(untagged)]
    enum Stored {
        Flag(bool),
        Name(String),
    }
    Ok(match Stored::deserialize(deserializer)? {
        Stored::Flag(is_hidden) => is_hidden.then(|| BUNDLE_FOLDER.into()),
        Stored::Name(name) => Some(name),
    })
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::plan::Place;

    #[test]
    fn a_released_package_and_place_read_as_they_were_meant() {
        let text =
            r#"{"name":"a","version":"1.0.0","digest":{"npm":"sha1-qZk+NkcGgWq6PiVxeFDCbJzQ2J0="},"source":"git"}"#;
        let package: Package = serde_json::from_str(text).unwrap();
        assert_eq!(package.format, ArchiveFormat::PackageTar);
        let place: Place = serde_json::from_str(r#"{"path":"a","package":0,"hides_bundle":true}"#).unwrap();
        assert_eq!(place.hidden_folder.as_deref(), Some("node_modules"));
        assert_eq!(serde_json::from_str::<Place>(&serde_json::to_string(&place).unwrap()).unwrap(), place);
    }

    #[test]
    fn a_stated_format_does_not_depend_on_the_digest() {
        let digest = r#"{"npm":"sha1-qZk+NkcGgWq6PiVxeFDCbJzQ2J0="}"#;
        let text =
            format!(r#"{{"name":"a","version":"1.0","digest":{digest},"format":"tar-of-files","source":"git"}}"#);
        assert_eq!(serde_json::from_str::<Package>(&text).unwrap().format, ArchiveFormat::TarOfFiles);
    }
}
