//! The files by which pnpm knows that a project is installed, so that `pnpm run` installs nothing.

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};
use std::time::SystemTime;

use serde_json::{Map, Value, json};

use super::model::{MODULES, Model, ROOT, STATE};
use super::{config_packages, names, settings};
use crate::error::{Error, Result};
use crate::node::Manifest;
use crate::node::graph::Graph;
use crate::node::layout::Placement;
use crate::node::layout::isolated::{Hoisting, Placed};
use crate::node::locks::Setup;
use crate::node::locks::tool_settings::rewrite_strings;
use crate::node::yaml::entries;
use crate::plan::{Inventory, Note};

/// pnpm's state has whole paths, and a time that has to follow the checkout's files.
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
    note.text = dated(state, setup);
    Some(())
}

/// The state's text, with a time just after the last change to what mochi has held against the lock.
/// pnpm looks again at whatever is newer.
fn dated(mut state: Value, setup: &Setup) -> String {
    let manifests = entries(&state["projects"]).map(|(folder, _)| Manifest::path(Path::new(folder)));
    let patches = entries(&settings::of(setup)["patchedDependencies"]).filter_map(|(_, path)| path.as_str());
    let pnpmfiles = state["pnpmfiles"].as_array().into_iter().flatten().filter_map(Value::as_str);
    // A look into what is installed would have it fetched.
    let others = patches.chain(pnpmfiles).filter(|path| !path.contains("node_modules/"));
    let files = manifests.chain(others.map(|path| setup.config.resolve("", path))).chain([setup.lock.path.clone()]);
    let newest = files.filter_map(|path| std::fs::metadata(path).ok()?.modified().ok()).max();
    let since_epoch = newest.and_then(|time| time.duration_since(SystemTime::UNIX_EPOCH).ok()).unwrap_or_default();
    // pnpm takes a whole second, as an archive leaves it, for any moment in that second.
    let margin = if since_epoch.subsec_millis() == 0 { 1001 } else { 1 };
    state["lastValidatedTimestamp"] = (since_epoch.as_millis() as u64 + margin).into();
    format!("{state:#}\n")
}

pub(super) fn add(
    placement: &mut Placement<'_, '_>,
    setup: &Setup,
    graph: &Graph,
    hoisting: &Hoisting,
    placed: &Placed,
) -> Result<()> {
    let all = settings::of(setup);
    let omit = placement.omit;
    let mut examples =
        Model::of(setup, graph, placement.is_trusted)?.examples(placement.home, setup, placement.registries.offline);
    // A store inside the project ties the plan to this checkout.
    placement.is_bound_to_its_place = examples[0].to_string().contains(ROOT);
    for example in &mut examples {
        rewrite_strings(example, &|text| text.replace(ROOT, &setup.config.root.to_string_lossy()));
    }
    let [modules, state] = examples;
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
    let usual = json!({ "virtualStoreDir": ".pnpm", "virtualStoreDirMaxLength": all["virtualStoreDirMaxLength"] });
    let own = json!({
        "hoistedDependencies": hoisted,
        "included": { "dependencies": true, "devDependencies": !omit.dev, "optionalDependencies": !omit.optional },
        "layoutVersion": 5,
        "nodeLinker": settings::linker(setup),
        "hoistedLocations": (!locations.is_empty()).then_some(locations),
        "pendingBuilds": [],
        "injectedDeps": {},
        "skipped": Vec::from_iter((0..graph.packages.len()).filter(is_skipped).map(|at| &graph.packages[at].key)),
        "allowBuilds": all["allowBuilds"],
    });
    let path = |text: &str| text.parse().map_err(Error::other);
    let text = format!("{:#}\n", merged([&usual, &modules, &patterns, &own]));
    let plan = &mut placement.builder.plan;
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
    let pnpmfiles = config_packages::pnpmfiles(setup).into_iter().map(|path| setup.config.resolve("", &path));
    let mut own = merged([&json!({
        "pnpmfiles": Vec::from_iter(pnpmfiles),
        "filteredInstall": false,
        "settings": merged([&state["settings"], &own]),
        "configDependencies": all["configDependencies"],
    })]);
    own["projects"] = Value::from_iter(projects);
    if let Some(bins) = state["validation"].get("workspaceBins") {
        // It forgets the hashes of a member that it has none of the manifest for.
        let manifests = Value::from_iter(entries(bins).map(|(folder, _)| (folder.clone(), "unknown")));
        let lock = &names::hash(graph.source.as_bytes())[..32];
        own["validation"] =
            json!({ "recordedAtNs": 0, "files": {}, "lockfile": lock, "manifests": manifests, "workspaceBins": bins });
    }
    plan.notes.push(Note { path: path(STATE)?, text: dated(own, setup), is_first_draft: true });
    Ok(())
}

/// The later wins, unless it is null.
pub(super) fn merged<const N: usize>(objects: [&Value; N]) -> Value {
    let all = objects.into_iter().flat_map(entries).filter(|(_, value)| !value.is_null());
    Map::from_iter(all.map(|(key, value)| (key.clone(), value.clone()))).into()
}
