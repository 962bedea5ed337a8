//! Defines an [`Entry`], which is one folder of a lock, and the [`Edge`]s that lead to its dependencies.
//!
//! An entry of `package-lock.json` and a `package.json` have much the same fields, so one reader takes both.

use std::collections::BTreeMap;

use serde::de::{Error as _, MapAccess};
use serde_json::Value;

use super::json::{self, Field, Loose, object};
use crate::basics::checksum::Checksum;
use crate::error::{Code, Error};

/// The fields that npm copies from a package's manifest into its lock.
pub(super) const DESCRIBED: [&str; 13] = [
    "dependencies",
    "peerDependencies",
    "peerDependenciesMeta",
    "optionalDependencies",
    "bundleDependencies",
    "funding",
    "engines",
    "os",
    "cpu",
    "libc",
    "license",
    "bin",
    "workspaces",
];

/// One folder of the tree: an installed package, a link, or source code such as the root or a workspace.
#[derive(Clone, Default)]
pub(super) struct Entry {
    /// The folder's path from the project's root. That of the root itself is `""`.
    pub(super) folder: String,
    /// What the lock calls the package, where that is not its folder. It is empty for source code.
    pub(super) key: String,
    /// Yarn's name for the entry, if it is source code.
    pub(super) locator: Option<String>,
    /// Tells apart the copies of one key that have other peers.
    pub(super) peers: String,
    pub(super) name: Option<String>,
    pub(super) version: Option<String>,
    pub(super) resolved: Option<String>,
    /// A copy of the archive that the project keeps, and that is read in the place of the registry's.
    pub(super) mirrored: Option<std::path::PathBuf>,
    pub(super) integrity: Option<String>,
    /// Yarn's stand-in for an integrity.
    pub(super) checksum: Option<Checksum>,
    pub(super) packing: Packing,
    /// The entry is a symbolic link to the folder in `resolved`.
    pub(super) link: bool,
    /// The lock marks the entry as a bundled dependency.
    pub(super) in_bundle: bool,
    pub(super) has_install_script: bool,
    pub(super) has_shrinkwrap: bool,
    pub(super) declared: Declared,
    /// The manifest's `bin` field, as it is written.
    pub(super) bin: Value,
    /// The package has commands, but the lock does not name them.
    pub(super) has_bin: bool,
    /// The package's patches, in the order in which they apply.
    pub(super) patches: Vec<std::sync::Arc<Patch>>,
    pub(super) demands: Requirements,
    /// For a version 1 lock, the `DESCRIBED` fields of the package's manifest, once that has been read.
    pub(super) described: Option<serde_json::Map<String, Value>>,
    /// The entry's dependencies, sorted by name.
    pub(super) edges: Vec<Edge>,
    /// For a link, the index of the entry that it leads to.
    pub(super) target: Option<usize>,
    pub(super) is_workspace: bool,
    /// The entry's manifest has no `name`.
    pub(super) is_nameless: bool,
    /// These are worked out from the edges, since the lock's own flags are not trusted.
    pub(super) flags: Flags,
    /// The package is optional, and could not be fetched or built.
    pub(super) is_lost: bool,
    /// The entry has been selected for this install.
    pub(super) is_chosen: bool,
}

/// How source code becomes a package.
#[derive(Clone, Copy, Default, PartialEq)]
pub(super) enum Packing {
    /// `npm pack` makes the archive.
    #[default]
    ByNpm,
    /// A folder is copied whole.
    Whole,
    /// Of a folder, the files that would be published are copied.
    Listed,
    /// An archive of source code is built by its `prepare` script, and then packed as for `Listed`.
    Prepared,
}

/// A diff that is applied to a package's files.
pub(super) struct Patch {
    /// The patch's path from the project's root.
    pub(super) file: String,
    pub(super) text: String,
    /// The patch is the tool's own, and is skipped where it does not apply.
    pub(super) is_builtin: bool,
}

