//! Finds the commands that a package's manifest declares, and writes the scripts that launch them from a `.bin`.
//!
//! Some locks, such as pnpm's, do not name a package's commands. Such a `.bin` is a recipe, which the fetcher has this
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

/// One package's offer of a command.
struct Offer<'a> {
    rank: Rank<'a>,
    owner: &'a Owner,
    /// The package's files. It is `None` where the recipe itself names the commands.
    contents: Option<&'a Arc<Contents>>,
    /// The path in the package of the file that the command runs.
    file: String,
}

/// pnpm's order among the packages that offer one command. The fields are compared in turn, and the greatest wins.
#[derive(PartialEq, PartialOrd)]
struct Rank<'a> {
    is_direct: bool,
    has_commands_name: bool,
    name: &'a str,
    version: Option<semver::Version>,
}

/// Adds the launchers of each command that the `owners` offer. `inputs` has the files of the owners that are packages.
fn write(owners: &[Owner], inputs: &[Arc<Contents>], add: Add<'_>) -> Result<(), Failure> {
    for (command, offer) in winning_offers(owners, inputs)? {
        let Some(start) = offer.start_of_file()? else { continue };
        let target = format!("{}/{}", offer.owner.folder, offer.file);
        for (suffix, script) in BIN_SUFFIXES.iter().zip(launcher_scripts(&target, &start, offer.owner)) {
            let is_executable = true;
            add(&format!("{command}{suffix}"), script.as_bytes(), is_executable)?;
        }
    }
    Ok(())
}

/// The best offer for each command, by the command's name. Of two that rank the same, the first wins.
fn winning_offers<'a>(
    owners: &'a [Owner],
    inputs: &'a [Arc<Contents>],
) -> Result<BTreeMap<String, Offer<'a>>, Failure> {
    let mut inputs = inputs.iter();
    let mut winners = BTreeMap::<String, Offer<'a>>::new();
    for owner in owners {
        let (name, version, contents, offered) = match &owner.supply {
            Supply::Known { name, commands } => (name.as_str(), None, None, commands.clone()),
            Supply::Package(package) => {
                let Some(contents) = inputs.next() else { continue };
                let name = package.name.as_str();
                let version = semver::Version::parse(package.version.as_str()).ok();
                (name, version, Some(contents), declared(contents, name)?)
            }
        };
        for (command, file) in offered {
            let rank =
                Rank { is_direct: owner.is_direct, has_commands_name: name == command, name, version: version.clone() };
            if winners.get(&command).is_none_or(|winner| winner.rank < rank) {
                winners.insert(command, Offer { rank, owner, contents, file });
            }
        }
    }
    Ok(winners)
}

impl Offer<'_> {
    /// The first bytes of the command's file, which say what runs it. A script that has no `#!` line gets one by its
    /// extension, and a file that is yet to be written is taken for Node's. Returns `None` if there will be no file.
    fn start_of_file(&self) -> Result<Option<Vec<u8>>, Failure> {
        let start = match self.contents {
            Some(contents) => read_file(contents, &self.file, SHEBANG_WINDOW as u64)?,
            None => None,
        };
        let is_javascript = [".js", ".cjs", ".mjs"].iter().any(|end| self.file.ends_with(end));
        Ok(match start {
            Some(start) if start.starts_with(b"#!") => Some(start),
            Some(_) if is_javascript => Some(b"#!node".into()),
            Some(_) if self.file.ends_with(".sh") => Some(b"#!sh".into()),
            Some(start) => Some(start),
            None if self.owner.may_change => Some(b"#!node".into()),
            None => None,
        })
    }
}

/// Reads up to `limit` bytes of a package's file. Returns `None` if the package has no file at `path`.
fn read_file(contents: &Arc<Contents>, path: &str, limit: u64) -> Result<Option<Vec<u8>>, Failure> {
    let listing = contents.listing();
    match listing.find(path) {
        Some(entry) if listing.file(entry).is_some() => read(contents, entry, limit).map(Some),
        _ => Ok(None),
    }
}

/// The commands that the manifest of the package `name` declares, each with its file. They are those in `bin` or, if
/// there is no `bin`, every file in the folder that `directories.bin` names.
fn declared(contents: &Arc<Contents>, name: &str) -> Result<Vec<(String, String)>, Failure> {
    let bytes = read_file(contents, super::MANIFEST, text::MAX_MANIFEST)?.unwrap_or_default();
    let source = text::decode_leniently(bytes).ok();
    let manifest: Value = source.and_then(|source| serde_json::from_str(&source).ok()).unwrap_or_default();
    if manifest["bin"].is_null()
        && let Some(folder) = manifest["directories"]["bin"].as_str()
    {
        let folder = folder.trim_start_matches("./").trim_end_matches('/');
        let in_folder = files(contents).map(|(_, path)| path).filter(|path| below(path, folder).is_some());
        return Ok(commands(&in_folder.collect(), name));
    }
    Ok(commands(&manifest["bin"], name))
}

/// Each command of a `bin` field, with its file. Both are cleaned as npm cleans them, so neither can leave its folder.
/// `package` names the command of a `bin` that is a single path.
pub(crate) fn commands(bin: &Value, package: &str) -> Vec<(String, String)> {
    let pairs: Vec<(&str, &str)> = match bin {
        Value::String(file) => vec![(package, file)],
        Value::Array(files) => files.iter().filter_map(Value::as_str).map(|file| (file, file)).collect(),
        Value::Object(bins) => bins.iter().filter_map(|(name, file)| Some((name.as_str(), file.as_str()?))).collect(),
        _ => Vec::new(),
    };
    pairs.into_iter().filter_map(|(name, file)| Some((clean_name(name)?, clean_path(file)?))).collect()
}

