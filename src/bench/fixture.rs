//! The registries and projects that the benchmarks run on.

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

pub(super) fn project(folder: &Path, name: &str, dependencies: &str) -> Result<()> {
    write(
        &folder.join("mochi.toml"),
        format!("[package]\nname = '{name}'\nversion = '1.0.0'\n[dependencies]\n{dependencies}"),
    )
}

pub(super) fn workspace(folder: &Path) -> Result<()> {
    write(&folder.join("mochi.workspace.toml"), "[workspace]\nmembers = ['m*']")?;
    (0..10).try_for_each(|member| {
        project(&folder.join(format!("m{member}")), &format!("m{member}"), &graph::roots(member))
    })
}

/// Index files with no archives behind them.
pub(super) fn index(registry: &Path) -> Result<()> {
    let mut files: BTreeMap<String, String> = BTreeMap::new();
    for graph::Release { name, version, needs } in graph::releases(PACKAGES) {
        let hash = Blake3::of(format!("{name}@{version}").as_bytes());
        let line = json!({ "v": version, "b3": hash, "s2": hash, "tl": hash, "d": BTreeMap::from_iter(needs) });
        *files.entry(name).or_default() += &format!("{line}\n");
    }
    files.iter().try_for_each(|(name, lines)| write_index(registry, name, lines))
}

/// Packages of noise, which does not compress. Returns the dependencies of a project on them all.
pub(super) fn archives(registry: &Path) -> Result<String> {
    let publish = |&index: &usize| {
        let (mut random, mut bytes) = (fastrand::Rng::with_seed(index as u64), [0; FILE_SIZE]);
        let mut builder = Builder::new((FILES * FILE_SIZE) as u64)?;
        for file in 0..FILES {
            random.fill(&mut bytes);
            builder.add(&format!("src/{file:02}.bin"), false, FILE_SIZE as u64, &bytes[..])?;
        }
        let Archive { bytes, listing } = builder.finish()?;
        write(&registry.join(layout::blob(Blake3::of(&bytes))), &bytes)?;
        write(&registry.join(layout::blob(listing.hash())), listing.as_bytes())?;
        let line = json!({ "v": "1.0.0", "b3": Blake3::of(&bytes), "s2": Sha256::of(&bytes), "tl": listing.hash() });
        write_index(registry, &format!("blob{index}"), &line.to_string()).map(|()| format!("blob{index} = '1'\n"))
    };
    crate::basics::parallel::map(&Vec::from_iter(0..PACKAGES), publish).into_iter().collect()
}
