//! Writes the files by which pnpm knows that a project is installed, so that `pnpm run` installs nothing.
//!
//! What they say of pnpm's settings and its store is taken from pnpm's own install of a [`Model`].

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};
use std::time::SystemTime;

use serde_json::{Value, json};

use super::model::{MODULES, Model, ROOT, STATE};
use super::{config_packages, names, settings};
use crate::error::{Error, Result};
use crate::node::graph::Graph;
use crate::node::layout::Placement;
use crate::node::layout::isolated::{HoistedName, Hoisting, Placed};
use crate::node::locks::Setup;
use crate::node::locks::tool_settings::{merge_objects, rewrite_strings};
use crate::node::yaml::entries;
use crate::node::{Manifest, Omit};
use crate::plan::{Inventory, Note};

/// Updates the workspace state of a checkout at `from` for this checkout. It has absolute paths, and a timestamp that
/// has to follow the checkout's files. Any other note stays as it is. Returns `None` if the state cannot be parsed.
pub(super) fn relocate(note: &mut Note, from: &Path, setup: &Setup) -> Option<()> {
    if note.path.as_str() != STATE {
        return Some(());
    }
    let moved = |text: &str| match Path::new(text).strip_prefix(from) {
        Ok(inside) => PathBuf::from_iter(setup.config.root.join(inside).components()).display().to_string(),
        Err(_) => text.to_owned(),
    };
    let mut state: Value = serde_json::from_str(&note.text).ok()?;
    state["projects"] = entries(&state["projects"]).map(|(path, project)| (moved(path), project.clone())).collect();
    rewrite_strings(&mut state, &moved);
    note.text = with_timestamp(state, setup);
    Some(())
}

/// The text of the workspace state, with a timestamp just after the last change to any file that mochi has checked
/// against the lock. pnpm looks again at whatever is newer.
fn with_timestamp(mut state: Value, setup: &Setup) -> String {
    let manifests = entries(&state["projects"]).map(|(folder, _)| Manifest::path(Path::new(folder)));
    let patches = entries(&settings::of(setup)["patchedDependencies"]).filter_map(|(_, path)| path.as_str());
    let pnpmfiles = state["pnpmfiles"].as_array().into_iter().flatten().filter_map(Value::as_str);
    // A look at a file in `node_modules` would have its package fetched.
    let others = patches.chain(pnpmfiles).filter(|path| !path.contains("node_modules/"));
    let files = manifests.chain(others.map(|path| setup.config.resolve("", path))).chain([setup.lock.path.clone()]);
    let newest = files.filter_map(|path| std::fs::metadata(path).ok()?.modified().ok()).max();
    let since_epoch = newest.and_then(|time| time.duration_since(SystemTime::UNIX_EPOCH).ok()).unwrap_or_default();
    // pnpm takes a whole second, as an archive leaves it, for any moment in that second.
    let margin = if since_epoch.subsec_millis() == 0 { 1001 } else { 1 };
    state["lastValidatedTimestamp"] = (since_epoch.as_millis() as u64 + margin).into();
    format!("{state:#}\n")
}

/// Adds [`MODULES`] and pnpm's copy of the lock to the plan, and [`STATE`] too if pnpm wrote one for the model.
pub(super) fn add(
    placement: &mut Placement<'_, '_>,
    setup: &Setup,
    graph: &Graph,
    hoisting: &Hoisting,
    placed: &Placed,
) -> Result<()> {
    let omit = placement.omit;
    let model = Model::of(setup, graph, placement.is_trusted)?;
    let [mut model_modules, mut model_state] =
        model.state_files(placement.home, setup, placement.registries.offline, placement.permit);
    // A store inside the project ties the plan to this checkout.
    placement.is_bound_to_its_place = model_modules.to_string().contains(ROOT);
    for file in [&mut model_modules, &mut model_state] {
        rewrite_strings(file, &|text| text.replace(ROOT, &setup.config.root.to_string_lossy()));
    }
    let path = |text: &str| text.parse().map_err(Error::other);
    let plan = &mut placement.builder.plan;
    let modules = modules_file(setup, graph, hoisting, placed, omit, &model_modules);
    plan.inventory = Some(Inventory { path: path(MODULES)?, text: format!("{modules:#}\n") });
    // Only the lock's last document is copied. An earlier one locks pnpm itself.
    let text = graph.source.rsplit("\n---").next().unwrap_or_default().trim_start_matches(['\r', '\n']).into();
    plan.notes.push(Note { path: path(&format!("{}/lock.yaml", names::STORE))?, text, is_first_draft: false });
    if !model_state.is_null() {
        let state = workspace_state(setup, graph, omit, &model_state);
        plan.notes.push(Note { path: path(STATE)?, text: with_timestamp(state, setup), is_first_draft: true });
    }
    Ok(())
}

