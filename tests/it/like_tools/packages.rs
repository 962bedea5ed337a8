//! Packages from folders, forges, mirrors and other registries; their bins and patches.

use super::*;
use crate::support::package::tar_entry;

#[test]
#[ignore = "needs node and npm's registry; run with --include-ignored"]
fn a_folder_is_copied_with_the_files_that_pnpm_copies() {
    needs!("node", "npm", "micromamba");
    let files = "index.js README.md LICENSE notes.txt .npmrc a.orig yarn.lock lib/a.js lib/a.test.js lib/deep/b.js src/c.js dist/d.js";
    let folders = [
        ("bare", json!({ "name": "bare" }), ""),
        (
            "ignoring",
            json!({ "name": "ignoring" }),
            "printf 'dist\\n*.test.js' > .gitignore; echo b.js > lib/.npmignore",
        ),
        (
            "listing",
            json!({ "name": "listing", "main": "src/c.js", "files": ["lib", "dist/*.js", "!**/*.test.js"] }),
            "echo lib > .gitignore",
        ),
    ];
    check_all(&[PNPM_10, PNPM], |_, &tool| {
        let bench = Bench::new();
        let dependencies = Value::from_iter(folders.iter().map(|(name, ..)| (*name, format!("file:{name}"))));
        let locked = bench.project(tool, "locked", json!({ "dependencies": dependencies }));
        for (name, manifest, script) in &folders {
            locked.write(&format!("{name}/package.json"), manifest.to_string());
            files.split(' ').for_each(|file| locked.write(&format!("{name}/{file}"), ""));
            locked.inside(name).sh(script);
        }
        tool.write_lock(&locked);
        let [theirs, ours] = [("theirs", tool.frozen), ("ours", "$MOCHI install")].map(|(name, install)| {
            bench
                .twin(tool, &locked, name)
                .sh(&format!("{install} >&2; find node_modules/[a-z]*/ -type f | sort"))
                .stdout
        });
        if ours == theirs { Ok(()) } else { Err(format!("{}:\n{ours}\nand the tool:\n{theirs}", tool.name)) }
    });
}

#[test]
#[ignore = "needs node and npm's registry; run with --include-ignored"]
fn a_forges_archive_is_prepared_if_that_is_allowed() {
    needs!("node", "npm");
    let bench = Bench::new();
    let manifest = json!({ "name": "forged", "version": "1.0.0", "files": ["built"], "scripts": { "prepare": BUILD } });
    let entries = [("package.json", manifest.to_string()), ("source", String::new())];
    let entries = entries.map(|(name, text)| tar_entry(&format!("forged-1/{name}"), b'0', 0o644, text.as_bytes()));
    let path = format!("owner/forged/tar.gz/{}", "a".repeat(40));
    write(bench.sandbox.registry().join(&path), npm::gzip(&[entries.concat(), vec![0; 1024]].concat()));
    let url = format!("{}{path}", bench.link.url);
    let project = bench.project(PNPM, "forge", json!({ "dependencies": { "forged": "github:owner/forged" } }));
    let lock = json!({
        "lockfileVersion": "9.0",
        "importers": { ".": { "dependencies": { "forged": { "specifier": "github:owner/forged", "version": url } } } },
        "packages": { format!("forged@{url}"): { "resolution": { "tarball": url }, "version": "1.0.0" } },
        "snapshots": { format!("forged@{url}"): {} },
    });
    project.write(PNPM.lock, lock.to_string());
    let outcome = project.sh("$MOCHI install; ls node_modules/forged/");
    assert_says!(outcome.stderr, "skipped the install scripts of", "owner/forged");
    assert_eq!(outcome.stdout, "package.json\n");
    let allow = format!("echo \"allowBuilds: {{ 'forged@{url}': true }}\" >> pnpm-workspace.yaml");
    assert_eq!(
        project.sh(&format!("{allow}; $MOCHI install; ls node_modules/forged/")).stdout,
        "built\npackage.json\n"
    );
}

#[test]
#[ignore = "needs node and npm's registry; run with --include-ignored"]
fn a_projects_own_mirror_is_enough() {
    needs!("node", "npm");
    for (tool, setting) in [(YARN_1, "yarn-offline-mirror \"./mirror\""), (YARN_4, "enableGlobalCache: false")] {
        let bench = Bench::new();
        let locked = bench.project(tool, "locked", json!({ "dependencies": { "cli": "1", "@s/scoped": "1" } }));
        locked.write(tool.settings.0, format!("{}{setting}\n", tool.settings.1));
        tool.write_lock(&locked);
        bench.link.reset();
        for mode in modes() {
            let script =
                format!("$MOCHI install --mode {mode}; node_modules/.bin/cli; node -p \"require('@s/scoped')\"");
            assert_eq!(bench.twin(tool, &locked, mode).sh(&script).stdout, "ran\n@s/scoped@1.0.0\n");
        }
        assert_eq!(bench.link.log().len(), 0, "{}", tool.name);
    }
}

