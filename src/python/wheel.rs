//! Says where a wheel's files go in an environment, as the wheel specification has it.
//!
//! Most go into `site-packages`. Those below `NAME-VERSION.data` go to the folder that their *scheme* stands for.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};
use uv_normalize::PackageName;

use super::LAYOUT;
use super::entry_points::{self, shebang};
use crate::error::{Code, Error, Result};
use crate::store::listing::{EntryId, Listing};
use crate::store::wheel::Tail;

/// The first line of a script that is to be run by the environment's Python starts with this.
const PLACEHOLDER: &[u8] = b"#!python";

/// The folders of one environment, from its top.
#[derive(Clone, Serialize, Deserialize)]
pub(super) struct Scheme {
    pub(super) site_packages: String,
    /// The major and minor version of the environment's Python, as in `3.11`.
    pub(super) version: String,
    /// The absolute path of the environment's Python.
    pub(super) python: String,
}

/// The folders that the specification gives a meaning to, in one wheel.
pub(super) struct WheelLayout<'a> {
    pub(super) listing: &'a Listing,
    pub(super) name: PackageName,
    pub(super) dist_info: EntryId,
    data: Option<EntryId>,
}

/// A file of `bin` that the installer writes, and that is not in the wheel as it is.
pub(super) struct MadeCommand {
    pub(super) name: String,
    pub(super) size: u64,
    /// Its text, unless it is a script of the wheel's with a new first line.
    pub(super) launcher: Option<String>,
}

pub(super) fn invalid(cause: impl Into<String>) -> Error {
    Error::new(Code::BlobUnsafe, cause)
}

/// Whether a script's first line has to be replaced by one that names the environment's Python.
pub(super) fn needs_shebang(first_line: &[u8]) -> bool {
    first_line.starts_with(PLACEHOLDER)
}

/// The values of one field in the head of a `METADATA` or `WHEEL` file.
fn fields<'a>(text: &'a [u8], name: &'a str) -> impl Iterator<Item = &'a str> {
    let head = text.split(|&byte| byte == b'\n').take_while(|line| !matches!(line, [] | [b'\r']));
    let pairs = head.filter_map(|line| std::str::from_utf8(line).ok()?.split_once(':'));
    pairs.filter(move |(field, _)| field.eq_ignore_ascii_case(name)).map(|(_, value)| value.trim())
}

impl<'a> WheelLayout<'a> {
    pub(super) fn new(listing: &'a Listing) -> Result<Self> {
        let folders = listing.children(EntryId::ROOT).map(EntryId).filter(|&entry| listing.file(entry).is_none());
        let mut found = folders.filter_map(|folder| Some((folder, listing.name(folder).strip_suffix(".dist-info")?)));
        let (Some((dist_info, prefix)), None) = (found.next(), found.next()) else {
            return Err(invalid("it does not have exactly one .dist-info"));
        };
        let name = prefix.rsplit_once('-').and_then(|(name, _)| name.parse().ok());
        let name = name.ok_or_else(|| invalid("its .dist-info is named after no package"))?;
        Ok(Self { listing, name, dist_info, data: listing.child(EntryId::ROOT, &format!("{prefix}.data")) })
    }

    pub(super) fn described_by(&self, file: &str) -> Option<EntryId> {
        self.listing.child(self.dist_info, file).filter(|&entry| self.listing.file(entry).is_some())
    }

