//! What Yarn adds to packages of its own accord: patches, and dependencies that they forget to declare.
//!
//! The lock has neither, and both change with Yarn's version. So the user's Yarn is asked, once.

use std::path::{Path, PathBuf};
use std::time::Duration;

use serde_json::{Value, json};

use super::settings;
use crate::basics::digest::Blake3;
use crate::basics::disk::{self, Audience};
use crate::basics::encoding::hash_of;
use crate::basics::parallel;
use crate::error::Result;
use crate::node::entry::Patch;
use crate::node::locks::{Reading, Setup};
use crate::node::spec::allows;
use crate::node::{MANIFEST, tool};

const PATCHED: [&str; 3] = ["fsevents", "resolve", "typescript"];
const EXTENSIONS: &str = "extensions.json";
/// Written when an attempt ends.
const ASKED: &str = "asked";
/// How long a Yarn that gave no answer is left alone. Corepack may have fetched the right one by then.
const REST: Duration = Duration::from_secs(3600);

/// Empty where there is no Yarn to ask.
#[derive(Default)]
pub(super) struct Builtins {
    folder: Option<PathBuf>,
    /// Each with the descriptor of the packages that it is for.
    pub(super) extensions: Vec<(String, Value)>,
}

impl Builtins {
    /// `meanwhile` runs if Yarn has to be waited for.
    pub(super) fn of(setup: &Setup, reading: &Reading<'_>, meanwhile: impl FnOnce()) -> Self {
        let own = settings::of(setup)["yarnPath"].as_str().filter(|_| reading.is_trusted);
        let own = own.map(|path| setup.config.resolve("", path));
        let program = if own.is_some() { None } else { tool::identity("yarn") };
        if own.is_none() && program.is_none() {
            return Self::default();
        }
        // A URL in its place would have Corepack run a stranger's program.
        let is_release = |spec: &&str| spec.strip_prefix("yarn@").is_some_and(|it| semver::Version::parse(it).is_ok());
        let release = setup.manifest.0["packageManager"].as_str().filter(is_release);
        let bundle = own.as_deref().map(|path| disk::read(path).ok().map(|bytes| Blake3::of(&bytes)));
        let name = hash_of(&(program, release, bundle));
        let folder = reading.home.0.join("yarn-v1").join(name.to_string());
        let known = || serde_json::from_slice(&std::fs::read(folder.join(EXTENSIONS)).ok()?).ok();
        let asked = || {
            let age = std::fs::metadata(folder.join(ASKED)).ok().and_then(|it| it.modified().ok()?.elapsed().ok());
            // Yarn reads the settings of every folder above the one that it runs in.
            let is_exposed = !reading.is_trusted && folder.starts_with(&setup.config.root);
            if !is_exposed && age.is_none_or(|age| age > REST) {
                let ((), failed) = parallel::both(meanwhile, || ask(&folder, release, own.as_deref()).err());
                failed.inspect(|error| tracing::debug!("Yarn showed nothing: {}", error.summary()));
            }
            known()
        };
        known().or_else(asked).map_or_else(Self::default, |extensions| Self { folder: Some(folder), extensions })
    }

    /// The parts of a patch that are for this version. `path` is as in `builtin<compat/resolve>`.
    pub(super) fn patch(&self, path: &str, version: Option<&str>) -> Option<Patch> {
        let name = PATCHED.into_iter().find(|name| path.ends_with(&format!("builtin<compat/{name}>")))?;
        let all = std::fs::read_to_string(self.folder.as_ref()?.join(format!("{name}.patch"))).ok()?;
        // Yarn counts a prerelease as its release.
        let (version, mut text) = (version.and_then(|it| it.split('-').next()), String::new());
        for part in format!("\n{all}").split("\ndiff --git ").skip(1) {
            let (before, after) = part.split_once("\nsemver exclusivity ").unwrap_or((part, "*\n"));
            let (range, after) = after.split_once('\n')?;
            if allows(range.trim(), version) {
                text += format!("diff --git {before}\n{after}").trim_end_matches('\n');
                text.push('\n');
            }
        }
        (!text.is_empty()).then(|| Patch { file: format!("Yarn's patch of {name}"), text, is_builtin: true })
    }
}

/// Away from the project, so that none of its plugins runs.
fn ask(folder: &Path, release: Option<&str>, own: Option<&Path>) -> Result<()> {
    let homes = folder.parent().unwrap_or(folder);
    let model = disk::in_folder(homes, || tempfile::tempdir_in(homes))?;
    let plugin = model.path().join("plugin.cjs");
    let settings = format!("plugins:\n  - {}\n", json!(plugin));
    let manifest = release.map_or(json!({}), |release| json!({ "packageManager": release })).to_string();
    let files = [
        (".yarnrc.yml", &*settings),
        (MANIFEST, &manifest),
        ("yarn.lock", ""),
        ("plugin.cjs", include_str!("builtins.js")),
    ];
    files.into_iter().try_for_each(|(name, text)| fs_err::write(model.path().join(name), text))?;
    let mut yarn = tool::command(if own.is_some() { "node" } else { "yarn" });
    // Node would spend a quarter of the time on loading certificates.
    yarn.args(own).env("YARN_IGNORE_PATH", "1").env_remove(crate::node::access::EXTRA_CERTIFICATES);
    yarn.arg("--version").current_dir(model.path()).env("MOCHI_PATCHED", PATCHED.join(" "));
    let outcome = tool::output(yarn.env("COREPACK_ENABLE_NETWORK", "0").env("YARN_ENABLE_TELEMETRY", "0"));
    // The last one marks the answer as whole.
    let mut names = PATCHED.map(|name| format!("{name}.patch")).into_iter().chain([EXTENSIONS.into()]);
    let keep =
        |name: String| disk::replace(&folder.join(&name), &fs_err::read(model.path().join(&name))?, Audience::Private);
    let outcome = outcome.and_then(|_| Ok(names.try_for_each(keep)?));
    disk::replace(&folder.join(ASKED), b"", Audience::Private)?;
    outcome
}
