//! Members of an isolated layout have real folders of links, and no mounts of their own.

use serde_json::json;

use crate::support::*;

const PROGRAM: &str = "#!/bin/sh\necho ran";

/// The members `w/a` and `w/deep/b` need `cli`, which has a command, and `w/a` also another version of `lib`
/// than the root.
fn workspace<'a>(sandbox: &'a Sandbox, link: &Link) -> Project<'a> {
    let manifest = json!({ "name": "cli", "version": "1.0.0", "bin": "run.sh" }).to_string();
    let cli = sandbox.npm_package("cli@1.0.0", &[("package.json", &manifest), ("run.sh", PROGRAM)], json!({}));
    let [one, two] = ["lib@1.0.0", "lib@2.0.0"].map(|id| sandbox.npm_package(id, &[], json!({})));
    let project = sandbox.folder("app").via(link);
    let mut lock = String::from("lockfileVersion: '9.0'\nimporters:\n");
    let importers = [
        (".", json!({ "lib": "1.0.0" })),
        ("w/a", json!({ "cli": "1.0.0", "lib": "2.0.0" })),
        ("w/deep/b", json!({ "cli": "1.0.0" })),
    ];
    for (folder, needs) in importers {
        project.write(&format!("{folder}/package.json"), json!({ "dependencies": needs }).to_string());
        lock += &format!("  {folder}:\n    dependencies:\n");
        for (name, version) in needs.as_object().unwrap() {
            lock += &format!("      {name}: {{ specifier: {version}, version: {version} }}\n");
        }
    }
    lock += "packages:\n";
    for (id, entry) in [("cli@1.0.0", cli), ("lib@1.0.0", one), ("lib@2.0.0", two)] {
        lock += &format!("  {id}: {{ resolution: {{ integrity: {} }}, hasBin: {} }}\n", entry["integrity"], id < "lib");
    }
    lock += "snapshots: { cli@1.0.0: {}, lib@1.0.0: {}, lib@2.0.0: {} }\n";
    project.write("pnpm-lock.yaml", lock);
    project.write("pnpm-workspace.yaml", "packages: [w/a, w/deep/b]\n");
    project
}

const WORKS: &str = "test $(w/a/node_modules/.bin/cli) = ran; cd w/deep/b; test $(node_modules/.bin/cli) = ran
    test $($(realpath node_modules/.bin/cli)) = ran; grep -q lib@2 ../../a/node_modules/lib/index.js";

#[test]
fn a_workspace_takes_one_mount_and_stays_lazy() {
    needs!("fuse");
    let sandbox = Sandbox::new();
    let link = Link::new(sandbox.registry());
    let project = workspace(&sandbox, &link);
    project.sh("$MOCHI install; $MOCHI status; $MOCHI diff; ls -l w/a/node_modules; test -d w/a/node_modules/.bin");
    assert_eq!(sandbox.mounts(), [project.path("node_modules")]);
    assert_eq!((link.count(".tgz"), link.count("lib-2")), (1, 1), "only what hides another version is fetched");
    project.sh(WORKS);
    for mode in ["eager", "mount", "eager", "mount"] {
        let said = project.sh(&format!("$MOCHI install --mode {mode}; {WORKS}")).stderr;
        assert!(!said.contains("warning"), "{said}");
    }
    project.sh("$MOCHI clean; test -z \"$(find . -name node_modules)\"");
}

