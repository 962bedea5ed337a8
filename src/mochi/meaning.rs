//! `manifest_hash`: a hash of what the manifests mean for the lock.
//!
//! Released locks hold these hashes, so what goes in must not change. A new setting may join only
//! in manifests that use it.

use serde_json::{Value, json};

use super::Workspace;
use super::manifest::{Dependencies, Manifest};
use crate::basics::digest::Blake3;

impl Workspace {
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

fn limits(manifest: &Manifest) -> Value {
    json!([manifest.required, manifest.allowed, manifest.targets])
}

fn dependencies(dependencies: &Dependencies) -> Vec<Value> {
    let meaning = dependencies.iter().map(|(name, it)| {
        // As text, since the order of an object's keys depends on serde_json's features.
        let origin = serde_json::to_string(&it.origin).unwrap_or_default();
        json!([name, origin, it.range, it.optional, it.capabilities, it.features, it.default_features])
    });
    meaning.collect()
}
