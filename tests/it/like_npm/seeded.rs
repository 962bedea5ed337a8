//! Small generated graphs, which npm locks, and of which some are then damaged.

use fastrand::Rng;
use serde_json::{Value, json};

use super::*;
use crate::support::npm::{offer, with_npm};

const NAMES: u8 = 7;
const SECTIONS: [&str; 4] = ["dependencies", "optionalDependencies", "peerDependencies", "devDependencies"];

fn range(random: &mut Rng) -> Value {
    ["^1", "^2", "*", ">=1.0.0"][random.usize(..4)].into()
}

fn manifest(random: &mut Rng, most: usize) -> Value {
    let mut manifest = json!({});
    for _ in 0..random.usize(most / 2..=most) {
        let (section, name) =
            (SECTIONS[[0, 0, 0, 1, 1, 2, 3, 3][random.usize(..8)]], format!("p{}", random.u8(..NAMES)));
        // A peer that any version meets keeps npm from refusing most graphs.
        manifest[section][&name] = if section == SECTIONS[2] { "*".into() } else { range(random) };
        if section == SECTIONS[2] && random.bool() {
            manifest["peerDependenciesMeta"][&name]["optional"] = true.into();
        }
    }
    manifest
}

/// Returns what it did.
fn damage(random: &mut Rng, project: &Project<'_>) -> String {
    let [mut lock, mut manifest] =
        ["package-lock.json", "package.json"].map(|file| serde_json::from_str::<Value>(&project.read(file)).unwrap());
    let packages = lock["packages"].as_object_mut().unwrap();
    let installed = Vec::from_iter(packages.keys().filter(|folder| folder.contains("node_modules/p")).cloned());
    let Some(folder) = random.choice(installed) else { return String::new() };
    let (name, section) = (format!("p{}", random.u8(..NAMES)), SECTIONS[random.usize(..4)]);
    let kind = random.u8(..8);
    match kind {
        0 => packages.retain(|other, _| *other != folder && !other.starts_with(&format!("{folder}/"))),
        1 => packages[&folder][["dev", "optional", "peer"][random.usize(..3)]] = true.into(),
        2 => manifest[section][&name] = range(random),
        3 => drop(manifest.as_object_mut().unwrap().remove(section)),
        4 => manifest["overrides"][&name] = "2.0.0".into(),
        5 => manifest["dependencies"] = manifest.as_object_mut().unwrap().remove(SECTIONS[3]).unwrap_or(json!({})),
        _ => {}
    }
    project.write("package-lock.json", lock.to_string());
    project.write("package.json", manifest.to_string());
    format!("damage {kind} ({folder}, {section}, {name}) of {manifest}\n{lock}")
}

/// `MOCHI_GRAPHS` makes the run longer, and `MOCHI_GRAPH_SEED` another.
#[test]
fn generated_graphs_install_or_are_refused_alike() {
    needs!("npm");
    let (first, mut ends, mut wrong) = (setting("MOCHI_GRAPH_SEED", 0), BTreeSet::new(), Vec::new());
    for seed in first..first + setting("MOCHI_GRAPHS", 10) {
        let (sandbox, mut random) = (Sandbox::new(), Rng::with_seed(seed));
        let link = Link::new(sandbox.registry());
        for id in (0..NAMES).flat_map(|name| [1, 2].map(|major| format!("p{name}@{major}.0.0"))) {
            let mut manifest = manifest(&mut random, 2);
            if random.u8(..12) == 0 {
                manifest["os"] = json!(["darwin"]);
            }
            offer(&sandbox, &link, &id, &[], manifest);
        }
        let (project, mut root) = (with_npm(&sandbox, &link, "app"), manifest(&mut random, 5));
        if random.bool() {
            root["workspaces"] = json!(["m"]);
            project.write("m/package.json", manifest(&mut random, 3).to_string());
        }
        project.write("package.json", root.to_string());
        project.sh("npm install --package-lock-only --force");
        let done = damage(&mut random, &project);
        let flags =
            ["", "", "--omit dev", "--omit optional", "--omit dev --omit optional", "--omit peer"][random.usize(..6)];
        match compare(&project, "", flags, &mut || ()) {
            Ok(end) => drop(ends.insert(end.is_ok())),
            Err(difference) => wrong.push(format!("seed {seed} {flags}: {difference}{done}")),
        }
    }
    assert!(wrong.is_empty(), "{}", wrong.join("\n\n"));
    assert_eq!(ends.len(), 2, "all were installed, or all refused");
}