/// The last part of a command's name, which may be written as a path. Returns `None` if no file can have that name.
fn clean_name(name: &str) -> Option<String> {
    let last = name.rsplit(['/', '\\', ':']).find(|part| !part.is_empty())?;
    is_component(last).then(|| last.to_owned())
}

/// Resolves a path as if the package were the root of the disk, so that no `..` leads out of it. Returns `None` for a
/// path that names the package's own folder.
fn clean_path(path: &str) -> Option<String> {
    let mut parts = Vec::new();
    for part in path.split(['/', '\\']) {
        match part {
            "" | "." => {}
            ".." => {
                parts.pop();
            }
            _ => parts.push(part),
        }
    }
    (!parts.is_empty()).then(|| parts.join("/"))
}

/// The launchers of one command for a POSIX shell, `cmd.exe` and PowerShell. Each puts the owner's `search` folders on
/// `NODE_PATH`, and then runs `target`, which is relative to the `.bin` and begins with the bytes in `start`.
fn launcher_scripts(target: &str, start: &[u8], owner: &Owner) -> [String; 3] {
    let [_, batch, powershell] = shims(target, start);

    let in_batch = |folder: &String| format!("%~dp0{};", folder.replace('/', "\\").replace('%', "%%"));
    let folders = String::from_iter(owner.search.iter().map(in_batch));
    let batch = batch.replacen("\r\n", &format!("\r\n@SET \"NODE_PATH={folders}%NODE_PATH%\"\r\n"), 1);

    let in_powershell = |folder: &String| format!("(Join-Path $PSScriptRoot {}) + ';' + ", for_powershell(folder));
    let folders = String::from_iter(owner.search.iter().map(in_powershell));
    let powershell = format!("$env:NODE_PATH = {folders}$env:NODE_PATH\n{powershell}");

    [posix_launcher(target, start, owner), batch, powershell]
}

/// The launcher for a POSIX shell. Where the owner's files may change, it runs an executable `target` directly,
/// whatever `start` says of its interpreter.
fn posix_launcher(target: &str, start: &[u8], owner: &Owner) -> String {
    let mut script = String::from(
        "#!/bin/sh\nhere=$0\n[ -L \"$here\" ] && here=$(readlink -f -- \"$here\")\n\
         case $here in */*) here=${here%/*} ;; *) here=. ;; esac\n\
         here=$(CDPATH= cd -P -- \"$here\" && pwd) || exit\n",
    );
    let from_here = |path: &str| format!("\"$here\"/{}", for_sh(path));
    let target = from_here(target);
    if !owner.search.is_empty() {
        let folders = Vec::from_iter(owner.search.iter().map(|folder| from_here(folder))).join(":");
        script += &format!("export NODE_PATH={folders}\"${{NODE_PATH:+:$NODE_PATH}}\"\n");
    }
    if owner.may_change {
        let directly = format!("[ -x {target} ] && exec {target} \"$@\"");
        if target.ends_with("js'") {
            // Without a `#!` line, the shell would take JavaScript for a script of its own.
            script += &format!("read -r line < {target}\ncase $line in '#!'*) {directly} ;; esac\n");
        } else {
            script += &format!("{directly}\n");
        }
    }
    let (variables, words) = interpreter(start);
    for (name, value) in variables {
        script += &format!("export {name}={}\n", for_sh(&value));
    }
    let program = String::from_iter(words.iter().map(|word| for_sh(word) + " "));
    script += &format!("exec {program}{target} \"$@\"\n");
    script
}

#[cfg(test)]
mod tests {
    use serde_json::{Value, json};

    /// Each command of a `bin` in the package `@scope/tool`, as `name=file`.
    fn commands(bin: Value) -> Vec<String> {
        super::commands(&bin, "@scope/tool").into_iter().map(|(name, file)| format!("{name}={file}")).collect()
    }

    #[test]
    fn a_bin_is_a_path_a_list_or_a_map() {
        assert_eq!(commands(json!("./cli.js")), ["tool=cli.js"]);
        assert_eq!(commands(json!(["bin/a", 1, "b.js"])), ["a=bin/a", "b.js=b.js"]);
        assert_eq!(commands(json!({ "a": "bin//a.js", "b": null })), ["a=bin/a.js"]);
        assert!(commands(json!(true)).is_empty());
    }

    #[test]
    fn a_commands_file_cannot_leave_its_package() {
        for file in ["../../out/x", "/out/x", "..\\..\\out\\x", "bin/../../out/./x"] {
            assert_eq!(commands(json!({ "a": file })), ["a=out/x"], "{file}");
        }
        for file in ["", ".", "..", "bin/.."] {
            assert!(commands(json!({ "a": file })).is_empty(), "{file}");
        }
    }

    #[test]
    fn a_commands_name_cannot_leave_its_folder() {
        for name in ["../../a", "/out/a", "..\\a", "C:a", "a/"] {
            assert_eq!(commands(json!({ name: "x" })), ["a=x"], "{name}");
        }
        for name in ["", ".", "..", "a/..", "/", "a\0b"] {
            assert!(commands(json!({ name: "x" })).is_empty(), "{name:?}");
        }
    }
}
