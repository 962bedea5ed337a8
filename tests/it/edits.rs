//! The life of an edit to a dependency: `status`, `diff` and `reset`, installs and changes of mode.

use serde_json::{Value, json};

use crate::support::snapshot::assert_same;
use crate::support::*;

fn lock(sandbox: &Sandbox, outer: &str, inner: &str) -> Value {
    let files = [("lib/x", "one\ntwo\n"), ("gone", "gone\n")];
    json!({
        "node_modules/@s/a": sandbox.npm_package(&format!("@s/a@{outer}"), &files, json!({})),
        "node_modules/@s/a/node_modules/inner": sandbox.npm_package(&format!("inner@{inner}"), &files, json!({})),
        "node_modules/b": sandbox.npm_package("b@1.0.0", &files, json!({ "bin": { "b": "index.js" } })),
        "node_modules/c": sandbox.npm_package("c@1.0.0", &files, json!({})),
    })
}

const EDIT: &str = "cd node_modules; echo three >> @s/a/lib/x; rm b/gone; mv b/lib b/moved; chmod +x b/package.json
    mkdir -p .cache/deep mine @t/mine; echo kept | tee .cache/deep/file mine/file @t/mine/file .bin/own; ln -s mine link";

#[test]
fn edits_survive_everything_but_a_reset_and_reach_nobody_else() {
    needs!("fuse");
    let sandbox = Sandbox::new();
    let project = sandbox.npm_project("app", lock(&sandbox, "1.0.0", "1.0.0"));
    let other = project.checkout("other");
    other.ok("install --mode eager");
    let pristine = snapshot(other.path("node_modules"));
    project.sh(&format!("$MOCHI install; {EDIT}"));
    let edited = snapshot(project.path("node_modules"));
    let paths = ["@s/a", "@t/mine", "b", "link", "mine"].map(|name| format!("node_modules/{name}"));
    for step in
        ["install", "unmount; $MOCHI install", "install --mode eager", "install --mode eager", "install", "run -- true"]
    {
        assert!(!project.sh(&format!("$MOCHI {step}")).stderr.contains("warning"), "{step}");
        assert_same(&snapshot(project.path("node_modules")), &edited);
        let status = project.json("status");
        let listed = status["edited"].as_array().unwrap().iter().filter(|path| *path != "node_modules/.bin/own");
        assert_eq!((json!(Vec::from_iter(listed)), &status["changes"]), (json!(paths), &json!([])), "{step}");
    }
    assert_same(&snapshot(other.path("node_modules")), &pristine);
    assert_eq!(project.json("pkg cache verify")["damaged"], json!([]));

    assert_says!(project.ok("reset b").stderr, "dropped the edits to node_modules/b");
    assert_says!(project.ok("status").stdout, "edited    node_modules/@s/a");
    assert_says!(project.read("node_modules/b/gone") + &project.ok("reset b").stderr, "gone", "no edits");
    assert_says!(project.fails("reset innre"), "did you mean `inner`?");
    project.sh("$MOCHI reset; rm -r node_modules/.cache node_modules/.bin/own");
    assert_same(&snapshot(project.path("node_modules")), &pristine);
}

#[test]
fn an_eager_installs_edits_come_along_into_a_mount() {
    needs!("fuse");
    let sandbox = Sandbox::new();
    let project = sandbox.npm_project("app", lock(&sandbox, "1.0.0", "1.0.0"));
    project.sh("$MOCHI install --mode eager; sed -i s/one/1/ node_modules/@s/a/node_modules/inner/lib/x; rm node_modules/b/gone");
    let edited = snapshot(project.path("node_modules"));
    project.ok("install --mode mount");
    assert_same(&snapshot(project.path("node_modules")), &edited);
    assert_eq!(project.json("status")["edited"], json!(["node_modules/@s/a/node_modules/inner", "node_modules/b"]));
    // The files that came along were the store's.
    project.sh("echo more >> node_modules/b/index.js; $MOCHI pkg cache verify");
}

#[test]
fn a_new_version_sets_aside_only_its_own_packages_edits() {
    needs!("fuse");
    let sandbox = Sandbox::new();
    let project = sandbox.npm_project("app", lock(&sandbox, "1.0.0", "1.0.0"));
    project
        .sh("$MOCHI install; cd node_modules/@s/a; echo outer >> index.js; echo inner >> node_modules/inner/index.js");
    project.npm_lock(lock(&sandbox, "2.0.0", "1.0.0"));
    let status = project.json("status");
    assert_eq!((&status["lock_changed"], &status["up_to_date"]), (&json!(true), &json!(false)));
    assert_says!(
        project.ok("status").stdout + &project.read("node_modules/@s/a/index.js"),
        "the lock has changed",
        "outer"
    );
    assert_says!(project.ok("run -- true").stderr, "that copy is now node_modules/.mochi-edited/@s+a-1");
    let texts = |paths: &str| {
        project.sh(&format!("cd node_modules; cat {paths} | tr -d \"'\"")).stdout.replace("module.exports = ", "")
    };
    assert_eq!(texts("@s/a/index.js @s/a/node_modules/inner/index.js"), "@s/a@2.0.0inner@1.0.0inner\n");
    project.sh("echo again >> node_modules/@s/a/index.js");
    project.npm_lock(lock(&sandbox, "2.0.0", "2.0.0"));
    assert_says!(project.ok("install").stderr, "@s+a+node_modules+inner-1");
    assert_eq!(texts("@s/a/index.js @s/a/node_modules/inner/index.js"), "@s/a@2.0.0again\ninner@2.0.0");
    assert_eq!(project.json("status")["lock_changed"], false);
    // What was set aside is saved even if the rest of its package is to be had nowhere.
    project.sh("$MOCHI unmount; $MOCHI pkg cache clean; rm -r ../registry/inner");
    assert_says!(project.ok("clean").stderr, "has only the files that were edited");
    assert_eq!(texts(".mochi-edited/*/index.js").lines().count(), 3);
    assert_eq!(
        project.sh("ls -A node_modules; cat node_modules/.mochi-edited/@s+a-1/gone").stdout,
        ".mochi-edited\ngone\n"
    );
}

