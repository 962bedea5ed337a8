//! One folder of a lock, and what it needs. A `package.json` reads as one too.

use std::collections::BTreeMap;

use serde::de::{Error as _, MapAccess};
use serde_json::Value;

use super::json::{self, Field, Loose, object};
use crate::basics::checksum::Checksum;
use crate::error::{Code, Error};

/// What npm takes from a package's manifest.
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

#[derive(Clone, Default)]
pub(super) struct Entry {
    /// Relative to the root, which is `""`.
    pub(super) folder: String,
    /// What the lock calls it, where that is not its folder.
    pub(super) key: String,
    /// What Yarn calls it, if it is source code.
    pub(super) locator: Option<String>,
    /// Tells apart the copies of one key that have other peers.
    pub(super) peers: String,
    pub(super) name: Option<String>,
    pub(super) version: Option<String>,
    pub(super) resolved: Option<String>,
    /// A copy of its archive that the project keeps, and that is read in the place of the registry's.
    pub(super) mirrored: Option<std::path::PathBuf>,
    pub(super) integrity: Option<String>,
    /// Yarn's stand-in for an integrity.
    pub(super) checksum: Option<Checksum>,
    pub(super) packing: Packing,
    pub(super) link: bool,
    pub(super) in_bundle: bool,
    pub(super) has_install_script: bool,
    pub(super) has_shrinkwrap: bool,
    pub(super) declared: Declared,
    pub(super) bin: Value,
    /// Where the lock does not name them.
    pub(super) has_bin: bool,
    /// In the order in which they apply.
    pub(super) patches: Vec<std::sync::Arc<Patch>>,
    pub(super) demands: Demands,
    /// For a version 1 lock, what later ones repeat of the package's manifest, once that is read.
    pub(super) described: Option<serde_json::Map<String, Value>>,
    /// Sorted by name.
    pub(super) edges: Vec<Edge>,
    /// Where a link leads.
    pub(super) target: Option<usize>,
    pub(super) is_workspace: bool,
    /// Its manifest has no `name`.
    pub(super) is_nameless: bool,
    /// The lock's are not trusted: they are worked out from the edges.
    pub(super) flags: Flags,
    /// It is optional, and could not be fetched or built.
    pub(super) is_lost: bool,
    pub(super) is_chosen: bool,
}

/// How source code becomes a package.
#[derive(Clone, Copy, Default, PartialEq)]
pub(super) enum Packing {
    #[default]
    ByNpm,
    /// A folder is copied whole.
    Whole,
    /// Of a folder, the files that would be published are copied.
    Listed,
    /// An archive of source code is built by its `prepare` script, and then as `Listed`.
    Prepared,
}

pub(super) struct Patch {
    /// Relative to the root.
    pub(super) file: String,
    pub(super) text: String,
    /// It is the tool's own, and is skipped where it does not apply.
    pub(super) is_builtin: bool,
}

impl Patch {
    pub(super) fn load(root: &std::path::Path, file: &str, package: &str) -> crate::error::Result<Self> {
        let missing = || {
            Error::new(Code::NpmLockUnreadable, format!("{file}, the patch for `{package}`, is missing"))
                .hint("restore it, or have the package unpatched")
        };
        let text = json::read_text(&root.join(file), crate::basics::text::MAX_LOCK)?.ok_or_else(missing)?;
        Ok(Self { file: file.into(), text, is_builtin: false })
    }
}

/// Its dependencies as they are written, until they become edges.
#[derive(Clone, Default)]
pub(super) struct Declared {
    pub(super) prod: Specs,
    dev: Specs,
    optional: Specs,
    peer: Specs,
    /// Once there are edges, only the peers that have no range are left.
    peer_meta: BTreeMap<String, PeerMeta>,
    pub(super) accepted: BTreeMap<String, Option<String>>,
    pub(super) bundled: Vec<String>,
}

#[derive(Clone, Default)]
pub(super) struct Specs(pub(super) Vec<(String, String)>);

#[derive(Clone, Default)]
struct PeerMeta {
    optional: bool,
}

/// What it asks of the machine.
#[derive(Clone, Default)]
pub(super) struct Demands {
    pub(super) os: Vec<String>,
    pub(super) cpu: Vec<String>,
    pub(super) libc: Vec<String>,
    pub(super) engines: Engines,
}

#[derive(Clone, Default)]
pub(super) struct Engines {
    pub(super) node: Option<String>,
    pub(super) npm: Option<String>,
}

/// Each says that every way from the root to it has such an edge.
#[derive(Clone, Copy, Default, PartialEq)]
pub(super) struct Flags {
    pub(super) dev: bool,
    pub(super) optional: bool,
    /// One or the other.
    pub(super) dev_optional: bool,
    pub(super) peer: bool,
    /// There is no way but through an optional peer.
    pub(super) extraneous: bool,
}

#[derive(Clone)]
pub(super) struct Edge {
    pub(super) name: String,
    /// The range, alias or source that is asked for.
    pub(super) spec: String,
    pub(super) need: Need,
    /// The lock was made for another spec, or for none.
    pub(super) is_new: bool,
    /// A peer that nobody has supplied, so that the package's own dependency stands in.
    pub(super) is_default: bool,
    /// What Node would find.
    pub(super) to: Option<usize>,
}

#[derive(Clone, Copy, PartialEq)]
pub(super) enum Need {
    Prod,
    Dev,
    Optional,
    Peer,
    OptionalPeer,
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

    /// Turns what is declared into edges. Of a name's sections, npm goes by the last.
    pub(super) fn make_edges(&mut self, has_dev: bool, has_peers: bool) {
        let Declared { prod, dev, optional, peer, peer_meta, .. } = &mut self.declared;
        let sections = [(dev, Need::Dev), (optional, Need::Optional), (prod, Need::Prod), (peer, Need::Peer)];
        for (specs, need) in sections {
            let edge = |(name, spec)| {
                let is_optional_peer = need == Need::Peer && peer_meta.remove(&name).is_some_and(|meta| meta.optional);
                let need = if is_optional_peer { Need::OptionalPeer } else { need };
                Edge { name, spec, need, is_new: false, is_default: false, to: None }
            };
            let is_read = (has_dev || need != Need::Dev) && (has_peers || need != Need::Peer);
            self.edges.extend(specs.0.drain(..).rev().map(edge).filter(|_| is_read));
        }
        self.edges.sort_by(|a, b| a.name.cmp(&b.name));
        self.edges.dedup_by(|a, b| a.name == b.name);
    }

    /// Takes from a manifest all that npm would.
    pub(super) fn adopt(&mut self, manifest: Self, has_dev: bool, has_peers: bool) {
        let old = std::mem::take(&mut self.edges);
        (self.declared, self.bin, self.demands) = (manifest.declared, manifest.bin, manifest.demands);
        self.version = manifest.version.or(self.version.take());
        self.make_edges(has_dev, has_peers);
        for edge in &mut self.edges {
            let found = old.binary_search_by(|other| other.name.cmp(&edge.name));
            edge.is_new = !found.is_ok_and(|at| old[at].spec == edge.spec);
        }
    }

    /// The source code in one of the project's folders, with its commands and no edges.
    pub(super) fn at(self, folder: &str) -> Self {
        let Self { name, version, bin, .. } = self;
        Self { folder: folder.into(), name, version, bin, ..Self::default() }
    }

    pub(super) fn is_pinned(&self) -> bool {
        self.integrity.is_some() || self.checksum.is_some()
    }

    pub(super) fn bins(&self, package: &str) -> Vec<(String, String)> {
        super::launchers::commands(&self.bin, package)
    }
}
