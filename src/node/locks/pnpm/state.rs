//! The files by which pnpm knows that a project is installed, so that `pnpm run` installs nothing.
//!
//! pnpm compares them with its defaults and with the place of its store, which change with its
//! version and the machine. So the user's pnpm installs a model of the project once, which has no
//! packages, and shows us.

use std::collections::BTreeMap;
use std::path::Path;

use serde_json::{Map, Value, json};

use super::{names, settings};
use crate::basics::digest::Blake3;
use crate::basics::disk::{self, Audience};
use crate::basics::encoding::hash_of;
use crate::basics::home::{Home, ProjectDir};
use crate::error::{Error, Result};
use crate::node::entry::{Entry, Need};
use crate::node::graph::Graph;
use crate::node::layout::Site;
use crate::node::layout::isolated::{Hoisting, Placed};
use crate::node::locks::{Relocated, Setup};
use crate::node::yaml::{self, entries};
use crate::node::{MANIFEST, folder, tool};
use crate::plan::{Inventory, Note};

const MODULES: &str = "node_modules/.modules.yaml";
const STATE: &str = "node_modules/.pnpm-workspace-state-v1.json";

/// Each file of it, with its text.
type Model = BTreeMap<String, String>;

/// It has the project's plain settings, from which pnpm derives others. If members have commands it
/// has the members too, since pnpm keeps a hash of those.
fn model(setup: &Setup, graph: &Graph) -> Model {
    let plain = entries(settings::of(setup)).filter(|(_, value)| value.is_boolean() || value.is_number());
    let mut all = Value::Object(plain.map(|(key, value)| (key.clone(), value.clone())).collect());
    let is_inside =
        |entry: &&Entry| (entry.is_workspace || entry.folder.is_empty()) && !folder::is_outside(&entry.folder);
    let sources = Vec::from_iter(graph.packages.iter().filter(is_inside));
    let mut files = Model::from([
        (MANIFEST.into(), r#"{"dependencies":{"a":"link:a"}}"#.into()),
        (format!("a/{MANIFEST}"), "{}".into()),
    ]);
    (all["packages"], all["nodeLinker"]) = (json!(["."]), settings::linker(setup).into());
    if sources.iter().any(|entry| entry.is_workspace && !entry.bin.is_null()) {
        let inside = |entry: &Entry| format!("{}/{MANIFEST}", entry.folder).trim_start_matches('/').to_owned();
        let manifest = |entry: &&Entry| {
            // It keeps the hash for those that have any dependency.
            let has_any = entry.edges.iter().any(|edge| edge.need != Need::Workspace);
            let own = json!({ "name": entry.name, "bin": entry.bin, "dependencies": has_any.then(|| json!({ "a": "link:a" })) });
            (inside(entry), merged([&own]).to_string())
        };
        files = sources.iter().map(manifest).collect();
        all["packages"] = sources.iter().filter(|it| it.is_workspace).map(|it| it.folder.clone()).collect();
    }
    files.insert("pnpm-workspace.yaml".into(), all.to_string());
    files
}

/// What the answer of this machine's pnpm depends on. `None` if there is no pnpm.
pub(super) fn surroundings(root: &Path) -> Option<Blake3> {
    let program = tool::identity("pnpm")?;
    let volume = std::fs::metadata(root).map(|it| crate::platform::volume(&it)).ok();
    let variables = ["HOME", "PNPM_HOME", "XDG_DATA_HOME", "XDG_CONFIG_HOME"].map(std::env::var_os);
    Some(hash_of(&(program, volume, variables)))
}

/// pnpm's state names the projects by their whole paths.
pub(super) fn relocate(note: &mut Note, from: &Path, to: &Path) -> Option<Relocated> {
    if note.path.as_str() != STATE {
        return Some(Relocated::Unchanged);
    }
    let mut state: Value = serde_json::from_str(&note.text).ok()?;
    let moved = |(path, project): (&String, &Value)| {
        let path = std::path::PathBuf::from_iter(to.join(Path::new(path).strip_prefix(from).ok()?).components());
        Some((path.display().to_string(), project.clone()))
    };
    state["projects"] = entries(&state["projects"]).map(moved).collect::<Option<_>>()?;
    note.text = format!("{state:#}\n");
    Some(Relocated::Rewritten)
}

/// What pnpm wrote in `MODULES` and `STATE`, each null if it did not.
fn examples(home: &Home, root: &Path, model: &Model) -> [Value; 2] {
    let Some(surroundings) = surroundings(root) else { return Default::default() };
    let path = home.0.join("pnpm-v1").join(hash_of(&(surroundings, model)).to_string());
    if let Some(known) = std::fs::read(&path).ok().and_then(|bytes| serde_json::from_slice(&bytes).ok()) {
        return known;
    }
    let learnt = ask(root, model)
        .inspect_err(|error| tracing::debug!("pnpm showed nothing: {}", error.summary()))
        .unwrap_or_default();
    let _ = disk::replace(&path, json!(learnt).to_string().as_bytes(), Audience::Private);
    learnt
}

/// On the project's volume, since pnpm keeps a store on each.
fn ask(root: &Path, model: &Model) -> Result<[Value; 2]> {
    let private = ProjectDir(root.into()).dot_mochi();
    let folder = if private.is_dir() { tempfile::tempdir_in(private)? } else { tempfile::tempdir()? };
    for (name, text) in model {
        disk::replace(&folder.path().join(name), text.as_bytes(), Audience::Private)?;
    }
    let mut pnpm = tool::command("pnpm");
    pnpm.args(["install", "--offline", "--no-frozen-lockfile", "--config.update-notifier=false"]);
    tool::output(pnpm.current_dir(folder.path()).env("COREPACK_ENABLE_NETWORK", "0"))?;
    let read =
        |name: &str| yaml::parse(Path::new(name), &std::fs::read_to_string(folder.path().join(name)).ok()?, "").ok();
    Ok([MODULES, STATE].map(|name| read(name).unwrap_or_default()))
}

pub(super) fn add(
    site: &mut Site<'_, '_>,
    setup: &Setup,
    graph: &Graph,
    hoisting: &Hoisting,
    placed: &Placed,
) -> Result<()> {
    let ([modules, state], all, omit) =
        (examples(site.home, &setup.config.root, &model(setup, graph)), settings::of(setup), site.omit);
    let mut hoisted = json!({});
    for (alias, at, is_public) in &placed.hoisted {
        let entry = &graph.packages[*at];
        hoisted[if entry.key.is_empty() { &entry.folder } else { &entry.key }][alias] =
            if *is_public { "public" } else { "private" }.into();
    }
    let mut locations = BTreeMap::<_, Vec<_>>::new();
    for (entry, _) in graph
        .packages
        .iter()
        .zip(&placed.present)
        .filter(|(entry, is_present)| **is_present && !entry.key.is_empty() && settings::linker(setup) == "hoisted")
    {
        locations.entry([&*entry.key, &entry.peers].concat()).or_default().push(&entry.folder);
    }
    let is_skipped =
        |at: &usize| !placed.present[*at] && graph.packages[*at].flags.optional && !graph.packages[*at].key.is_empty();
    let patterns = json!({ "hoistPattern": hoisting.private, "publicHoistPattern": hoisting.public });
    let own = json!({
        "hoistedDependencies": hoisted,
        "included": { "dependencies": true, "devDependencies": !omit.dev, "optionalDependencies": !omit.optional },
        "layoutVersion": 5,
        "nodeLinker": settings::linker(setup),
        "hoistedLocations": (!locations.is_empty()).then_some(locations),
        "pendingBuilds": [],
        "skipped": Vec::from_iter((0..graph.packages.len()).filter(is_skipped).map(|at| &graph.packages[at].key)),
        "virtualStoreDir": ".pnpm",
        "virtualStoreDirMaxLength": all["virtualStoreDirMaxLength"],
        "allowBuilds": all["allowBuilds"],
    });
    let path = |text: &str| text.parse().map_err(Error::other);
    let text = format!("{:#}\n", merged([&modules, &patterns, &own]));
    let plan = &mut site.builder.plan;
    plan.inventory = Some(Inventory { path: path(MODULES)?, text });
    // An earlier document locks pnpm itself.
    let text = graph.source.rsplit("\n---").next().unwrap_or_default().trim_start_matches(['\r', '\n']).into();
    plan.notes.push(Note { path: path(&format!("{}/lock.yaml", names::STORE))?, text, is_first_draft: false });
    if state.is_null() {
        return Ok(());
    }
    let projects = (0..graph.packages.len()).filter(|&at| graph.is_project(at)).map(|at| {
        let entry = &graph.packages[at];
        (
            setup.config.resolve("", &entry.folder).display().to_string(),
            merged([&json!({ "name": entry.name, "version": entry.version })]),
        )
    });
    let own = json!({ "dev": !omit.dev, "optional": !omit.optional, "workspacePackagePatterns": all["packages"] });
    // It may hold tokens, and pnpm does not compare it.
    let mut all = all.clone();
    all["registries"].take();
    let settings = merged([&state["settings"], &all, &patterns, &own]);
    // With no date, pnpm compares the manifests and the lock with what is installed.
    let mut own =
        json!({ "lastValidatedTimestamp": 0, "pnpmfiles": [], "filteredInstall": false, "settings": settings });
    own["projects"] = Value::from_iter(projects);
    if let Some(bins) = state["validation"].get("workspaceBins") {
        // It forgets the hashes of a member that it has none of the manifest for.
        let manifests = Value::from_iter(entries(bins).map(|(folder, _)| (folder.clone(), "unknown")));
        let lock = &names::hash(graph.source.as_bytes())[..32];
        own["validation"] =
            json!({ "recordedAtNs": 0, "files": {}, "lockfile": lock, "manifests": manifests, "workspaceBins": bins });
    }
    plan.notes.push(Note { path: path(STATE)?, text: format!("{own:#}\n"), is_first_draft: true });
    Ok(())
}

/// The later wins, unless it is null.
fn merged<const N: usize>(objects: [&Value; N]) -> Value {
    let all = objects.into_iter().flat_map(entries).filter(|(_, value)| !value.is_null());
    Map::from_iter(all.map(|(key, value)| (key.clone(), value.clone()))).into()
}
