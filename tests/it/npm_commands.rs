//! npm's own commands on a mount: they work, they fetch little, and the next install agrees.

use serde_json::json;

use crate::support::npm::{offer, with_npm};
use crate::support::snapshot::{assert_same, packages};
use crate::support::*;

/// A workspace that npm has locked. mochi gets its archives from the second link, so that its
/// downloads can be counted.
fn mounted<'a>(sandbox: &'a Sandbox, theirs: &Link, ours: &Link) -> Project<'a> {
    for id in ["b@1.0.0", "b@2.0.0", "c@1.0.0", "c@2.0.0", "dev@1.0.0", "x@1.0.0", "x@2.0.0", "y@1.0.0"] {
        offer(sandbox, theirs, id, &[("lib/deep/file", id)], json!({}));
    }
    offer(sandbox, theirs, "a@1.0.0", &[], json!({ "dependencies": { "b": "2" } }));
    let cli = [("bin/cli", "#!/bin/sh\necho ran")];
    offer(sandbox, theirs, "tool@1.0.0", &cli, json!({ "bin": { "tool": "bin/cli" }, "dependencies": { "c": "1" } }));
    offer(sandbox, theirs, "elsewhere@1.0.0", &cli, json!({ "bin": { "elsewhere": "bin/cli" } }));
    let project = with_npm(sandbox, theirs, "app").with("MOCHI_REGISTRY", &ours.url);
    let project = project.with("npm_config_prefix", sandbox.root.join("global").display());
    let needs = json!({ "a": "1", "b": "1", "tool": "1" });
    let manifest = json!({ "name": "app", "version": "1.0.0", "workspaces": ["m"], "dependencies": needs, "devDependencies": { "dev": "1" } });
    project.write("package.json", manifest.to_string());
    project.write("m/package.json", r#"{"name":"m","version":"1.0.0","dependencies":{"c":"2"}}"#);
    project.sh("mkdir -p ../global/lib; npm install --package-lock-only; $MOCHI install");
    ours.reset();
    project
}

fn fetched(link: &Link) -> Vec<String> {
    link.log().iter().filter_map(|seen| Some(seen.path.rsplit('/').next()?.strip_suffix(".tgz")?.to_owned())).collect()
}

#[test]
fn reading_commands_fetch_nothing_even_after_folders_have_changed() {
    needs!("fuse", "npm");
    let sandbox = Sandbox::new();
    let (theirs, ours) = (Link::new(sandbox.registry()), Link::new(sandbox.registry()));
    let project = mounted(&sandbox, &theirs, &ours);
    project.sh("sleep 0.05; mkdir node_modules/.cache m/node_modules/.vite; touch m/saved");
    let commands = "npm ls --all; npm explain b; npm outdated || true; npm pack --dry-run; npx -y elsewhere";
    assert_says!(
        project.sh(commands).stdout,
        "b@2.0.0",
        "node_modules/a/node_modules/b",
        "Wanted",
        "app-1.0.0.tgz",
        "ran"
    );
    assert_says!(project.sh("npm query '#b' --package-lock-only").stdout, "2.0.0");
    assert_eq!(fetched(&ours), [""; 0]);
    // Both follow each bin's link.
    project.sh("npm rebuild; npm install");
    assert_eq!((fetched(&ours), project.sh("npx tool").stdout), (vec!["tool-1.0.0".into()], "ran\n".into()));
    // npm must still learn of a package that has become another by hand.
    project.sh("sleep 0.05; sed -i s/1.0.0/1.0.1/ node_modules/dev/package.json");
    assert_says!(project.sh("npm ls; npm query '#b'").stdout, "dev@1.0.1", "node_modules/a/node_modules/b");
}

#[test]
fn npm_ci_empties_every_mount_with_no_download() {
    needs!("fuse", "npm");
    let sandbox = Sandbox::new();
    let (theirs, ours) = (Link::new(sandbox.registry()), Link::new(sandbox.registry()));
    let project = mounted(&sandbox, &theirs, &ours);
    project.sh("mkdir -p node_modules/.cache/deep; npm ci; test ! -e node_modules/.cache");
    assert_eq!((fetched(&ours), sandbox.mounts()), (Vec::new(), Vec::new()));
    assert_eq!(project.read("m/node_modules/c/lib/deep/file"), "c@2.0.0");
}

