//! Describes the packages that are made from others when they are first read, and then stored like any other.

use std::sync::Arc;

use serde::{Deserialize, Serialize};

use super::{ArchiveFormat, Package, Source, Version};
use crate::basics::digest::{Blake3, Digest};
use crate::basics::name::AnyName;

/// How to make a package from others.
#[derive(Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub(crate) enum Recipe {
    /// The package `base`, with a patch applied.
    Patched {
        base: Arc<Package>,
        /// The text of the patch.
        patch: String,
        /// The patch's file, to name it in errors.
        file: String,
        /// Whether a patch that does not apply is passed over, which makes the result the same as the base.
        #[serde(default, skip_serializing_if = "std::ops::Not::not")]
        is_optional: bool,
    },
    /// A folder of commands, for a lock that does not name its packages' commands.
    Commands(Vec<Owner>),
    /// Files that an installer writes for the package `base`, beside those of its archive.
    Generated {
        base: Arc<Package>,
        basis: Basis,
        /// What the ecosystem's generator is to make. Only that reads it.
        parameters: String,
    },
    /// One file that the plan spells out. Unlike a [note](super::Note), it can be edited as any package can.
    Text { name: String, text: String },
}

/// How much of a package its generated files are made from.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub(crate) enum Basis {
    /// A wheel's tail, which no lock vouches for. So nothing that can be run is made from it.
    Tail,
    Archive,
}

/// A package whose commands are in a folder of commands.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct Owner {
    pub(crate) supply: Supply,
    /// The package's folder, relative to the folder of commands.
    pub(crate) folder: String,
    /// The folders that the commands add to the runtime's search path for modules, relative to the folder of commands.
    pub(crate) search: Vec<String>,
    /// Whether the package is a direct dependency. Its commands then beat those of a package that was only hoisted
    /// here.
    pub(crate) is_direct: bool,
    /// Whether scripts or people write to the package, so that it cannot be known ahead what kind of program a command
    /// is.
    pub(crate) may_change: bool,
}

/// Where the names of an owner's commands come from.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub(crate) enum Supply {
    /// The manifest in this package's archive names the commands.
    Package(Arc<Package>),
    /// The owner is source code, whose commands are known already. Each is listed with its file.
    Known { name: String, commands: Vec<(String, String)> },
}

impl Recipe {
    /// The packages that have to be fetched before the recipe can be made.
    pub(crate) fn inputs(&self) -> Vec<&Arc<Package>> {
        match self {
            Self::Patched { base, .. } | Self::Generated { base, basis: Basis::Archive, .. } => vec![base],
            Self::Generated { basis: Basis::Tail, .. } | Self::Text { .. } => Vec::new(),
            Self::Commands(owners) => Vec::from_iter(owners.iter().filter_map(|owner| match &owner.supply {
                Supply::Package(package) => Some(package),
                Supply::Known { .. } => None,
            })),
        }
    }

    /// The package that this recipe makes, with the recipe's hash for a digest.
    pub(crate) fn into_package(self, name: AnyName, version: Version, format: ArchiveFormat) -> Package {
        let digest = Digest::Derived(self.hash());
        Package { name, version, digest, format, listing: None, size: None, source: Source::Derived(self.into()) }
    }

    /// Hashes all that shapes the result, and not where the inputs come from. The number in the hash's context must
    /// change whenever what a recipe makes does.
    fn hash(&self) -> Blake3 {
        let mut hasher = blake3::Hasher::new_derive_key("mochi recipe v1");
        let mut add_field = |bytes: &[u8]| {
            hasher.update(&(bytes.len() as u64).to_le_bytes()).update(bytes);
        };
        match self {
            Self::Patched { base, patch, is_optional, .. } => {
                add_field(if *is_optional { b"maybe" } else { b"patch" });
                add_field(&base.digest.key().0);
                add_field(patch.as_bytes());
            }
            Self::Generated { base, basis, parameters } => {
                add_field(if *basis == Basis::Tail { b"tail" } else { b"archive" });
                add_field(&base.digest.key().0);
                add_field(&base.listing.map_or([0; 32], |hash| hash.0));
                add_field(parameters.as_bytes());
            }
            Self::Text { name, text } => {
                add_field(b"text");
                add_field(name.as_bytes());
                add_field(text.as_bytes());
            }
            Self::Commands(owners) => {
                for Owner { supply, folder, search, is_direct, may_change } in owners {
                    add_field(&[u8::from(cfg!(windows)), u8::from(*is_direct), u8::from(*may_change)]);
                    add_field(format!("{folder}\0{}", search.join("\0")).as_bytes());
                    match supply {
                        Supply::Package(package) => add_field(&package.digest.key().0),
                        Supply::Known { name, commands } => {
                            let mut text = name.clone();
                            for (command, file) in commands {
                                text += &format!("\0{command}\0{file}");
                            }
                            add_field(text.as_bytes());
                        }
                    }
                }
            }
        }
        Blake3::from(&hasher)
    }
}

impl Package {
    pub(crate) fn recipe(&self) -> Option<&Arc<Recipe>> {
        if let Source::Derived(recipe) = &self.source { Some(recipe) } else { None }
    }

    /// Whether the package is made with no archive, so that a look into it says nothing of what will be fetched next.
    pub(crate) fn needs_no_archive(&self) -> bool {
        self.recipe().is_some_and(|recipe| {
            matches!(**recipe, Recipe::Generated { basis: Basis::Tail, .. } | Recipe::Text { .. })
        })
    }

    /// Whether the package is a folder of commands that a recipe makes.
    pub(crate) fn is_commands(&self) -> bool {
        self.recipe().is_some_and(|recipe| matches!(**recipe, Recipe::Commands(_)))
    }
}
