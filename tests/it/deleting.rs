//! Deleting a mounted `node_modules`, and what only looks like it.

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
fn every_deleter_finishes_at_the_first_try_with_no_download() {
    needs!("fuse", "git", "python3", "node");
    let (sandbox, both) = (Sandbox::new(), "node_modules m/node_modules");
    let link = Link::new(sandbox.registry());
    let like_npm_ci = "for (const top of process.argv.slice(1)) Promise.all(fs.readdirSync(top).map(name => \
                       fs.promises.rm(`${top}/${name}`, { recursive: true }))).then(() => fs.rmdirSync(top))";
    let all_but_the_marker = "for (const name of fs.readdirSync(`node_modules`)) \
                              if (!name.endsWith(`.json`)) fs.promises.rm(`node_modules/${name}`, { recursive: true })";
    let deleters = [
        format!("rm -r {both}"),
        "cd ..; rm -r $OLDPWD".into(),
        "git clean -xfdq".into(),
        "git clean -Xfdq".into(),
        "$MOCHI clean; git worktree add -q tree; $MOCHI -C tree install; git worktree remove tree; rm -r node_modules"
            .into(),
        format!("find {both} -delete"),
        format!("python3 -c 'import shutil, sys; [shutil.rmtree(top) for top in sys.argv[1:]]' {both}"),
        format!("node -e '{like_npm_ci}' {both}"),
        // On a busy machine it may come to the marker after all the rest.
        format!("node -e '{all_but_the_marker}'; rm -r {both}"),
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
fn what_only_looks_like_a_delete_loses_nothing() {
    needs!("fuse", "git");
    let sandbox = Sandbox::new();
    let link = Link::new(sandbox.registry());
    let lookalikes = [
        "find node_modules -name '.*' -type f -delete",
        "find node_modules -name .package-lock.json -delete -o -type d -empty ! -path '*/.cache*' -delete",
        "git clean -xfdn; git add -f node_modules; test $(git ls-files node_modules | grep -c index.js) = 31; rm node_modules/.p*",
    ];
    for (index, has_bins) in (0..lookalikes.len()).flat_map(|index| [(index, true), (index, false)]) {
        let project = mounted(&sandbox, &link, &format!("p{index}{has_bins}"), has_bins);
        let expected = mounted(&sandbox, &link, &format!("same{index}{has_bins}"), has_bins);
        project.sh(lookalikes[index]);
        let mut seen = snapshot(project.path("node_modules"));
        seen.retain(|path, _| !path.ends_with(".mochi-mount"));
        let mut all = snapshot::packages(expected.path("node_modules"));
        all.retain(|path, _| !path.ends_with(".mochi-mount"));
        snapshot::assert_same(&seen, &all);
    }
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