#[test]
#[ignore = "needs node and npm's registry; run with --include-ignored"]
fn other_registries_branch_locks_and_config_dependencies_are_served_lazily() {
    needs!("fuse", "node", "npm", "git", "micromamba");
    let branch = "echo gitBranchLockfile: true >> pnpm-workspace.yaml; git init -qb topic/X";
    let cases = [
        (YARN_4, "jsr:1", "echo \"npmScopes: { jsr: { npmRegistryServer: '$TWO' } }\" >> .yarnrc.yml", "@jsr/std__x"),
        (PNPM_11, "work:@s/scoped@1", "echo \"namedRegistries: { work: '$TWO' }\" >> pnpm-workspace.yaml", "@s/scoped"),
        (
            PNPM,
            "work:@s/scoped@1",
            "echo \"registries: { '$TWO': { prefix: work } }\" >> pnpm-workspace.yaml",
            "@s/scoped",
        ),
        (PNPM_10, "npm:plain@1", branch, "plain"),
        (PNPM_10, "npm:plain@1", "pnpm add --config extra", "plain"),
        (PNPM_11, "npm:plain@1", "pnpm add --config extra", "plain"),
        (PNPM, "npm:plain@1", "pnpm add --config extra", "plain"),
    ];
    check_all(&cases, |_, &(tool, spec, script, expected)| {
        let bench = Bench::new();
        let second = Link::new(bench.sandbox.registry());
        for id in ["@jsr/std__x@1.0.0", "@s/scoped@1.0.0"] {
            offer(&bench.sandbox, &second, id, &[], json!({}));
        }
        let manifest = json!({ "scripts": { "go": "node -p \"require('@std/x')\"" }, "dependencies": { "@std/x": spec, "unused": "1" } });
        let locked = bench.project(tool, "locked", manifest).with("TWO", &second.url);
        locked.sh(script);
        tool.write_lock(&locked);
        bench.link.reset();
        let project = bench.twin(tool, &locked, "ours");
        let has_config = if script.contains("--config") { "cat node_modules/.pnpm-config/extra/index.js" } else { "" };
        let outcome = attempt(&project, &format!("$MOCHI install --mode mount; {} run go; {has_config}", tool.command));
        match outcome.code == Some(0)
            && outcome.stdout.contains(&format!("{expected}@1.0.0"))
            && bench.link.count("unused-") == 0
        {
            true => Ok(()),
            false => Err(format!("{}: {script}\n{}{}", tool.name, outcome.stdout, outcome.stderr)),
        }
    });
}

#[test]
#[ignore = "needs node and npm's registry; run with --include-ignored"]
fn pnpms_bins_outlast_a_package_that_cannot_be_fetched_and_a_lost_mount() {
    needs!("fuse", "node", "npm");
    let bench = Bench::new();
    bench.offer(
        "lost",
        &[("cli.js", "#!/usr/bin/env node\nconsole.log('found')")],
        json!({ "bin": { "lost": "cli.js" } }),
    );
    let project =
        bench.project(PNPM, "bins", json!({ "scripts": { "go": "cli" }, "dependencies": { "cli": "1", "lost": "1" } }));
    PNPM.write_lock(&project);
    bench.link.fail("lost-1.0.0", usize::MAX, Fault::Status(404));
    assert_says!(project.sh("$MOCHI install; pnpm run go").stdout, "ran");
    assert_eq!(project.sh("node_modules/.bin/cli").stderr, "");
    assert_says!(project.sh("! node_modules/.bin/lost").stderr, "mochi: error[M057_", "`lost` 1.0.0");
    bench.link.heal();
    eventually("it is whole", || attempt(&project, "node_modules/.bin/lost").stdout == "found\n");
    signal(project.pid(), rustix::process::Signal::TERM);
    eventually("the mount is lost", || bench.sandbox.mounts().is_empty());
    assert_eq!(project.sh("node_modules/.bin/cli").stdout, "ran\n");
}

#[test]
#[ignore = "needs node and npm's registry; run with --include-ignored"]
fn a_patch_that_has_lost_blanks_applies_as_under_pnpm() {
    needs!("node", "npm");
    let bench = Bench::new();
    bench.offer("text", &[("a", "one  \n\ntwo\t\nthree\nlast")], json!({}));
    let locked = bench.project(PNPM_10, "locked", json!({ "dependencies": { "text": "1" } }));
    locked.write("a.patch", "diff --git a/a b/a\n--- a/a\n+++ b/a\n@@ -1,5 +1,5 @@\n one\n\n-two\n+new\n three\n last");
    locked.sh("echo 'patchedDependencies: { text: a.patch }' >> pnpm-workspace.yaml");
    PNPM_10.write_lock(&locked);
    for (name, install) in [("theirs", PNPM_10.frozen), ("ours", "$MOCHI install")] {
        let project = bench.twin(PNPM_10, &locked, name);
        project.sh(install);
        assert_eq!(project.read("node_modules/text/a"), "one  \n\nnew\nthree\nlast", "{name}");
    }
}

#[test]
#[ignore = "needs node and npm's registry; run with --include-ignored"]
fn each_small_project_of_another_tool_passes_its_check() {
    needs!("node", "npm");
    let cases =
        Vec::from_iter(std::fs::read_dir(npm::fixture_path("tool-cases")).unwrap().map(|it| it.unwrap().file_name()));
    assert!(cases.len() >= 8);
    check_all(&cases, |_, name| {
        let sandbox = Sandbox::new();
        let project = sandbox
            .fixture(&format!("tool-cases/{}", name.display()), "app")
            .with("MOCHI_REGISTRY", "")
            .with_npms_registry();
        let named = project.read("tool");
        let (command, version) = named.trim().split_once(' ').unwrap();
        let bins = npm::tool(if version.starts_with("4.") { "@yarnpkg/cli-dist" } else { command }, version);
        let project = project.with("PATH", format!("{}:{}", bins.display(), std::env::var("PATH").unwrap()));
        let script = "[ ! -f yarn.lock ] || sed -i \"s|http.*registry.invalid/|$(npm config get registry)|\" yarn.lock; $MOCHI install; sh check";
        match attempt(&project, script) {
            Outcome { code: Some(0), .. } => Ok(()),
            Outcome { stdout, stderr, .. } => Err(format!("{}: {stdout}{stderr}", name.display())),
        }
    });
}
