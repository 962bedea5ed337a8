//! Asks the user's pnpm what it records of an install.
//!
//! pnpm compares its records with its settings, its defaults and the place of its store, which change with its version
//! and the machine. So pnpm is made to install a *model* of the project, which has the project's settings and none of
//! its packages. What pnpm writes for the model is cached in mochi's home, so each model is installed only once.

use std::collections::BTreeMap;
use std::path::Path;

use serde_json::{Value, json};

use super::{npmrc, release, settings};
use crate::basics::digest::Blake3;
use crate::basics::disk::{self, Audience};
use crate::basics::encoding::hash_of;
use crate::basics::home::{Home, ProjectDir};
use crate::error::Result;
use crate::node::entry::{Entry, Need};
use crate::node::graph::Graph;
use crate::node::locks::Setup;
use crate::node::locks::tool_settings::{has_word, merge_objects, rewrite_strings};
use crate::node::yaml::{self, entries};
use crate::node::{MANIFEST, config, folder, tool};

/// The file in which pnpm records the layout of an install.
pub(super) const MODULES: &str = "node_modules/.modules.yaml";
/// The file by which pnpm tells, before it runs a script, whether the install is up to date.
pub(super) const STATE: &str = "node_modules/.pnpm-workspace-state-v1.json";
/// Stands for the project's root in what pnpm has written.
pub(super) const ROOT: &str = "<root>";
/// The settings that the model does not get. They would have it fetch or run something, or are about the lock.
const OMITTED_SETTINGS: &str = "configDependencies dev frozenLockfile production gitBranchLockfile globalPnpmfile onlyBuiltDependenciesFile pnpmfile \
    requiredScripts";
const EMPTY_PATCH: &str = "diff --git a/a b/a\nnew file mode 100644\n";

/// The flags that keep pnpm from switching to the release that a project pins. It would fetch that release from
/// wherever the project says, and run it.
pub(super) const NO_VERSION_SWITCH: [&str; 2] =
    ["--config.manage-package-manager-versions=false", "--config.pm-on-fail=ignore"];

/// The contents of [`MODULES`] and of [`STATE`], in that order. Each is null if pnpm did not write it.
type StateFiles = [Value; 2];

/// A small project that stands in for the real one.
#[derive(serde::Serialize)]
pub(super) struct Model {
    /// The text of each file, by its path.
    files: BTreeMap<String, String>,
    is_trusted: bool,
}

/// A hash of what the answer of this machine's pnpm depends on, beside the project. Returns `None` if there is no pnpm.
pub(super) fn environment_hash(root: &Path) -> Option<Blake3> {
    let program = tool::identity("pnpm")?;
    let volume = std::fs::metadata(root).map(|metadata| crate::platform::volume(&metadata)).ok();
    let variables = ["HOME", "PNPM_HOME", "XDG_DATA_HOME", "XDG_CONFIG_HOME", "CI"].map(std::env::var_os);
    let global = npmrc::config_folder().and_then(|folder| disk::read(folder.join("config.yaml")).ok());
    Some(hash_of(&(program, volume, variables, global, config::from_environment("pnpm_config_"))))
}

/// Whether a path in the settings stays inside the project.
fn is_inside(path: &str) -> bool {
    path.trim_start_matches("./").parse::<crate::plan::RelPath>().is_ok()
}

impl Model {
    /// Works out the model's files from the project's settings and members.
    pub(super) fn of(setup: &Setup, graph: &Graph, is_trusted: bool) -> Result<Self> {
        let kept =
            entries(settings::of(setup)).filter(|(key, value)| !has_word(OMITTED_SETTINGS, key) && !value.is_null());
        let mut all = Value::Object(kept.map(|(key, value)| (key.clone(), value.clone())).collect());
        if let Some(overrides) = all.get_mut("overrides") {
            let resolve_reference = |spec: &str| spec.strip_prefix('$').and_then(|name| setup.manifest.wanted(name));
            rewrite_strings(overrides, &|spec| resolve_reference(spec).unwrap_or(spec).into());
        }
        if let Some(store) = all["storeDir"].as_str().filter(|path| !is_inside(path)) {
            all["storeDir"] = setup.config.resolve("", store).display().to_string().into();
        }
        // Both spellings of the default catalog at once are an error.
        if !all["catalog"].is_null()
            && let Some(catalogs) = all["catalogs"].as_object_mut()
        {
            catalogs.remove("default");
        }
        let mut files = BTreeMap::new();
        let patches = entries(&all["patchedDependencies"]).filter_map(|(_, path)| path.as_str());
        for path in patches.filter(|path| is_inside(path)) {
            files.insert(path.to_owned(), EMPTY_PATCH.into());
        }
        all["allowUnusedPatches"] = true.into();
        let mut manifests = manifests(graph, &release::Release::find(setup));
        all["packages"] = manifests.keys().map(|folder| if folder.is_empty() { "." } else { folder }).collect();
        if let Some(version) = setup.pinned()
            && release::version_in_manifest().is_none_or(|installed| installed.to_string() != version)
            && version.parse::<semver::Version>().is_ok()
        {
            manifests.entry(String::new()).or_default()["packageManager"] = format!("pnpm@{version}").into();
        }
        // pnpm records no install of nothing but links, so the model also has a folder that is copied.
        manifests.entry(String::new()).or_default()["devDependencies"] = json!({ "copied": "file:.copied" });
        files.insert(format!(".copied/{MANIFEST}"), json!({ "name": "copied", "version": "1.0.0" }).to_string());
        for (folder, manifest) in manifests {
            files.insert(format!("{folder}/{MANIFEST}").trim_start_matches('/').into(), manifest.to_string());
        }
        files.entry(format!("a/{MANIFEST}")).or_insert("{}".into());
        files.insert("pnpm-workspace.yaml".into(), all.to_string());
        files.insert(".npmrc".into(), npmrc::without_secrets(&setup.config.root.join(".npmrc"))?);
        Ok(Self { files, is_trusted })
    }

