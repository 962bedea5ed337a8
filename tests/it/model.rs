//! Seeded random npm plans, one after another, against a plain model of what they should give.

use serde_json::{Value, json};

use crate::support::snapshot::{Seen, Snapshot, assert_same, file, packages};
use crate::support::*;

const NAMES: [&str; 4] = ["a", "b", "@s/c", "@s/d"];
const PATHS: [&str; 5] = ["x", "lib/x", "lib/deep/y", "é z", "node_modules/a/stowaway"];

/// Adds some packages below `holder`, to the lock and to the model.
fn add(sandbox: &Sandbox, random: &mut fastrand::Rng, holder: &str, lock: &mut Value, model: &mut Snapshot) {
    for name in NAMES {
        if random.usize(..2 + holder.len() / 4) > 0 {
            continue;
        }
        // Its version decides its files, so that the same archive comes up in many places.
        let version = random.u64(..4);
        let (id, folder, mut own) = (
            format!("{name}@{version}.0.0"),
            format!("{holder}node_modules/{name}"),
            fastrand::Rng::with_seed(version),
        );
        let mut files: Vec<_> = PATHS
            .iter()
            .filter(|_| own.bool())
            .map(|path| (*path, id.repeat(path.len() * version as usize * 2000)))
            .collect();
        files.extend([("cli", format!("#!/bin/sh\r\n{id}")), ("index.js", id.clone()), ("package.json", "{}".into())]);
        let command = random.bool().then(|| name.replace("@s/", ""));
        let more = command.as_ref().map_or(json!({}), |command| json!({ "bin": { command: "cli" } }));
        lock[&folder] = sandbox.npm_package(
            &id,
            &files.iter().map(|(path, text)| (*path, text.as_str())).collect::<Vec<_>>(),
            more,
        );
        model.retain(|path, _| !path.starts_with(&format!("{folder}/")));
        model.extend(files.iter().map(|(path, text)| (format!("{folder}/{path}"), file(text.as_bytes(), false))));
        if let Some(command) = command {
            let fixed = file(format!("#!/bin/sh\n{id}").as_bytes(), true);
            model.extend([
                (format!("{folder}/cli"), fixed.clone()),
                (format!("{holder}node_modules/.bin/{command}"), fixed),
            ]);
        }
        add(sandbox, random, &format!("{folder}/"), lock, model);
    }
}

#[test]
fn a_live_mount_and_an_eager_tree_follow_the_model() {
    let sandbox = Sandbox::new();
    let (modes, mut sizes) = (modes(), 0);
    for seed in 0..30 {
        let (mut lock, mut files) = (json!({}), Snapshot::new());
        add(&sandbox, &mut fastrand::Rng::with_seed(seed), "", &mut lock, &mut files);
        let mut model = Snapshot::new();
        for (path, seen) in files {
            let path = path.strip_prefix("node_modules/").unwrap();
            model.extend(
                path.match_indices('/')
                    .map(|(end, _)| (path[..end].to_owned(), Seen::Folder))
                    .chain([(path.to_owned(), seen)]),
            );
        }
        sizes += model.len();
        for mode in &modes {
            let project = sandbox.npm_project(mode, lock.clone());
            project.ok(&format!("install --mode {mode}"));
            // Misses are cached by the kernel, and must not outlive the plan.
            for path in NAMES.iter().flat_map(|name| PATHS.map(|path| format!("{name}/{path}"))) {
                assert_eq!(
                    project.path(&format!("node_modules/{path}")).exists(),
                    model.contains_key(&path),
                    "seed {seed}, {mode}: {path}"
                );
            }
            assert_same(&packages(project.path("node_modules")), &model);
            project.ok("status --verify");
        }
    }
    assert!(sizes > 500);
}