#[test]
fn the_next_install_agrees_with_what_npm_has_changed() {
    needs!("fuse", "npm");
    let sandbox = Sandbox::new();
    let (theirs, ours) = (Link::new(sandbox.registry()), Link::new(sandbox.registry()));
    let project = mounted(&sandbox, &theirs, &ours);
    project.sh("npm install x@1; npm uninstall dev a; npm dedupe; npm install b@2; npm install y -w m; npm prune");
    assert!(!project.ok("install").stderr.contains("warning"));
    assert_eq!(fetched(&ours), ["tool-1.0.0"]);
    let agrees = |name: &str| {
        let (status, plain) = (project.json("status --verify"), project.checkout(name));
        plain.sh("rm -rf m/node_modules; npm ci");
        assert_same(&packages(project.path("node_modules")), &packages(plain.path("node_modules")));
        assert_eq!(
            (&status["up_to_date"], &status["changes"], &status["edited"]),
            (&json!(true), &json!([]), &json!([]))
        );
    };
    agrees("first");
    // As after a change of branch, where the lock no longer has what npm installed.
    project.sh("mkdir saved; cp package*.json saved; npm install x@2 elsewhere; cp saved/* .");
    assert!(!project.ok("install").stderr.contains("warning"));
    agrees("second");
    project.sh("npm ci; $MOCHI install");
    assert_eq!(project.json("status")["mode"], "mount");
    agrees("third");
}

#[test]
fn an_edit_to_what_npm_installed_and_a_link_are_kept() {
    needs!("fuse", "npm");
    let sandbox = Sandbox::new();
    let (theirs, ours) = (Link::new(sandbox.registry()), Link::new(sandbox.registry()));
    let project = mounted(&sandbox, &theirs, &ours);
    write(sandbox.root.join("lib/package.json"), r#"{"name":"lib","version":"1.0.0"}"#);
    project.sh(
        "npm install x@1; echo edit >> node_modules/x/index.js; npm install y; npm link ../lib; $MOCHI install; npm ls",
    );
    assert_eq!(project.json("status")["edited"], json!(["node_modules/lib", "node_modules/x"]));
    assert_eq!(fetched(&ours), ["tool-1.0.0"]);
    assert_says!(project.ok("pkg add x@2").stderr, ".mochi-edited/x-1");
    // A tree that npm has written by itself is taken over with its edits too.
    project.sh("npm ci; sleep 0.05; echo edit >> node_modules/b/index.js; $MOCHI install");
    assert_eq!(project.json("status")["edited"], json!(["node_modules/b"]));
    assert_says!(project.ok("diff").stdout, "+module.exports = 'b@1.0.0'edit");
}

#[test]
fn no_later_run_of_npm_makes_an_edit_or_another_version_pass_for_the_locks() {
    needs!("fuse", "npm");
    let sandbox = Sandbox::new();
    let (theirs, ours) = (Link::new(sandbox.registry()), Link::new(sandbox.registry()));
    let project = mounted(&sandbox, &theirs, &ours);
    offer(&sandbox, &theirs, "a@2.0.0", &[], json!({ "dependencies": { "b": "2" } }));
    project.sh(
        "echo edit >> node_modules/a/node_modules/b/index.js; cp -r node_modules/dev fork; echo edit >> fork/index.js",
    );
    project.sh("rm -r node_modules/dev; cp -r fork node_modules/dev; npm install a@2; $MOCHI install");
    assert_eq!(project.json("status")["edited"], json!(["node_modules/a/node_modules/b", "node_modules/dev"]));
    for then in ["$MOCHI unmount; mkdir node_modules/.cache; $MOCHI install", "CI=1 $MOCHI run -- true"] {
        project.sh(&format!("npm install b@2 --no-save; {then}"));
        assert_says!(project.read("node_modules/b/index.js"), "b@1.0.0");
    }
}
