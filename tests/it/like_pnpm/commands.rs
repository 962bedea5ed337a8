//! Life after the install: laziness, pnpm's own commands, edits, and bad input.

use super::*;

#[test]
#[ignore = "installs pnpm; run with --include-ignored"]
fn pnpm_runs_on_the_mount_and_leaves_it_lazy() {
    needs!("fuse");
    let sandbox = Sandbox::new();
    let link = Link::new(sandbox.registry());
    let project = workspace(&sandbox, &link, PNPM)
        .with("MOCHI_PREFETCH", "none")
        .with("pnpm_config_verify_deps_before_run", "error");
    project.ok("install --ignore-scripts");
    // The two local packages are whole copies, and so open with the versions that they hide.
    assert_eq!(link.log().len(), link.count("leaf-2") + link.count("host-2") + link.count("plugin"));
    link.reset();
    assert_eq!(project.sh("cd w/y; pnpm -s run go; cd ../..; pnpm -s run go").stdout, "host@2.0.0\ntool@2.0.0\n");
    assert_says!(project.sh("pnpm -r --include-workspace-root run go").stdout, "host@1.0.0", "host@2.0.0");
    assert_eq!(project.sh("pnpm -s run go; pnpm exec x").stdout, "tool@2.0.0\nfrom x\n");
    assert_eq!((link.count("/tool-"), link.count("fixed") + link.count("built") + link.count("eslint")), (2, 0));
    // A command finds what is only hoisted, and a patch is applied at the first read.
    assert_eq!(
        project.sh("node_modules/.bin/tool fixed eslint-thing").stdout,
        "tool@2.0.0 patched eslint-thing@1.0.0\n"
    );
    assert_says!(project.ok("install --ignore-scripts").stderr, "up to date");
    assert_eq!(project.json("status --verify")["changes"], json!([]));
    assert_eq!(project.ok("run go --filter y").stdout, "host@2.0.0\n");
}

#[test]
#[ignore = "installs pnpm; run with --include-ignored"]
fn pnpm_and_mochi_take_turns_at_changing_it() {
    for mode in modes() {
        let sandbox = Sandbox::new();
        let link = Link::new(sandbox.registry());
        let project = workspace(&sandbox, &link, PNPM).with("MOCHI_MODE", mode);
        let loads = |name: &str| project.sh(&format!("node -p \"require('{name}')\"")).stdout;
        project.sh("$MOCHI install; pnpm install --frozen-lockfile; pnpm add -w leaf@3");
        assert_eq!(loads("leaf"), "leaf@3.0.0\n");
        let said = project.ok("install").stderr;
        assert!(!said.contains("warning"), "{said}");
        assert_eq!(project.json("status --verify")["edited"], json!([]), "{mode}");
        project.sh("$MOCHI pkg add host@1; $MOCHI pkg remove leaf");
        assert_eq!((loads("host"), project.path("node_modules/leaf").exists()), ("host@1.0.0\n".into(), false));
        let fresh = project.checkout("fresh");
        fresh.sh("pnpm install --frozen-lockfile");
        assert_eq!(Vec::from_iter(tree(&project).symmetric_difference(&tree(&fresh))), [""; 0], "{mode}");
    }
}

#[test]
#[ignore = "installs pnpm; run with --include-ignored"]
fn edits_survive_a_change_of_mode_and_archives_are_shared() {
    needs!("fuse");
    let sandbox = Sandbox::new();
    let link = Link::new(sandbox.registry());
    let project = workspace(&sandbox, &link, PNPM);
    project.sh("$MOCHI install; echo '// edit' >> node_modules/tool/index.js");
    for mode in ["eager", "mount", "eager"] {
        assert!(!project.ok(&format!("install --mode {mode}")).stderr.contains("warning"));
        assert_eq!(
            project.json("status --verify")["edited"],
            json!(["node_modules/.pnpm/tool@2.0.0/node_modules/tool"]),
            "{mode}"
        );
        assert_says!(project.ok("diff tool").stdout, "// edit");
        assert_eq!(project.read("node_modules/built/made"), "tool@1.0.0\n");
    }
    project.ok("reset");
    assert_eq!(project.read("node_modules/tool/index.js"), "module.exports = 'tool@2.0.0'");

    let cache = format!("file://{}/cache", sandbox.root.display());
    project.clone().with("MOCHI_REMOTE_CACHE", &cache).ok("materialize --push");
    let by_npm = with_npm(&sandbox, &link, "by-npm");
    by_npm.sh("echo {} > package.json; npm install --package-lock-only host@2");
    link.reset();
    by_npm.ok("install --mode eager");
    let other = project.checkout("other").home("other-store").with("MOCHI_REMOTE_CACHE", &cache);
    other.sh("$MOCHI materialize; $MOCHI install --offline; node_modules/.bin/tool fixed");
    assert_eq!(link.log().len(), 0);
}

