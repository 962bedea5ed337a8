//! Fills a `.bin` with a script for each command of its owners.

use std::collections::BTreeMap;
use std::sync::Arc;

use serde_json::Value;

use super::{Add, Failure, files, read};
use crate::basics::text;
use crate::plan::path::below;
use crate::plan::recipe::{Owner, Supply, commands};
use crate::platform::{BIN_SUFFIXES, shims};
use crate::store::Contents;
use crate::store::unpack::SHEBANG_WINDOW;

pub(super) fn write(owners: &[Owner], inputs: &[Arc<Contents>], add: Add<'_>) -> Result<(), Failure> {
    let (mut inputs, mut chosen) =
        (inputs.iter(), BTreeMap::<String, (_, &Owner, Option<&Arc<Contents>>, String)>::new());
    for owner in owners {
        let (name, version, contents, all) = match &owner.supply {
            Supply::Known { name, commands } => (name.as_str(), None, None, commands.clone()),
            Supply::Package(package) => {
                let Some(contents) = inputs.next() else { continue };
                (
                    package.name.as_str(),
                    semver::Version::parse(package.version.as_str()).ok(),
                    Some(contents),
                    declared(contents, package.name.as_str())?,
                )
            }
        };
        for (command, file) in all {
            // pnpm's order: a package that has the command's name, then the later name and version.
            let claim = (owner.is_direct, name == command, name, version.clone());
            if chosen.get(&command).is_none_or(|(held, ..)| *held < claim) {
                chosen.insert(command, (claim, owner, contents, file));
            }
        }
    }
    for (command, (_, owner, contents, file)) in chosen {
        let start = contents.and_then(|it| {
            Some(read(
                it,
                it.listing().find(&file).filter(|&at| it.listing().file(at).is_some())?,
                SHEBANG_WINDOW as u64,
            ))
        });
        let start = match start.transpose()? {
            Some(start) if start.starts_with(b"#!") => start,
            None if !owner.may_change => continue,
            None => b"#!node".into(),
            Some(_) if [".js", ".cjs", ".mjs"].iter().any(|end| file.ends_with(end)) => b"#!node".into(),
            Some(_) if file.ends_with(".sh") => b"#!sh".into(),
            Some(start) => start,
        };
        let scripts = shims::searching(&format!("{}/{file}", owner.folder), &start, &owner.search, owner.may_change);
        for (suffix, script) in BIN_SUFFIXES.iter().zip(scripts) {
            add(&format!("{command}{suffix}"), script.as_bytes(), true)?;
        }
    }
    Ok(())
}

/// By `bin`, or else every file in `directories.bin`.
pub(in crate::fetch) fn declared(contents: &Arc<Contents>, name: &str) -> Result<Vec<(String, String)>, Failure> {
    let file = contents.listing().find("package.json").filter(|&at| contents.listing().file(at).is_some());
    let bytes = file.map(|file| read(contents, file, text::MAX_MANIFEST)).transpose()?.unwrap_or_default();
    let manifest: Value =
        text::decode_leniently(bytes).ok().and_then(|it| serde_json::from_str(&it).ok()).unwrap_or_default();
    Ok(match manifest["directories"]["bin"].as_str().filter(|_| manifest["bin"].is_null()) {
        Some(folder) => {
            let folder = folder.trim_start_matches("./").trim_end_matches('/');
            commands(
                &files(contents).map(|(_, path)| path).filter(|path| below(path, folder).is_some()).collect(),
                name,
            )
        }
        None => commands(&manifest["bin"], name),
    })
}
