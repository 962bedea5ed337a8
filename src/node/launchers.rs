//! The commands of Node's packages: which a manifest declares, and the scripts that launch them from a `.bin`.
//!
//! Locks other than npm's do not name a package's commands. Such a `.bin` is a recipe, which the fetcher has this
//! module follow when something first looks there.

use std::collections::BTreeMap;
use std::sync::Arc;

use serde_json::Value;

use crate::basics::text;
use crate::fetch::derive::{Add, Failure, Launchers, files, read};
use crate::plan::ArchiveFormat;
use crate::plan::path::{below, is_component};
use crate::plan::recipe::{Owner, Supply};
use crate::platform::BIN_SUFFIXES;
use crate::platform::shims::{for_powershell, for_sh, interpreter, shims};
use crate::store::Contents;
use crate::store::unpack::SHEBANG_WINDOW;

pub(crate) struct NodeLaunchers;

impl Launchers for NodeLaunchers {
    fn handles(&self, format: ArchiveFormat) -> bool {
        matches!(format, ArchiveFormat::PackageTar | ArchiveFormat::VerbatimPackageTar)
    }

    fn declared(&self, contents: &Arc<Contents>, name: &str) -> Result<Vec<(String, String)>, Failure> {
        declared(contents, name)
    }

    fn write(&self, owners: &[Owner], inputs: &[Arc<Contents>], add: Add<'_>) -> Result<(), Failure> {
        write(owners, inputs, add)
    }
}

fn write(owners: &[Owner], inputs: &[Arc<Contents>], add: Add<'_>) -> Result<(), Failure> {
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
        let scripts =
            scripts_with_node_path(&format!("{}/{file}", owner.folder), &start, &owner.search, owner.may_change);
        for (suffix, script) in BIN_SUFFIXES.iter().zip(scripts) {
            add(&format!("{command}{suffix}"), script.as_bytes(), true)?;
        }
    }
    Ok(())
}

/// By `bin`, or else every file in `directories.bin`.
fn declared(contents: &Arc<Contents>, name: &str) -> Result<Vec<(String, String)>, Failure> {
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

/// Each command of a `bin` field and its file, cleaned as npm cleans them, so neither can leave its folder.
pub(crate) fn commands(bin: &Value, package: &str) -> Vec<(String, String)> {
    let pairs: Vec<(&str, &str)> = match bin {
        Value::String(file) => vec![(package, file)],
        Value::Array(files) => files.iter().filter_map(Value::as_str).map(|file| (file, file)).collect(),
        Value::Object(bins) => bins.iter().filter_map(|(name, file)| Some((name.as_str(), file.as_str()?))).collect(),
        _ => Vec::new(),
    };
    let clean = |(name, file): (&str, &str)| {
        let name = name.rsplit(['/', '\\', ':']).find(|part| !part.is_empty()).filter(|name| is_component(name))?;
        let mut parts = Vec::new();
        for part in file.split(['/', '\\']).filter(|part| !matches!(*part, "" | ".")) {
            if part == ".." { _ = parts.pop() } else { parts.push(part) }
        }
        (!parts.is_empty()).then(|| (name.to_owned(), parts.join("/")))
    };
    pairs.into_iter().filter_map(clean).collect()
}

/// As `shims`, but each first puts the `search` folders on `NODE_PATH`. With `may_change`, a target
/// that can be executed is, whatever it began with.
fn scripts_with_node_path(target: &str, start: &[u8], search: &[String], may_change: bool) -> [String; 3] {
    let ([_, batch, power], (variables, words)) = (shims(target, start), interpreter(start));
    let each =
        |line: &dyn Fn(&str) -> String, joint| Vec::from_iter(search.iter().map(|folder| line(folder))).join(joint);
    let mut shell = String::from(
        "#!/bin/sh\nhere=$0\n[ -L \"$here\" ] && here=$(readlink -f -- \"$here\")\n\
         case $here in */*) here=${here%/*} ;; *) here=. ;; esac\n\
         here=$(CDPATH= cd -P -- \"$here\" && pwd) || exit\n",
    );
    let (target, folders) =
        (format!("\"$here\"/{}", for_sh(target)), each(&|it| format!("\"$here\"/{}", for_sh(it)), ":"));
    shell.extend((!search.is_empty()).then(|| format!("export NODE_PATH={folders}\"${{NODE_PATH:+:$NODE_PATH}}\"\n")));
    let directly = format!("[ -x {target} ] && exec {target} \"$@\"");
    match may_change {
        // Without a `#!` line, the shell would take it for one of its own.
        true if target.ends_with("js'") => {
            shell += &format!("read -r line < {target}\ncase $line in '#!'*) {directly} ;; esac\n")
        }
        true => shell += &format!("{directly}\n"),
        false => {}
    }
    shell.extend(variables.iter().map(|(name, value)| format!("export {name}={}\n", for_sh(value))));
    shell += &format!("exec {}{target} \"$@\"\n", String::from_iter(words.iter().map(|word| for_sh(word) + " ")));
    let folders = each(&|it| format!("%~dp0{};", it.replace('/', "\\").replace('%', "%%")), "");
    let batch = batch.replacen("\r\n", &format!("\r\n@SET \"NODE_PATH={folders}%NODE_PATH%\"\r\n"), 1);
    let folders = each(&|it| format!("(Join-Path $PSScriptRoot {}) + ';' + ", for_powershell(it)), "");
    [shell, batch, format!("$env:NODE_PATH = {folders}$env:NODE_PATH\n{power}")]
}