/// A project of `a`, whose dependency `b` is not the hoisted one.
fn written<'a>(sandbox: &'a Sandbox, patch: Option<&str>) -> Project<'a> {
    use sha2::Digest;
    let hash = |id| sandbox.npm_package(id, &[], json!({}))["integrity"].clone();
    let patch_hash = patch.map(|patch| hex::encode(sha2::Sha256::digest(patch)));
    let a = patch_hash.as_ref().map_or("1.0.0".into(), |hash| format!("1.0.0(patch_hash={hash})"));
    let packages =
        ["a@1.0.0", "b@1.0.0", "b@2.0.0"].map(|id| format!("  {id}:\n    resolution: {{integrity: {}}}\n", hash(id)));
    let patched =
        |value: Option<&str>| value.map(|value| format!("patchedDependencies:\n  a: {value}\n")).unwrap_or_default();
    let project = sandbox.folder("app");
    project.write("package.json", json!({ "dependencies": { "a": "1", "b": "2" } }).to_string());
    project.write("pnpm-workspace.yaml", patched(patch.map(|_| "a.patch")));
    project.write("a.patch", patch.unwrap_or_default());
    project.write("pnpm-lock.yaml", format!(
        "lockfileVersion: '9.0'\n{}importers:\n  .:\n    dependencies:\n      a: {{specifier: '1', version: {a}}}\n      b: {{specifier: '2', version: 2.0.0}}\n\
         packages:\n{}snapshots:\n  a@{a}:\n    dependencies:\n      b: 1.0.0\n  b@1.0.0: {{}}\n  b@2.0.0: {{}}\n",
        patched(patch_hash.as_deref()),
        packages.concat()
    ));
    project
}

#[test]
fn a_dependency_that_fails_is_not_replaced_by_the_hoisted_one() {
    needs!("fuse");
    let sandbox = Sandbox::new();
    let link = Link::new(sandbox.registry());
    let project = written(&sandbox, None).via(&link);
    link.fail("b-1.0.0", usize::MAX, Fault::Status(404));
    project.sh("$MOCHI install; cat node_modules/b/index.js; ! cat node_modules/a/index.js");
    assert_says!(project.json("status")["failures"], "b@1.0.0");
}

#[test]
fn a_patch_that_does_not_apply_is_named() {
    let sandbox = Sandbox::new();
    let project = written(&sandbox, Some(PATCH));
    assert_says!(project.fails("install --mode eager"), "a.patch does not apply to `a` 1.0.0", "index.js");
    assert!(!project.path("node_modules/a/index.js").exists());
}

#[test]
fn bad_locks_are_refused_and_several_are_chosen_among() {
    let sandbox = Sandbox::new();
    let project = written(&sandbox, None);
    let lock = project.read("pnpm-lock.yaml");
    let bomb =
        (0..30).fold("a0: &a0 [x, x]\n".to_owned(), |all, n| format!("{all}a{0}: &a{0} [*a{n}, *a{n}]\n", n + 1));
    for (text, said) in [
        (
            lock.replacen("importers", "<<<<<<< HEAD\nimporters", 1),
            "pnpm-lock.yaml:2: the file has merge-conflict markers",
        ),
        (lock.replace("'9.0'", "'10.0'"), "upgrade mochi"),
        (lock.replace("'9.0'", "5.4"), "reads 6 and 9"),
        (lock.replace("      b: 1.0.0", "      ../../b: b@1.0.0"), "no name for a package"),
        (lock.replace("b: 1.0.0", "b:\u{a0}1.0.0"), "a no-break space"),
        (bomb + &lock, "its aliases expand too far"),
        (format!("a: {}", "[".repeat(100)), "nested too deeply"),
    ] {
        project.write("pnpm-lock.yaml", text);
        assert_says!(project.fails("install --mode eager"), said);
    }
    project.write("pnpm-lock.yaml", format!("---\nlockfileVersion: '9.0'\n---\n{lock}"));
    project.npm_lock(json!({ "node_modules/a": sandbox.npm_package("a@1.0.0", &[], json!({})) }));
    assert_says!(project.ok("install --mode eager").stderr, "using package-lock.json and not pnpm-lock.yaml");
    project.write(
        "package.json",
        json!({ "packageManager": "pnpm@12.0.0", "dependencies": { "a": "1", "b": "2" } }).to_string(),
    );
    project.ok("install --mode eager");
    assert!(project.path("node_modules/a").is_symlink());
    project.write("pnpm-workspace.yaml", "nodeLinker: pnp");
    assert_says!(project.fails("install"), "M057_NPM_E002", "`nodeLinker`");
}

#[test]
#[ignore = "installs pnpm and Vite; run with --include-ignored"]
fn a_vite_app_in_a_workspace_builds_from_an_empty_store() {
    needs!("fuse");
    let sandbox = Sandbox::new();
    let project = tools::PNPM.equip(sandbox.folder("app").with("MOCHI_REGISTRY", "").with_npms_registry());
    let app = json!({
        "name": "site",
        "type": "module",
        "scripts": { "build": "vite build" },
        "dependencies": { "ui": "workspace:*", "vite": "5.4.8" },
    });
    for (path, text) in [
        ("package.json", "{}"),
        ("w/site/package.json", &app.to_string()),
        ("w/site/index.html", "<script type=module>import { wait } from 'ui'; document.title = wait</script>"),
        ("w/ui/package.json", r#"{ "name": "ui", "type": "module", "dependencies": { "ms": "2.1.3" } }"#),
        ("w/ui/index.js", "import ms from 'ms'; export const wait = ms('from the member')"),
    ] {
        project.write(path, text);
    }
    tools::PNPM.write_lock(&project);
    project.sh("$MOCHI install; pnpm_config_verify_deps_before_run=error pnpm --filter site run build");
    assert_says!(project.sh("cat w/site/dist/assets/*.js").stdout, "from the member", "milliseconds");
}