/// The contents of [`MODULES`]: what pnpm wrote there for the model, and over that what is true of this install.
fn modules_file(
    setup: &Setup,
    graph: &Graph,
    hoisting: &Hoisting,
    placed: &Placed,
    omit: Omit,
    from_model: &Value,
) -> Value {
    let all = settings::of(setup);
    let linker = settings::linker(setup);
    let mut hoisted = json!({});
    for HoistedName { name, to, is_public } in &placed.hoisted {
        let entry = &graph.packages[*to];
        let key = if entry.key.is_empty() { &entry.folder } else { &entry.key };
        hoisted[key][name] = if *is_public { "public" } else { "private" }.into();
    }
    let mut locations = BTreeMap::<_, Vec<_>>::new();
    let mut skipped = Vec::new();
    for (entry, &is_present) in graph.packages.iter().zip(&placed.present).filter(|(entry, _)| !entry.key.is_empty()) {
        if is_present && linker == "hoisted" {
            locations.entry([&*entry.key, &entry.peers].concat()).or_default().push(&entry.folder);
        }
        if !is_present && entry.flags.optional {
            skipped.push(&entry.key);
        }
    }
    let defaults = json!({ "virtualStoreDir": ".pnpm", "virtualStoreDirMaxLength": all["virtualStoreDirMaxLength"] });
    let patterns = json!({ "hoistPattern": hoisting.private, "publicHoistPattern": hoisting.public });
    let own = json!({
        "hoistedDependencies": hoisted,
        "included": { "dependencies": true, "devDependencies": !omit.dev, "optionalDependencies": !omit.optional },
        "layoutVersion": 5,
        "nodeLinker": linker,
        "hoistedLocations": (!locations.is_empty()).then_some(locations),
        "pendingBuilds": [],
        "injectedDeps": {},
        "skipped": skipped,
        "allowBuilds": all["allowBuilds"],
    });
    merge_objects([&defaults, from_model, &patterns, &own])
}

/// The contents of [`STATE`] without the timestamp. The settings and the hashes of the members' commands are from what
/// pnpm wrote there for the model.
fn workspace_state(setup: &Setup, graph: &Graph, omit: Omit, from_model: &Value) -> Value {
    let all = settings::of(setup);
    let projects = (0..graph.packages.len()).filter(|&at| graph.is_project(at)).map(|at| {
        let entry = &graph.packages[at];
        let path = setup.config.resolve("", &entry.folder).display().to_string();
        (path, merge_objects([&json!({ "name": entry.name, "version": entry.version })]))
    });
    let own_settings =
        json!({ "dev": !omit.dev, "optional": !omit.optional, "workspacePackagePatterns": all["packages"] });
    let pnpmfiles = config_packages::pnpmfiles(setup).into_iter().map(|path| setup.config.resolve("", &path));
    let mut state = merge_objects([&json!({
        "pnpmfiles": Vec::from_iter(pnpmfiles),
        "filteredInstall": false,
        "settings": merge_objects([&from_model["settings"], &own_settings]),
        "configDependencies": all["configDependencies"],
    })]);
    state["projects"] = Value::from_iter(projects);
    if let Some(bins) = from_model["validation"].get("workspaceBins") {
        // pnpm forgets the hashes of a member's commands unless it has a hash of that member's manifest too.
        let manifests = Value::from_iter(entries(bins).map(|(folder, _)| (folder.clone(), "unknown")));
        let lock = &names::sha256_hex(graph.source.as_bytes())[..32];
        state["validation"] =
            json!({ "recordedAtNs": 0, "files": {}, "lockfile": lock, "manifests": manifests, "workspaceBins": bins });
    }
    state
}