impl Patch {
    /// Reads one of the project's patches. `package` is named in the error if the file is missing.
    pub(super) fn load(root: &std::path::Path, file: &str, package: &str) -> crate::error::Result<Self> {
        let missing = || {
            Error::new(Code::NodeLockUnreadable, format!("{file}, the patch for `{package}`, is missing"))
                .hint("restore it, or have the package unpatched")
        };
        let text = json::read_text(&root.join(file), crate::basics::text::MAX_LOCK)?.ok_or_else(missing)?;
        Ok(Self { file: file.into(), text, is_builtin: false })
    }
}

/// An entry's dependencies as they are written, until they become edges.
#[derive(Clone, Default)]
pub(super) struct Declared {
    pub(super) prod: Specs,
    dev: Specs,
    optional: Specs,
    peer: Specs,
    /// `peerDependenciesMeta`. Once there are edges, only the peers that have no range are left in it.
    peer_meta: BTreeMap<String, PeerMeta>,
    /// `acceptDependencies`: for each name, a further range that will do.
    pub(super) accepted: BTreeMap<String, Option<String>>,
    pub(super) bundled: Vec<String>,
}

/// Which sections of [`Declared`] become edges, beside the plain and the optional dependencies, which always do.
#[derive(Clone, Copy)]
pub(super) struct Sections {
    pub(super) dev: bool,
    pub(super) peer: bool,
}

/// One section of dependencies: each name with its spec, in the order in which they are written.
#[derive(Clone, Default)]
pub(super) struct Specs(pub(super) Vec<(String, String)>);

#[derive(Clone, Default)]
struct PeerMeta {
    optional: bool,
}

/// What a package requires of the machine.
#[derive(Clone, Default)]
pub(super) struct Requirements {
    pub(super) os: Vec<String>,
    pub(super) cpu: Vec<String>,
    pub(super) libc: Vec<String>,
    pub(super) engines: Engines,
}

/// The ranges of Node and npm versions that a package accepts.
#[derive(Clone, Default)]
pub(super) struct Engines {
    pub(super) node: Option<String>,
    pub(super) npm: Option<String>,
}

/// Why an entry is in the tree. Each flag says that every path from the root to the entry has an edge of that kind.
#[derive(Clone, Copy, Default, PartialEq)]
pub(super) struct Flags {
    pub(super) dev: bool,
    pub(super) optional: bool,
    /// Every path has a dev edge or an optional one.
    pub(super) dev_optional: bool,
    pub(super) peer: bool,
    /// No path leads to the entry, except through an optional peer.
    pub(super) extraneous: bool,
}

/// One dependency of an entry.
#[derive(Clone)]
pub(super) struct Edge {
    pub(super) name: String,
    /// The range, alias or source that is asked for.
    pub(super) spec: String,
    pub(super) need: Need,
    /// The lock was made for another spec of this dependency, or for none.
    pub(super) is_new: bool,
    /// The edge is a peer that nobody has supplied, so the package's own dependency of that name stands in.
    pub(super) is_default: bool,
    /// The index of the entry that Node would find for this name, if there is one.
    pub(super) to: Option<usize>,
}

/// The kind of a dependency.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Need {
    Prod,
    Dev,
    Optional,
    Peer,
    OptionalPeer,
    /// The root's edge to one of its workspaces.
    Workspace,
}

impl Edge {
    pub(super) fn new(name: &str, need: Need, to: Option<usize>) -> Self {
        Self { name: name.into(), spec: String::new(), need, is_new: false, is_default: false, to }
    }
}

impl Need {
    pub(super) fn is_optional(self) -> bool {
        matches!(self, Self::Optional | Self::OptionalPeer)
    }

    pub(super) fn is_peer(self) -> bool {
        matches!(self, Self::Peer | Self::OptionalPeer)
    }
}