    /// What pnpm writes for this model, from the cache or else from an install. Both files are null if pnpm cannot be
    /// asked.
    pub(super) fn state_files(
        &self,
        home: &Home,
        setup: &Setup,
        is_offline: bool,
        permit: &tool::ToolPermit,
    ) -> StateFiles {
        let Some(environment_hash) = environment_hash(&setup.config.root) else { return Default::default() };
        let path = home.0.join("pnpm-v1").join(hash_of(&(environment_hash, setup.config.summary(), self)).to_string());
        if let Some(cached) = std::fs::read(&path).ok().and_then(|bytes| serde_json::from_slice(&bytes).ok()) {
            return cached;
        }
        if permit.check().is_err() {
            return Default::default();
        }
        match self.install(&setup.config.root, is_offline) {
            Ok(files) => {
                let _ = disk::replace(&path, json!(files).to_string().as_bytes(), Audience::Private);
                files
            }
            Err(error) => {
                tracing::info!(
                    "pnpm's own commands may want to install again, since it could not be asked how it notes an install"
                );
                tracing::debug!("{}", error.summary());
                Default::default()
            }
        }
    }

    /// Has pnpm install the model in a temporary folder, and reads what it wrote. The folder is in the project's
    /// `.mochi` if that exists, since pnpm keeps a store on each volume.
    fn install(&self, root: &Path, is_offline: bool) -> Result<StateFiles> {
        let private = ProjectDir(root.into()).dot_mochi();
        let scratch = if private.is_dir() { tempfile::tempdir_in(private)? } else { tempfile::tempdir()? };
        let folder = crate::platform::canonicalize(scratch.path())?;
        for (name, text) in &self.files {
            disk::replace(&folder.join(name), text.as_bytes(), Audience::Private)?;
        }
        let mut pnpm = tool::command("pnpm");
        pnpm.args([
            "install",
            "--no-frozen-lockfile",
            "--ignore-pnpmfile",
            "--ignore-scripts",
            "--config.update-notifier=false",
        ]);
        // The network is only for fetching the release that the project pins.
        pnpm.arg("--config.fetch-retries=0").env_remove("NODE_ENV");
        if !self.is_trusted {
            pnpm.args(NO_VERSION_SWITCH);
        }
        if is_offline {
            pnpm.arg("--offline").env("COREPACK_ENABLE_NETWORK", "0");
        }
        tool::output(pnpm.current_dir(&folder))?;
        let read =
            |name: &str| yaml::parse(Path::new(name), &std::fs::read_to_string(folder.join(name)).ok()?, "").ok();
        let mut files = [MODULES, STATE].map(|name| read(name).unwrap_or_default());
        let [modules, _] = &mut files;
        if let Some(path) = modules["virtualStoreDir"].as_str().filter(|path| path.starts_with("..")) {
            let absolute = config::normalized(&folder.join("node_modules").join(path));
            modules["virtualStoreDir"] = absolute.display().to_string().into();
        }
        for file in &mut files {
            rewrite_strings(file, &|text| text.replace(&*folder.to_string_lossy(), ROOT));
        }
        Ok(files)
    }
}

/// The model's manifests, by folder. If members have commands the model has the members too, since pnpm keeps a hash of
/// their commands.
fn manifests(graph: &Graph, release: &release::Release) -> BTreeMap<String, Value> {
    let dependencies = json!({ "a": "link:a" });
    let is_project_inside =
        |entry: &&Entry| (entry.is_workspace || entry.folder.is_empty()) && !folder::is_outside(&entry.folder);
    let sources = Vec::from_iter(graph.packages.iter().filter(is_project_inside));
    if !release.may_record_member_bins() || !sources.iter().any(|entry| entry.is_workspace && !entry.bin.is_null()) {
        return BTreeMap::from([(String::new(), json!({ "dependencies": dependencies }))]);
    }
    let manifest = |entry: &Entry| {
        // pnpm keeps the hash only for the projects that have some dependency.
        let has_any = entry.edges.iter().any(|edge| edge.need != Need::Workspace);
        merge_objects([
            &json!({ "name": entry.name, "bin": entry.bin, "dependencies": has_any.then_some(&dependencies) }),
        ])
    };
    sources.into_iter().map(|entry| (entry.folder.clone(), manifest(entry))).collect()
}
