//! Packages that are made from others when they are first read, and then stored like any other.

use std::sync::Arc;

use serde::{Deserialize, Serialize};

use super::{ArchiveFormat, Package, Source, Version};
use crate::basics::digest::{Blake3, Digest};
use crate::basics::name::AnyName;

#[derive(Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub(crate) enum Recipe {
    Patched {
        base: Arc<Package>,
        patch: String,
        /// Names the patch in errors.
        file: String,
        /// If it does not apply, the result is the base.
        #[serde(default, skip_serializing_if = "std::ops::Not::not")]
        is_optional: bool,
    },
    /// A `.bin` folder, for a lock that does not name its packages' commands.
    Commands(Vec<Owner>),
}

/// A package whose commands are in a `.bin`.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct Owner {
    pub(crate) supply: Supply,
    /// Its folder, and those for `NODE_PATH`, from the `.bin`.
    pub(crate) folder: String,
    pub(crate) search: Vec<String>,
    /// It beats one that was only hoisted here.
    pub(crate) is_direct: bool,
    /// Scripts or people write to it, so what kind of program a command is cannot be known ahead.
    pub(crate) may_change: bool,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub(crate) enum Supply {
    Package(Arc<Package>),
    /// Source code, with each command and its file.
    Known {
        name: String,
        commands: Vec<(String, String)>,
    },
}

impl Recipe {
    pub(crate) fn inputs(&self) -> Vec<&Arc<Package>> {
        match self {
            Self::Patched { base, .. } => vec![base],
            Self::Commands(owners) => Vec::from_iter(owners.iter().filter_map(|owner| match &owner.supply {
                Supply::Package(package) => Some(package),
                Supply::Known { .. } => None,
            })),
        }
    }

    /// Its digest covers all that shapes the result, and not where the inputs come from. The
    /// context's number must change whenever what a recipe makes does.
    pub(crate) fn into_package(self, name: AnyName, version: Version, format: ArchiveFormat) -> Package {
        let mut hasher = blake3::Hasher::new_derive_key("mochi recipe v1");
        let mut add = |bytes: &[u8]| _ = hasher.update(&(bytes.len() as u64).to_le_bytes()).update(bytes);
        match &self {
            Self::Patched { base, patch, is_optional, .. } => {
                [if *is_optional { b"maybe" } else { b"patch" }, &base.digest.key().0[..], patch.as_bytes()]
                    .into_iter()
                    .for_each(add)
            }
            Self::Commands(owners) => {
                for Owner { supply, folder, search, is_direct, may_change } in owners {
                    add(&[u8::from(cfg!(windows)), u8::from(*is_direct), u8::from(*may_change)]);
                    add(format!("{folder}\0{}", search.join("\0")).as_bytes());
                    match supply {
                        Supply::Package(package) => add(&package.digest.key().0),
                        Supply::Known { name, commands } => {
                            add(commands
                                .iter()
                                .fold(name.clone(), |all, (command, file)| format!("{all}\0{command}\0{file}"))
                                .as_bytes());
                        }
                    }
                }
            }
        }
        let digest = Digest::Derived(Blake3::from(&hasher));
        Package { name, version, digest, format, listing: None, source: Source::Derived(self.into()) }
    }
}

impl Package {
    pub(crate) fn recipe(&self) -> Option<&Arc<Recipe>> {
        if let Source::Derived(recipe) = &self.source { Some(recipe) } else { None }
    }

    pub(crate) fn is_commands(&self) -> bool {
        self.recipe().is_some_and(|recipe| matches!(**recipe, Recipe::Commands(_)))
    }
}