object!(Entry {
    "name" => name,
    "version" => version,
    "resolved" => resolved,
    "integrity" => integrity,
    "link" => link,
    "dev" => flags.dev,
    "optional" => flags.optional,
    "peer" => flags.peer,
    "extraneous" => flags.extraneous,
    "inBundle" => in_bundle,
    "hasInstallScript" => has_install_script,
    "hasShrinkwrap" => has_shrinkwrap,
    "dependencies" => declared.prod,
    "devDependencies" => declared.dev,
    "optionalDependencies" => declared.optional,
    "peerDependencies" => declared.peer,
    "peerDependenciesMeta" => declared.peer_meta,
    "acceptDependencies" => declared.accepted,
    "bundleDependencies" | "bundledDependencies" => declared.bundled,
    "bin" => bin as is,
    "os" => demands.os,
    "cpu" => demands.cpu,
    "libc" => demands.libc,
    "engines" => demands.engines,
});

object!(PeerMeta { "optional" => optional, });
object!(Engines { "node" => node, "npm" => npm, });

impl Field for Specs {
    fn from_object<'de, A: MapAccess<'de>>(mut map: A) -> Result<Self, A::Error> {
        let mut specs = Vec::new();
        while let Some((name, spec)) = map.next_entry::<String, Value>()? {
            let Value::String(spec) = spec else {
                return Err(A::Error::custom(format_args!("the version asked of `{name}` is not in quotes")));
            };
            specs.push((name, spec));
        }
        Ok(Self(specs))
    }
}

impl Entry {
    pub(super) fn from_manifest(manifest: &Value) -> serde_json::Result<Self> {
        serde::Deserialize::deserialize(manifest).map(|Loose(entry)| entry)
    }

    /// Turns the declared dependencies into edges. Of several sections that have one name, npm goes by the last that
    /// it reads.
    pub(super) fn make_edges(&mut self, wanted: Sections) {
        let Declared { prod, dev, optional, peer, peer_meta, .. } = &mut self.declared;
        // The edges are made from the last declaration to the first, since `dedup_by` keeps the first of each name.
        let sections = [(dev, Need::Dev), (optional, Need::Optional), (prod, Need::Prod), (peer, Need::Peer)];
        for (specs, need) in sections {
            let is_read = (wanted.dev || need != Need::Dev) && (wanted.peer || need != Need::Peer);
            for (name, spec) in specs.0.drain(..).rev() {
                let is_optional_peer = need == Need::Peer && peer_meta.remove(&name).is_some_and(|meta| meta.optional);
                let need = if is_optional_peer { Need::OptionalPeer } else { need };
                if is_read {
                    self.edges.push(Edge { name, spec, need, is_new: false, is_default: false, to: None });
                }
            }
        }
        self.edges.sort_by(|a, b| a.name.cmp(&b.name));
        self.edges.dedup_by(|a, b| a.name == b.name);
    }

    /// Takes from a manifest all that npm would: the dependencies, bins, requirements and version. An edge whose spec
    /// differs from the lock's is marked as new.
    pub(super) fn adopt(&mut self, manifest: Self, wanted: Sections) {
        let old = std::mem::take(&mut self.edges);
        self.declared = manifest.declared;
        self.bin = manifest.bin;
        self.demands = manifest.demands;
        self.version = manifest.version.or(self.version.take());
        self.make_edges(wanted);
        for edge in &mut self.edges {
            let found = old.binary_search_by(|other| other.name.cmp(&edge.name));
            edge.is_new = !found.is_ok_and(|at| old[at].spec == edge.spec);
        }
    }

    /// Turns a manifest's entry into that of the source code in `folder`. It keeps its name, version and commands,
    /// and has no edges.
    pub(super) fn at(self, folder: &str) -> Self {
        let Self { name, version, bin, .. } = self;
        Self { folder: folder.into(), name, version, bin, ..Self::default() }
    }

    /// Whether there is a hash to check the entry's archive by.
    pub(super) fn is_pinned(&self) -> bool {
        self.integrity.is_some() || self.checksum.is_some()
    }

    /// Each of the entry's commands, with its file. `package` names the command of a `bin` that is a single path.
    pub(super) fn bins(&self, package: &str) -> Vec<(String, String)> {
        super::launchers::commands(&self.bin, package)
    }
}
