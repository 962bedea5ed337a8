//! What is installed, and what is refused.

use fastrand::Rng;

use super::*;
use crate::like_npm::TOOLS;
use crate::like_pnpm::locks::generated_manifest;

#[test]
#[ignore = "installs bun, pnpm and Yarn; run with --include-ignored"]
fn a_workspace_loads_what_its_tool_has_it_load() {
    let sandbox = Sandbox::new();
    let (link, mut wrong) = (Link::new(sandbox.registry()), Vec::new());
    for tool in ALL {
        match compare(&workspace(&sandbox, &link, tool), tool) {
            Ok(Ok(lines)) => {
                let all = Vec::from_iter(lines).join("\n");
                assert_says!(
                    all,
                    "takes host = host@1.0.0",
                    "native-mac = nothing",
                    "native-linux = native",
                    "forced = forced@2"
                );
            }
            Ok(Err(said)) | Err(said) => wrong.push(format!("{}: {said}", tool.name)),
        }
    }
    assert!(wrong.is_empty(), "{}", wrong.join("\n\n"));
}

#[test]
#[ignore = "installs Yarn; run with --include-ignored"]
fn what_yarn_adds_to_packages_is_added() {
    let sandbox = Sandbox::new();
    let link = Link::new(sandbox.registry());
    // The file that Yarn's patch replaces.
    let options = npm::tool("resolve", "1.22.8").join("../resolve/lib/normalize-options.js");
    let options = std::fs::read_to_string(options).unwrap();
    for (id, files, manifest) in [
        ("resolve@1.22.8", &[("lib/normalize-options.js", &*options)][..], json!({})),
        ("resolve@1.20.0", &[("lib/normalize-options.js", "no patch fits this\n")], json!({})),
        // Yarn knows that it needs `request`, `yamlparser` and `semver`.
        ("useragent@2.3.0", &[], json!({})),
        ("request@2.88.0", &[], json!({})),
        ("yamlparser@0.0.2", &[], json!({})),
        ("semver@5.5.0", &[], json!({})),
        ("semver@7.0.0", &[], json!({})),
        ("@types/semver@1.0.0", &[], json!({})),
        ("typed@1.0.0", &[], json!({ "peerDependencies": { "semver": "*" } })),
        (
            "bundler@1.0.0",
            &[("node_modules/semver/package.json", r#"{"version":"0.0.1"}"#)],
            json!({ "dependencies": { "semver": "7" }, "bundleDependencies": ["semver"] }),
        ),
    ] {
        offer(&sandbox, &link, id, files, manifest);
    }
    for tool in [YARN_4, YARN_4_LINKED] {
        let project = project(&sandbox, &link, tool).with("UNDECLARED", "semver @types/semver");
        let root = json!({ "resolve": "1.22.8", "useragent": "2", "semver": "7", "bundler": "1" });
        project.write("package.json", json!({ "workspaces": ["w/*"], "dependencies": root }).to_string());
        let member = json!({ "resolve": "1.20.0", "typed": "1", "semver": "5", "@types/semver": "1" });
        project.write("w/m/package.json", json!({ "name": "m", "dependencies": member }).to_string());
        tool.write_lock(&project);
        let lines = Vec::from_iter(compare(&project, tool).flatten().unwrap_or_else(|it| panic!("{it}"))).join("\n");
        assert_says!(lines, "takes semver = semver@5.5.0", "takes @types/semver = @types/semver@1.0.0");
        project.ok("install --mode eager");
        assert_ne!(project.read("node_modules/resolve/lib/normalize-options.js"), options, "{}", tool.name);
    }
}

#[test]
#[ignore = "installs bun and Yarn; run with --include-ignored"]
fn a_stale_lock_is_refused_where_its_tool_refuses_it() {
    let sandbox = Sandbox::new();
    let (link, mut wrong) = (Link::new(sandbox.registry()), Vec::new());
    publish(&sandbox, &link);
    for tool in [BUN, YARN_1, YARN_4] {
        let locked = project(&sandbox, &link, tool);
        locked
            .write("package.json", json!({ "name": "app", "dependencies": { "host": "1", "fixed": "1" } }).to_string());
        tool.write_lock(&locked);
        for (number, (change, named)) in [
            ("it.dependencies.tool = `1`", "`tool`"),
            ("it.dependencies.host = `2`", "`host`"),
            ("it.dependencies.fixed = `^1.0.0`", "`fixed`"),
            ("delete it.dependencies.fixed", "`fixed`"),
            ("it.resolutions = { leaf: `2.0.0` }", "`leaf`"),
            ("it.description = `changed`", "nothing"),
        ]
        .into_iter()
        .enumerate()
        {
            // Yarn 1 would ask the registry, and install what no lock vouches for.
            if tool == YARN_1 && change.contains("resolutions") {
                continue;
            }
            let project = locked.checkout(&format!("{}-{number}", tool.name));
            project.sh(&format!("{TOOLS}manifest '{change}'"));
            match compare(&project, tool) {
                Ok(Ok(_)) if number > 1 => {}
                Ok(Err(said)) if said.contains(named) && said.contains("hint: run `") => {}
                other => wrong.push(format!("{} {change}: {other:?}", tool.name)),
            }
        }
    }
    assert!(wrong.is_empty(), "{}", wrong.join("\n\n"));
}

/// `MOCHI_GRAPHS` makes the run longer, and `MOCHI_GRAPH_SEED` another.
#[test]
#[ignore = "installs bun, pnpm and Yarn; run with --include-ignored"]
fn generated_graphs_load_what_their_tool_has_them_load() {
    let (first, mut wrong) = (setting("MOCHI_GRAPH_SEED", 0), Vec::new());
    for seed in first..first + setting("MOCHI_GRAPHS", 2) {
        let (sandbox, mut random) = (Sandbox::new(), Rng::with_seed(seed));
        let link = Link::new(sandbox.registry());
        for id in (0..8).flat_map(|name| [1, 2].map(|major| format!("p{name}@{major}.0.0"))) {
            let mut manifest = distinct(generated_manifest(&mut random, 3), &id[..2]);
            if random.u8(..4) == 0 {
                manifest["bin"] = json!({ &id[..2]: "index.js" });
            }
            offer(&sandbox, &link, &id, &[], manifest);
        }
        let manifests = [".", "w/m", "w/n"].map(|folder| (folder, distinct(generated_manifest(&mut random, 4), "")));
        for tool in ALL.into_iter().filter(|tool| *tool != YARN_3 || seed > 1) {
            let project = project(&sandbox, &link, tool).with("UNDECLARED", "p0 p1 p2 p3 p4 p5 p6 p7");
            for (folder, mut manifest) in manifests.clone() {
                (manifest["name"], manifest["version"]) = (folder.replace(['/', '.'], "a").into(), "1.0.0".into());
                if folder == "." {
                    (manifest["private"], manifest["workspaces"]) = (true.into(), json!(["w/*"]));
                }
                project.write(&format!("{folder}/package.json"), manifest.to_string());
            }
            tool.write_lock(&project);
            wrong.extend(compare(&project, tool).flatten().err().map(|said| format!("seed {seed}: {said}")));
        }
    }
    assert!(wrong.is_empty(), "{}", wrong.join("\n\n"));
}

/// Keeps each name in one section, and takes out the package's own.
fn distinct(mut manifest: serde_json::Value, own: &str) -> serde_json::Value {
    let mut seen = BTreeSet::from([own.to_owned()]);
    let sections = manifest.as_object_mut().unwrap().values_mut();
    sections.for_each(|section| section.as_object_mut().unwrap().retain(|name, _| seen.insert(name.clone())));
    manifest
}

#[test]
#[ignore = "installs bun, pnpm, Yarn and a large project; run with --include-ignored"]
fn slow_webapp_loads_what_each_tool_has_it_load_and_works_lazily() {
    needs!("fuse");
    for tool in [PNPM_HOISTED, BUN, YARN_1, YARN_4, YARN_4_LINKED] {
        let (sandbox, locked) = (Sandbox::new(), Locked::new(tool, "webapp"));
        let link = Link::new(&locked.mirror);
        let lazy = locked.checkout(&sandbox, "lazy", &link);
        lazy.sh("$MOCHI install --ignore-scripts; node server.cjs");
        let (fetched, all) = (link.count(".tgz") as u64, lazy.json("status")["packages"].as_u64().unwrap());
        assert!((1..all / 4).contains(&fetched), "{}: {fetched} of {all}", tool.name);
        for command in ["tsc", "eslint src", "vitest run", "vite build"] {
            lazy.sh(&format!("{} {} {command}", tool.command, if tool == PNPM_HOISTED { "exec" } else { "run" }));
        }
        let project = locked.checkout(&sandbox, "app", &link);
        assert!(compare(&project, tool).flatten().unwrap_or_else(|it| panic!("{it}")).len() > 1000);
    }
}