#[test]
fn an_install_mends_the_links_and_keeps_what_was_added() {
    needs!("fuse");
    let sandbox = Sandbox::new();
    let link = Link::new(sandbox.registry());
    let project = workspace(&sandbox, &link);
    project.sh("$MOCHI install; $MOCHI install; rm -r w/deep/b/node_modules w/a/node_modules/lib; cd w/a/node_modules
        mkdir lib shim .cache; echo mine | tee lib/index.js shim/index.js .cache/x");
    let changes = project.json("status")["changes"].to_string();
    assert_says!(changes, "w/deep/b/node_modules/cli", "w/a/node_modules/lib");
    assert_says!(project.ok("install").stderr, "w/a/node_modules/.mochi-edited/lib-1");
    project.sh(WORKS);
    project.sh("cd w/a/node_modules; cat shim/index.js .cache/x .mochi-edited/lib-1/index.js");
    assert_says!(project.ok("install").stderr, "up to date");

    project.write("w/a/package.json", r#"{ "dependencies": { "cli": "1.0.0" } }"#);
    project.sh("sed -i '/specifier: \"2.0.0\"/d' pnpm-lock.yaml; $MOCHI install; test ! -L w/a/node_modules/lib");
}

#[test]
fn a_write_to_a_members_bin_lands_in_a_real_folder() {
    needs!("fuse");
    let sandbox = Sandbox::new();
    let link = Link::new(sandbox.registry());
    let project = workspace(&sandbox, &link);
    project.write("launcher", "#!/bin/sh\nbasedir=$(dirname $0); sh $basedir/../cli/run.sh");
    project.sh("$MOCHI install; install launcher w/a/node_modules/.bin/new; rm w/deep/b/node_modules/.bin/cli
        test $(w/a/node_modules/.bin/new) = ran; test $(w/a/node_modules/.bin/cli) = ran");
    project.sh(&format!("$MOCHI install; test ! -e w/a/node_modules/.bin/new; {WORKS}"));
    // A deleter that goes file by file is not kept out.
    project.sh("find node_modules -mindepth 1 -name '*' -delete");
    assert!(sandbox.mounts().is_empty());
}

#[test]
fn edits_under_a_members_mount_are_kept_when_it_needs_none_any_more() {
    needs!("fuse");
    let sandbox = Sandbox::new();
    let link = Link::new(sandbox.registry());
    let project = workspace(&sandbox, &link);
    for before in ["true", "$MOCHI unmount"] {
        project.sh("echo nodeLinker: hoisted >> pnpm-workspace.yaml; $MOCHI install");
        assert!(sandbox.mounts().contains(&project.path("w/a/node_modules")));
        project.sh(&format!(
            "(cd w/a/node_modules; mkdir .cache; echo mine | tee .cache/x >> lib/index.js); {before}
            sed -i /hoisted/d pnpm-workspace.yaml; $MOCHI install; {WORKS}"
        ));
        assert_eq!(sandbox.mounts(), [project.path("node_modules")]);
        project.sh("cd w/a/node_modules; grep mine .cache/x; grep -r mine .mochi-edited; rm -r .cache .mochi-edited");
    }
}

#[test]
fn a_members_command_brings_back_a_lost_mount() {
    needs!("root");
    let sandbox = Sandbox::new();
    let link = Link::new(sandbox.registry());
    let project = workspace(&sandbox, &link);
    project.sh(&format!("$MOCHI install; {WORKS}"));
    for command in ["w/a/node_modules/.bin/cli", "PATH=$PWD/w/a/node_modules/.bin:$PWD/node_modules/.bin:$PATH cli"] {
        // A mount of the project alone shows what is under the others.
        let is_stubbed =
            "mkdir -p ../under; unshare -m sh -c 'mount --bind . ../under; test -e ../under/w/a/node_modules/.bin/cli'";
        eventually("the stubs are written", || {
            project.outcome(project.command("sh").args(["-ec", is_stubbed])).code == Some(0)
        });
        sandbox.kill_all();
        assert_eq!(project.sh(&format!("umount -l node_modules; {command}")).stdout, "ran\n");
    }
}

#[test]
fn a_manifest_alone_brings_no_companion() {
    needs!("fuse");
    let sandbox = Sandbox::new();
    let link = Link::new(sandbox.registry());
    let project = workspace(&sandbox, &link);
    let integrity = &sandbox.npm_package("lib@3.0.0", &[], json!({}))["integrity"];
    let lock = project
        .read("pnpm-lock.yaml")
        .replace("packages:\n", &format!("packages:\n  lib@3.0.0: {{ resolution: {{ integrity: {integrity} }} }}\n"))
        .replace("cli@1.0.0: {}", "lib@3.0.0: {}, cli@1.0.0: { dependencies: { lib: 3.0.0 } }");
    project.write("pnpm-lock.yaml", lock);
    project.sh("$MOCHI install --prefetch none; cat w/a/node_modules/cli/package.json");
    assert_eq!(link.count("lib-3"), 0);
    project.read("w/a/node_modules/cli/index.js");
    assert_eq!(link.count("lib-3"), 1);
}
