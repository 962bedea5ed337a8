//! Asks Yarn what it adds to packages of its own accord: patches, and dependencies that they forget to declare.
//!
//! The lock has neither, and both change with Yarn's version. So the user's Yarn is run once with the plugin in
//! `builtins.js`, and what that writes is cached in mochi's home.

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

/// The packages that Yarn has a patch for.
const PATCHED: [&str; 3] = ["fsevents", "resolve", "typescript"];
const EXTENSIONS: &str = "extensions.json";
/// The file that is written when an attempt to ask Yarn ends. Its mtime says when that was.
const ASKED: &str = "asked";
/// How long a Yarn that gave no answer is left alone. Corepack may have fetched the right one by then.
const RETRY_AFTER: Duration = Duration::from_secs(3600);

/// Yarn's built-in patches and extensions. It is empty where there is no Yarn to ask.
#[derive(Default)]
pub(super) struct Builtins {
    /// The folder of the cached answer, which has the patches.
    folder: Option<PathBuf>,
    /// Each extension, after the descriptor of the packages that it is for.
    pub(super) extensions: Vec<(String, Value)>,
}

impl Builtins {
    /// Gets the answer of the project's Yarn, from the cache or by asking. `meanwhile` runs if Yarn has to be
    /// waited for.
    pub(super) fn of(setup: &Setup, reading: &Reading<'_>, meanwhile: impl FnOnce()) -> Self {
        // The Yarn that a project brings with it is run only if the project is trusted.
        let yarn_path = match settings::of(setup)["yarnPath"].as_str() {
            Some(path) if reading.is_trusted => Some(setup.config.resolve("", path)),
            _ => None,
        };
        let program = if yarn_path.is_some() { None } else { tool::identity("yarn") };
        if yarn_path.is_none() && program.is_none() {
            return Self::default();
        }
        // A URL in the place of the version would have Corepack run a stranger's program.
        let is_release =
            |spec: &&str| spec.strip_prefix("yarn@").is_some_and(|version| semver::Version::parse(version).is_ok());
        let release = setup.manifest.0["packageManager"].as_str().filter(is_release);
        let bundle = yarn_path.as_deref().map(|path| disk::read(path).ok().map(|bytes| Blake3::of(&bytes)));
        let name = hash_of(&(program, release, bundle));
        let folder = reading.home.0.join("yarn-v1").join(name.to_string());
        if let Some(cached) = Self::load(&folder) {
            return cached;
        }
        let age = std::fs::metadata(folder.join(ASKED)).ok().and_then(|asked| asked.modified().ok()?.elapsed().ok());
        // Yarn reads the settings of every folder above the one that it runs in.
        let is_exposed = !reading.is_trusted && folder.starts_with(&setup.config.root);
        if !is_exposed && age.is_none_or(|age| age > RETRY_AFTER) && reading.permit.check().is_ok() {
            let ((), outcome) = parallel::both(meanwhile, || ask(&folder, release, yarn_path.as_deref()));
            if let Err(error) = outcome {
                tracing::debug!("Yarn showed nothing: {}", error.summary());
            }
        }
        Self::load(&folder).unwrap_or_default()
    }

    /// Reads the answer that is cached in `folder`. Returns `None` if it has no whole answer.
    fn load(folder: &Path) -> Option<Self> {
        let extensions = serde_json::from_slice(&std::fs::read(folder.join(EXTENSIONS)).ok()?).ok()?;
        Some(Self { folder: Some(folder.into()), extensions })
    }

    /// The parts of a built-in patch that are for this version of its package. `path` is as in
    /// `builtin<compat/resolve>`. Returns `None` if the patch is not known, or no part of it applies.
    pub(super) fn patch(&self, path: &str, version: Option<&str>) -> Option<Patch> {
        let name = PATCHED.into_iter().find(|name| path.ends_with(&format!("builtin<compat/{name}>")))?;
        let all = std::fs::read_to_string(self.folder.as_ref()?.join(format!("{name}.patch"))).ok()?;
        // Yarn counts a prerelease as its release.
        let version = version.and_then(|version| version.split('-').next());
        let mut text = String::new();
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

/// Runs Yarn with the plugin, and caches its answer in `folder`. It runs away from the project, so that none of the
/// project's plugins does. `release` is the `packageManager` to ask for, and `yarn_path` the project's own Yarn.
fn ask(folder: &Path, release: Option<&str>, yarn_path: Option<&Path>) -> Result<()> {
    let parent = folder.parent().unwrap_or(folder);
    let model = disk::in_folder(parent, || tempfile::tempdir_in(parent))?;
    let plugin = model.path().join("plugin.cjs");
    let settings = format!("plugins:\n  - {}\n", json!(plugin));
    let manifest = release.map_or(json!({}), |release| json!({ "packageManager": release })).to_string();
    let files = [
        (".yarnrc.yml", &*settings),
        (MANIFEST, &manifest),
        ("yarn.lock", ""),
        ("plugin.cjs", include_str!("builtins.js")),
    ];
    for (name, text) in files {
        fs_err::write(model.path().join(name), text)?;
    }
    let mut yarn = tool::command(if yarn_path.is_some() { "node" } else { "yarn" });
    if let Some(path) = yarn_path {
        yarn.arg(path);
    }
    yarn.env("YARN_IGNORE_PATH", "1");
    // Node would spend a quarter of the time on loading certificates.
    yarn.env_remove(crate::node::access::EXTRA_CERTIFICATES);
    yarn.arg("--version").current_dir(model.path()).env("MOCHI_PATCHED", PATCHED.join(" "));
    yarn.env("COREPACK_ENABLE_NETWORK", "0").env("YARN_ENABLE_TELEMETRY", "0");
    let outcome = match tool::output(&mut yarn) {
        Ok(_) => keep_answer(model.path(), folder),
        Err(error) => Err(error),
    };
    disk::replace(&folder.join(ASKED), b"", Audience::Private)?;
    outcome
}

/// Copies the files that the plugin has written in `model` to `folder`.
fn keep_answer(model: &Path, folder: &Path) -> Result<()> {
    // The extensions come last, since their file marks the answer as whole.
    for name in PATCHED.map(|name| format!("{name}.patch")).into_iter().chain([EXTENSIONS.into()]) {
        disk::replace(&folder.join(&name), &fs_err::read(model.join(&name))?, Audience::Private)?;
    }
    Ok(())
}
