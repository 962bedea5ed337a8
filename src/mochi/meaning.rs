//! Computes `manifest_hash`, a hash of what the manifests mean for the lock. Comments, order and descriptions do not
//! count.
//!
//! Released locks hold these hashes, so what goes into the hash must not change. A new setting may be added to it only
//! for manifests that use that setting.

use serde_json::{Value, json};

use super::Workspace;
use super::manifest::{Dependencies, Manifest};
use crate::basics::digest::Blake3;

impl Workspace {
    /// Hashes the root's settings and every local package. While a lock records this hash, nothing needs solving.
    pub(crate) fn manifest_hash(&self) -> Blake3 {
        let locals: Vec<_> = self
            .locals
            .values()
            .map(|local| {
                let package = &local.package;
                let manifest = &local.manifest;
                json!([
                    local.folder,
                    local.is_member,
                    package.name,
                    package.version,
                    package.edition,
                    package.compiler,
                    dependencies(&manifest.dependencies),
                    dependencies(&manifest.dev_dependencies),
                    Vec::from_iter(&manifest.features),
                    limits(manifest),
                ])
            })
            .collect();
        let multi_version: Vec<_> = self.manifest.workspace.iter().flat_map(|info| &info.multi_version).collect();
        Blake3::of(json!([limits(&self.manifest), multi_version, locals]).to_string().as_bytes())
    }
}

/// The capabilities and targets of a manifest, as they are hashed.
fn limits(manifest: &Manifest) -> Value {
    json!([manifest.required, manifest.allowed, manifest.targets])
}

/// A table of dependencies, as it is hashed.
fn dependencies(dependencies: &Dependencies) -> Vec<Value> {
    let meaning = dependencies.iter().map(|(name, dependency)| {
        // The origin goes in as text, since the order of an object's keys depends on serde_json's features.
        let origin = serde_json::to_string(&dependency.origin).unwrap_or_default();
        json!([
            name,
            origin,
            dependency.range,
            dependency.optional,
            dependency.capabilities,
            dependency.features,
            dependency.default_features,
        ])
    });
    meaning.collect()
}
