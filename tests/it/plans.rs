//! The store's cache of plans.

use serde_json::json;

use crate::support::snapshot::files;
use crate::support::tools::{BUN, PNPM, YARN_1, YARN_4};
use crate::support::*;

/// Installs, and returns whether the plan came from the store.
fn is_hit(project: &Project<'_>, flags: &str) -> bool {
    project.ok(&format!("install -v {flags}")).stderr.contains("the plan is from the store")
}

fn workspace(sandbox: &Sandbox) -> Project<'_> {
    let project = sandbox.npm_project(
        "app",
        json!({
            "": { "workspaces": ["w/*"] },
            "w/m": { "name": "m", "dependencies": { "a": "1" } },
            "node_modules/m": { "link": true, "resolved": "w/m" },
            "node_modules/a": sandbox.npm_package("a@1.0.0", &[], json!({})),
            "node_modules/b": sandbox.npm_package("b@1.0.0", &[], json!({ "dev": true })),
        }),
    );
    project.write("w/m/package.json", r#"{ "name": "m", "dependencies": { "a": "1" } }"#);
    project
}

#[test]
fn a_plan_is_used_again_only_while_all_that_it_came_from_is_the_same() {
    let (sandbox, mut count) = (Sandbox::new(), 0);
    let link = Link::new(sandbox.registry());
    let first = workspace(&sandbox).via(&link);
    let mut another = |script: &str| {
        count += 1;
        let project = first.checkout(&format!("c{count}"));
        project.sh(script);
        project
    };
    assert!(!is_hit(&first, ""));
    for mode in modes() {
        let same = another(":");
        assert!(is_hit(&same, &format!("--mode {mode}")));
        assert_eq!(snapshot(same.path("node_modules")), snapshot(first.path("node_modules")));
    }
    assert!(is_hit(&another("echo //host/:_authToken=secret > .npmrc"), ""));

    let fewer = another("echo omit=dev > .npmrc");
    assert!(!is_hit(&fewer, "") && !fewer.path("node_modules/b").exists());
    assert!(!is_hit(&another(":"), "--omit dev"));
    assert_says!(another("sed -i 's/\"1\"/\"2\"/' w/m/package.json").fails("install"), "asks for `a` 2");
    assert_says!(another("mkdir w/n; echo {} > w/n/package.json").fails("install"), "the workspace w/n");
    let mirror = Link::new(sandbox.registry());
    assert!(!is_hit(&another(":").via(&mirror), ""));

    // A branch that is switched back to.
    let lock = first.read("package-lock.json");
    first.write("package-lock.json", lock.replace("\"app\"", "\"renamed\""));
    assert!(!is_hit(&first, ""));
    first.write("package-lock.json", lock);
    assert!(is_hit(&first, ""));

    let other_build = another("cp $MOCHI mochi");
    assert!(!other_build.sh("./mochi install -v").stderr.contains("from the store"));
}

#[test]
fn a_damaged_plan_is_a_miss_and_gc_takes_the_unused() {
    let sandbox = Sandbox::new();
    let link = Link::new(sandbox.registry());
    let first = workspace(&sandbox).via(&link);
    first.ok("install");
    let plans = || files(first.in_home("store/plans-v1"));
    flip_a_byte(&plans()[0]).unwrap();
    assert!(!is_hit(&first.checkout("damaged"), ""));
    assert!(is_hit(&first.checkout("mended"), ""));

    first.ok("pkg cache gc");
    assert_eq!(plans().len(), 1);
    let size = first.json("pkg cache size")["bytes"].clone();
    assert_eq!(first.json("pkg cache prune --older-than=0s")["freed_bytes"], size);
    assert!(size != 0 && plans().is_empty() && !is_hit(&first.checkout("pruned"), ""));
}

#[test]
fn a_plan_with_a_copied_folder_is_used_again_while_the_folder_and_its_package_are_the_same() {
    let sandbox = Sandbox::new();
    for mode in modes() {
        let project = sandbox.folder(mode).home(&format!("{mode}-home"));
        project.write("package.json", r#"{ "name": "app", "dependencies": { "own": "file:own" } }"#);
        project.write("own/package.json", r#"{ "name": "own", "version": "1.0.0" }"#);
        project.write("own/index.js", "first");
        project.write(
            "pnpm-lock.yaml",
            "lockfileVersion: '9.0'
importers: { .: { dependencies: { own: { specifier: 'file:own', version: 'file:own' } } } }
packages: { 'own@file:own': { resolution: { directory: own, type: directory } } }
snapshots: { 'own@file:own': {} }",
        );
        let install = |project: &Project<'_>| {
            let said = project.ok(&format!("install -v --mode {mode}")).stderr;
            (said.contains("the plan is from the store"), project.read("node_modules/own/index.js"))
        };
        assert_eq!(install(&project), (false, "first".into()));
        assert_eq!(install(&project.checkout(&format!("{mode}-other"))), (true, "first".into()));
        project.write("own/index.js", "second");
        assert_eq!(install(&project), (false, "second".into()));
        project.sh("cd $MOCHI_HOME/store; rm -r blobs npm-v1");
        assert_eq!(install(&project), (false, "second".into()));
    }
}

#[test]
fn a_plan_with_a_path_of_its_checkout_is_not_shared() {
    let sandbox = Sandbox::new();
    let entry = sandbox.npm_package("a@1.0.0", &[], json!({ "resolved": "file:a.tgz" }));
    let first = sandbox.npm_project("first", json!({ "node_modules/a": entry }));
    first.sh("cp ../registry/a/-/*.tgz a.tgz");
    first.ok("install");
    let second = first.checkout("second");
    first.sh("rm -r a.tgz $MOCHI_HOME/store/blobs $MOCHI_HOME/store/npm-v1");
    assert!(!is_hit(&second, ""));
    assert_says!(second.read("node_modules/a/index.js"), "a@1.0.0");
}

#[test]
#[ignore = "installs pnpm, bun and Yarn from npm's registry; run with --include-ignored"]
fn every_tools_plan_is_in_another_checkout_what_planning_there_gives() {
    needs!("node", "npm");
    let sandbox = Sandbox::new();
    let link = Link::new(sandbox.registry());
    npm::offer(&sandbox, &link, "a@1.0.0", &[("cli.js", "")], json!({ "bin": "cli.js" }));
    write(sandbox.registry().join("a/1.0.0"), r#"{ "version": "1.0.0", "bin": "cli.js" }"#);
    for tool in [PNPM, BUN, YARN_1, YARN_4] {
        let first = tool.at(tool.equip(sandbox.folder(tool.name)), &link.url);
        first.write("package.json", r#"{ "name": "app", "private": true, "workspaces": ["w/*"] }"#);
        first.write("w/m/package.json", r#"{ "name": "m", "version": "1.0.0", "dependencies": { "a": "1" } }"#);
        tool.write_lock(&first);
        let second = first.checkout(&format!("{}-second", tool.name));
        assert!(!is_hit(&first, "") && is_hit(&second, ""), "{}", tool.name);
        let cached = second.read(".mochi/plan.json");
        second.sh("$MOCHI clean; rm -r $MOCHI_HOME/store/plans-v1");
        assert!(!is_hit(&second, ""));
        assert_eq!(second.read(".mochi/plan.json"), cached, "{}", tool.name);
    }
}