#[test]
fn install_puts_back_a_package_that_is_gone_and_mount_does_not() {
    needs!("fuse");
    let sandbox = Sandbox::new();
    let project = sandbox.npm_project("app", lock(&sandbox, "1.0.0", "1.0.0"));
    project
        .sh("$MOCHI install; mv node_modules/b node_modules/b.old; rm -r node_modules/c; ln -s b.old node_modules/c");
    project.sh("$MOCHI unmount; $MOCHI mount; test ! -e node_modules/b");
    let changes =
        json!([{ "path": "node_modules/b", "change": "missing" }, { "path": "node_modules/c", "change": "modified" }]);
    assert_eq!(project.json("status")["changes"], changes);
    project.sh("$MOCHI run -- test -L node_modules/c; echo edit >> node_modules/b.old/index.js; ! grep edit node_modules/b/index.js");
    assert_says!(project.ok("install").stderr, "node_modules/c was a link to b.old");
    project.sh("$MOCHI status --verify; grep c@1 node_modules/c/index.js; grep edit node_modules/b.old/index.js");
}

#[test]
fn diff_prints_what_git_can_apply_and_leaves_out_what_a_script_built() {
    needs!("git");
    for mode in modes() {
        let sandbox = Sandbox::new();
        let mut packages = lock(&sandbox, "1.0.0", "1.0.0");
        let manifest = [("package.json", r#"{"scripts":{"install":"echo made > built"}}"#)];
        packages["node_modules/native"] =
            sandbox.npm_package("native@1.0.0", &manifest, json!({ "hasInstallScript": true }));
        packages[""] = json!({ "allowScripts": { "native": true } });
        let project = sandbox.npm_project("app", packages).with("MOCHI_MODE", mode);
        let fresh = project.checkout("fresh");
        assert_eq!(project.sh("$MOCHI install --link-mode copy; $MOCHI diff").stdout, "");
        project.sh(&format!("{EDIT}; echo edit >> native/index.js; touch c/index.js; printf '\\0' > c/binary"));
        let expected = "diff --git a/node_modules/@s/a/lib/x b/node_modules/@s/a/lib/x\n--- a/node_modules/@s/a/lib/x\n\
                        +++ b/node_modules/@s/a/lib/x\n@@ -1,2 +1,3 @@\n one\n two\n+three\n";
        assert_eq!(project.ok("diff @s/a").stdout, expected);
        let all = project.ok("diff");
        assert_says!(all.stderr, "leaving out node_modules/c/binary");
        fresh.write("all.patch", all.stdout);
        fresh.sh("$MOCHI install --link-mode copy; git apply all.patch");
        for name in ["@s", "b", "native"] {
            let [actual, expected] = [&fresh, &project].map(|it| snapshot(it.path(&format!("node_modules/{name}"))));
            assert_same(&actual, &expected);
        }
        project.sh("$MOCHI reset native b; test -f node_modules/native/built; test -z \"$($MOCHI diff native b)\"");
        assert_eq!(project.ok("diff @s/a").stdout, expected);
    }
}

#[test]
fn a_bundled_package_stays_with_its_private_copy_in_both_modes() {
    needs!("fuse");
    let sandbox = Sandbox::new();
    let bundler = sandbox.npm_package("a@1.0.0", &[("node_modules/b/index.js", "bundled")], json!({}));
    let bundled = json!({ "version": "1.0.0", "inBundle": true });
    let project =
        sandbox.npm_project("app", json!({ "node_modules/a": bundler, "node_modules/a/node_modules/b": bundled }));
    project.sh("$MOCHI install --mode eager; $MOCHI unplug a; $MOCHI install --mode mount");
    assert_says!(
        project.ok("reset").stderr + &project.read("node_modules/a/node_modules/b/index.js"),
        "no edits",
        "bundled"
    );
}

#[test]
fn a_failed_download_is_never_forgotten() {
    needs!("fuse");
    let sandbox = Sandbox::new();
    let link = Link::new(sandbox.registry());
    let project = sandbox.npm_project("app", lock(&sandbox, "1.0.0", "1.0.0")).via(&link);
    project.sh("$MOCHI install; echo edit >> node_modules/@s/a/index.js");
    project.npm_lock(lock(&sandbox, "1.0.0", "2.0.0"));
    link.fail("inner-2.0.0", usize::MAX, Fault::Status(404));
    // Node could read the outer package, and would look further up for the inner one.
    assert_says!(project.fails("install") + &project.fails("install"), "`inner` 2.0.0");
    project.sh("$MOCHI unmount; $MOCHI pkg cache clean; ! $MOCHI install --mode eager --offline");
    link.heal();
    project.sh("mkdir node_modules/.cache; $MOCHI install --mode eager; grep edit node_modules/@s/a/index.js; cat node_modules/@s/a/gone");
}
