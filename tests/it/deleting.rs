//! The deleters that need no download. `like_a_folder` has the end states of these and of all others.

use serde_json::json;

use crate::support::*;

/// Two mounts, with packages and a cache that are deeper than `rm` can climb out of.
fn mounted<'a>(sandbox: &'a Sandbox, link: &Link, folder: &str, has_bins: bool) -> Project<'a> {
    let package = |id: &str, more| sandbox.npm_package(id, &[("a/b/c/d/e/f", "deep")], more);
    let mut packages = json!({
        "node_modules/@s/a": package("@s/a@1.0.0", if has_bins { json!({ "bin": "index.js" }) } else { json!({}) }),
        "node_modules/m": { "link": true, "resolved": "m" },
        "m": {},
        "m/node_modules/b": package("b@1.0.0", json!({})),
        "m/node_modules/c": package("c@1.0.0", json!({})),
    });
    (0..30).for_each(|n| packages[format!("node_modules/p{n}")] = package(&format!("p{n}@1.0.0"), json!({})));
    let project = sandbox.npm_project(folder, packages).via(link).home(&format!("home-{folder}"));
    project.write("m/package.json", r#"{ "dependencies": { "b": "1", "c": "1" } }"#);
    project.write(".gitignore", "node_modules");
    project.sh(&format!(
        "{COMMIT}; $MOCHI install; mkdir -p node_modules/.cache/a/b/c/d/e; echo edit >> node_modules/p7/index.js"
    ));
    link.reset();
    project
}

#[test]
fn every_known_deleter_finishes_at_the_first_try_with_no_download() {
    needs!("fuse", "git");
    let (sandbox, both) = (Sandbox::new(), "node_modules m/node_modules");
    let link = Link::new(sandbox.registry());
    let deleters = [
        format!("rm -r {both}"),
        "cd ..; rm -r $OLDPWD".into(),
        "git clean -xfdq".into(),
        "git clean -Xfdq".into(),
        "$MOCHI clean; git worktree add -q tree; $MOCHI -C tree install; git worktree remove tree; rm -r node_modules"
            .into(),
        "git clean -xfd -e /.env -- . m/node_modules".into(),
        format!("rm -r node_modules/p1 node_modules/@s/a/; rm -rf node_modules/* m/node_modules/b; rm -r {both}"),
        format!("find {both} -delete"),
        "find . -mindepth 1 -delete".into(),
        // The kernel has these listings, and they lead deeper than `rm` can climb out of.
        "find node_modules/.cache; cd ..; rm -r $OLDPWD".into(),
        format!("rm node_modules/.package-lock.json; rm -r .mochi {both}"),
    ];
    for (index, deleter) in deleters.iter().enumerate() {
        let project = mounted(&sandbox, &link, &format!("p{index}"), index % 2 == 0);
        project.sh(deleter);
        assert_eq!((link.count(".tgz"), sandbox.mounts()), (0, Vec::new()), "{deleter}");
        assert!(both.split(' ').all(|top| !project.path(top).exists()), "{deleter}");
        eventually("the daemon leaves", || sandbox.daemons().is_empty());
    }
    let project = sandbox.folder("p0").via(&link).home("home-p0");
    assert!(!project.sh("$MOCHI mount; cat node_modules/p7/index.js").stdout.contains("edit"));
}

#[test]
fn what_a_deleter_was_shown_is_not_kept_for_anyone_else() {
    needs!("fuse", "git");
    let sandbox = Sandbox::new();
    let link = Link::new(sandbox.registry());
    let project = mounted(&sandbox, &link, "app", true).with("MOCHI_PREFETCH", "none");
    let files = "find node_modules/p1 node_modules/@s -type f | wc -l";
    project.sh("git clean -xfdn; git clean -Xfdn");
    assert_eq!(link.count(".tgz"), 0);
    assert_eq!(project.sh(&format!("{files}; git clean -xfdnq; {files}")).stdout, "6\n6\n");
}

#[test]
fn only_npm_is_answered_from_the_lock() {
    needs!("fuse");
    let sandbox = Sandbox::new();
    let package = sandbox.npm_package("a@1.0.0", &[("binding.gyp", "{}")], json!({}));
    let project = sandbox.npm_project("app", json!({ "node_modules/a": package }));
    project.sh("$MOCHI install; test -f node_modules/.package-lock.json; test -f node_modules/a/binding.gyp");
}

#[test]
fn what_cannot_work_fails_loudly_and_clean_is_the_cure() {
    needs!("fuse", "git");
    let sandbox = Sandbox::new();
    let link = Link::new(sandbox.registry());
    let project = mounted(&sandbox, &link, "app", true);
    assert_says!(project.sh("! mv node_modules old 2>&1; ! rmdir node_modules 2>&1").stdout, "busy");
    // A deleter that stops at the mount may have taken all the rest.
    project.sh("grep edit node_modules/p7/index.js; rm -r .mochi package*.json; $MOCHI clean");
    assert_says!(project.read("node_modules/.mochi-edited/p7-1/index.js"), "edit");
    assert!(sandbox.mounts().is_empty() && !project.path("m/node_modules").exists() && link.count(".tgz") == 0);
}

#[test]
fn a_file_that_is_open_outlives_the_deletion_of_its_mount() {
    needs!("fuse", "git");
    let sandbox = Sandbox::new();
    let link = Link::new(sandbox.registry());
    let project = mounted(&sandbox, &link, "app", true);
    let script = "echo data > node_modules/f; exec 3< node_modules/f 4>> node_modules/f; rm -r node_modules
        echo more >&4; cat <&3";
    assert_eq!(project.sh(script).stdout, "data\nmore\n");
}