    /// The text of a file in `.dist-info`. It is empty if there is no such file.
    pub(super) fn text<'t>(&self, tail: &'t Tail, file: &str) -> &'t [u8] {
        self.described_by(file).map_or(&[], |entry| tail.text(entry))
    }

    /// Fails unless this is a wheel of `name`, in a format that is known.
    pub(super) fn check(&self, tail: &Tail, name: &PackageName) -> Result<()> {
        if self.name != *name {
            return Err(invalid(format!("its .dist-info is that of `{}`", self.name)));
        }
        match fields(self.text(tail, "WHEEL"), "Wheel-Version").next() {
            Some(version) if ["0", "1"].contains(&version.split('.').next().unwrap_or_default()) => Ok(()),
            Some(version) => Err(invalid(format!("it has version {version} of the wheel format")).delegable()),
            None => Err(invalid("its WHEEL file is missing, or has no version")),
        }
    }

    /// The names of the packages that this one needs without any extra. They only steer prefetching.
    pub(super) fn dependencies<'t>(&self, tail: &'t Tail) -> impl Iterator<Item = PackageName> + use<'t> {
        let required = fields(self.text(tail, "METADATA"), "Requires-Dist").filter(|line| !line.contains("extra =="));
        required.filter_map(|line| {
            line.split(|c: char| !c.is_ascii_alphanumeric() && !"._-".contains(c)).next()?.parse().ok()
        })
    }

    /// The files of the `scripts` scheme.
    pub(super) fn scripts(&self) -> impl Iterator<Item = EntryId> {
        let folder = self.data.and_then(|data| self.listing.child(data, "scripts"));
        folder.into_iter().flat_map(|folder| self.listing.children(folder)).map(EntryId)
    }

    /// Each entry that is installed as it is, with all below it, and its path from the environment's top. The
    /// `.dist-info` and the scripts are not among them.
    pub(super) fn destinations(&self, scheme: &Scheme) -> Result<Vec<(String, EntryId)>> {
        let listing = self.listing;
        let below = |folder: EntryId, to: String| {
            let path = move |entry| format!("{to}/{}", listing.name(entry)).trim_start_matches('/').to_owned();
            listing.children(folder).map(EntryId).map(move |entry| (path(entry), entry))
        };
        let mut all = Vec::from_iter(below(EntryId::ROOT, scheme.site_packages.clone()));
        all.retain(|&(_, entry)| entry != self.dist_info && Some(entry) != self.data);
        for folder in self.data.into_iter().flat_map(|data| listing.children(data)).map(EntryId) {
            match listing.name(folder) {
                "purelib" | "platlib" => all.extend(below(folder, scheme.site_packages.clone())),
                "headers" => all.push((format!("include/site/python{}/{}", scheme.version, self.name), folder)),
                "data" => all.extend(below(folder, String::new())),
                "scripts" if self.scripts().all(|script| listing.file(script).is_some()) => {}
                _ => return Err(invalid(format!("`{}` has no place in an environment", listing.path(folder)))),
            }
        }
        Ok(all)
    }

    /// The commands from entry points, and the scripts that get a new first line.
    pub(super) fn made_commands(&self, tail: &Tail, scheme: &Scheme) -> Result<Vec<MadeCommand>> {
        let shebang = shebang(&scheme.python);
        let launchers = launchers(self.text(tail, "entry_points.txt"), scheme)?;
        let mut made = Vec::new();
        for script in self.scripts().filter(|&script| needs_shebang(tail.text(script))) {
            let name = self.listing.name(script).to_owned();
            let rest =
                self.listing.file(script).map_or(0, |info| info.size).saturating_sub(tail.text(script).len() as u64);
            // An entry point goes before a script of its name.
            if !launchers.contains_key(&name) {
                made.push(MadeCommand { name, size: shebang.len() as u64 + 1 + rest, launcher: None });
            }
        }
        for (name, launcher) in launchers {
            made.push(MadeCommand { name, size: launcher.len() as u64, launcher: Some(launcher) });
        }
        Ok(made)
    }
}

/// The name and the script of each command in the text of an `entry_points.txt`.
pub(super) fn launchers(entry_points: &[u8], scheme: &Scheme) -> Result<BTreeMap<String, String>> {
    let text = String::from_utf8_lossy(entry_points);
    let commands =
        entry_points::commands(&text).map_err(|line| invalid(format!("its entry point `{line}` is faulty")))?;
    let shebang = shebang(&scheme.python);
    let mut launchers = BTreeMap::from_iter(
        commands.into_iter().map(|(name, entry_point)| (name.to_owned(), entry_point.launcher(&shebang))),
    );
    // By a convention among installers, a command named `pip` gets a twin that has the version of its Python.
    if let Some(launcher) = launchers.get("pip").cloned() {
        launchers.retain(|name, _| !name.starts_with("pip3."));
        launchers.insert(format!("pip{}", scheme.version), launcher);
    }
    Ok(launchers)
}

/// The path of a command from the environment's top.
pub(super) fn command_path(name: &str) -> String {
    format!("{}/{name}", LAYOUT.bins)
}
