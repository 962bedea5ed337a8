//! Writes the registries and projects that the benchmarks run on.

use std::collections::BTreeMap;
use std::path::Path;

use serde_json::json;

use super::graph;
use crate::basics::digest::{Blake3, Sha256};
use crate::basics::disk::{self, Audience};
use crate::error::{Error, Result};
use crate::mochi::archive::{Archive, Builder};
use crate::registry::layout;

pub(super) const PACKAGES: usize = 500;
const FILES: usize = 50;
const FILE_SIZE: usize = 2000;

fn write(path: &Path, bytes: impl AsRef<[u8]>) -> Result<()> {
    Ok(disk::replace(path, bytes.as_ref(), Audience::Private)?)
}

fn write_index(registry: &Path, name: &str, lines: &str) -> Result<()> {
    write(&registry.join(layout::index(&name.parse().map_err(Error::other)?)), lines)
}

/// Writes a project's manifest. `dependencies` has the lines of its table of dependencies.
pub(super) fn project(folder: &Path, name: &str, dependencies: &str) -> Result<()> {
    write(
        &folder.join("mochi.toml"),
        format!("[package]\nname = '{name}'\nversion = '1.0.0'\n[dependencies]\n{dependencies}"),
    )
}

/// Writes a workspace of ten members, each of which needs another package of the graph.
pub(super) fn workspace(folder: &Path) -> Result<()> {
    write(&folder.join("mochi.workspace.toml"), "[workspace]\nmembers = ['m*']")?;
    for member in 0..10 {
        let name = format!("m{member}");
        project(&folder.join(&name), &name, &graph::roots(member))?;
    }
    Ok(())
}

/// Writes the graph's index files to a registry, with no archives behind them.
pub(super) fn index(registry: &Path) -> Result<()> {
    let mut files: BTreeMap<String, String> = BTreeMap::new();
    for graph::Release { name, version, needs } in graph::releases(PACKAGES) {
        let hash = Blake3::of(format!("{name}@{version}").as_bytes());
        let line = json!({ "v": version, "b3": hash, "s2": hash, "tl": hash, "d": BTreeMap::from_iter(needs) });
        *files.entry(name).or_default() += &format!("{line}\n");
    }
    for (name, lines) in &files {
        write_index(registry, name, lines)?;
    }
    Ok(())
}

/// Publishes packages of random bytes, which do not compress. Returns the lines of a manifest that depends on them all.
pub(super) fn archives(registry: &Path) -> Result<String> {
    let publish = |&index: &usize| {
        let mut random = fastrand::Rng::with_seed(index as u64);
        let mut bytes = [0; FILE_SIZE];
        let mut builder = Builder::new((FILES * FILE_SIZE) as u64)?;
        for file in 0..FILES {
            random.fill(&mut bytes);
            builder.add(&format!("src/{file:02}.bin"), false, FILE_SIZE as u64, &bytes[..])?;
        }
        let Archive { bytes, listing } = builder.finish()?;
        write(&registry.join(layout::blob(Blake3::of(&bytes))), &bytes)?;
        write(&registry.join(layout::blob(listing.hash())), listing.as_bytes())?;
        let line = json!({ "v": "1.0.0", "b3": Blake3::of(&bytes), "s2": Sha256::of(&bytes), "tl": listing.hash() });
        write_index(registry, &format!("blob{index}"), &line.to_string())?;
        Ok(format!("blob{index} = '1'\n"))
    };
    crate::basics::parallel::map(&Vec::from_iter(0..PACKAGES), publish).into_iter().collect()
}
