//! What mochi cannot serve, the project's own tool installs.

use super::*;

#[test]
#[ignore = "needs node and npm's registry; run with --include-ignored"]
fn the_tool_installs_what_mochi_cannot_and_mochis_rule_on_scripts_holds() {
    needs!("fuse", "node", "npm");
    let cases = [
        (YARN_4, "sed -i s/node-modules/pnp/ .yarnrc.yml", "Plug'n'Play"),
        (YARN_1, "echo --modules-folder vendor/node_modules >> .yarnrc", "`modules-folder`"),
        (PNPM_9, "echo virtual-store-dir=.cells > .npmrc", "`virtualStoreDir`"),
        (
            PNPM,
            "echo 'module.exports = { hooks: { updateConfig: it => it } }' > .pnpmfile.cjs; pnpm install --lockfile-only",
            "`updateConfig`",
        ),
        (BUN, "sed -i 's/^{/{ \"novel\": 1,/' bun.lock", "`novel`"),
    ];
    check_all(&cases, |_, &(tool, change, reason)| {
        let bench = Bench::new();
        let manifest = json!({
            "scripts": { "postinstall": "touch ran", "go": "cli" },
            "dependencies": { "cli": "1", "plain": "1", "native": "1" },
        });
        let project = bench.project(tool, "locked", manifest);
        if tool == PNPM {
            project.sh("echo strictDepBuilds: false >> pnpm-workspace.yaml");
        }
        tool.write_lock(&project);
        let project = bench.twin(tool, &project, "ours");
        project.sh(&format!("$MOCHI install; echo precious >> node_modules/plain/index.js; rm ran; {change}"));
        for flags in ["--mode mount", "--mode eager", "--offline"] {
            assert_says!(project.fails(&format!("install {flags}")), reason);
        }
        assert_says!(project.ok("install").stderr, format!("handing over to {}", tool.command), reason);
        let status = project.json("status");
        assert_eq!((&status["mode"], &status["up_to_date"]), (&json!("delegated"), &json!(true)));
        assert_says!(status["reason"].to_string(), reason);
        assert!(bench.sandbox.mounts().is_empty() && project.path("ran").exists());
        project.sh("grep -rq precious node_modules/.mochi-edited; test -z \"$(find . -name built)\"");
        assert_says!(project.ok("install").stderr, "up to date");
        // Yarn 1 does not find the bins in a folder of another name.
        assert!(tool == YARN_1 || project.ok("run go").stdout.contains("ran"));
        Ok(())
    });
}

#[test]
#[ignore = "needs node and npm's registry; run with --include-ignored"]
fn after_a_hand_over_an_allowed_package_is_built_and_mochi_takes_the_project_back() {
    needs!("fuse", "node", "npm");
    let bench = Bench::new();
    let manifest = json!({ "allowScripts": { "native": true }, "dependencies": { "native": "1" } });
    let project = bench.project(BUN, "binary", manifest.clone());
    project.write("bunfig.toml", "install.saveTextLockfile = false");
    project.sh("bun install --ignore-scripts; rm -r node_modules; test -f bun.lockb");
    assert_says!(project.sh("$MOCHI install; test -f node_modules/native/built").stderr, "bun's binary lock");
    project.sh("bun install --save-text-lockfile --frozen-lockfile --lockfile-only; $MOCHI install; test -f node_modules/native/built");
    assert_eq!(project.json("status")["mode"], "mount");

    let project = bench.project(PNPM_9, "cells", manifest);
    PNPM_9.write_lock(&project);
    project.sh("echo virtual-store-dir=.cells > .npmrc; $MOCHI install; test -f node_modules/native/built");
}

#[test]
#[ignore = "needs node and npm's registry; run with --include-ignored"]
fn a_lock_is_refused_as_stale_only_if_the_tool_refuses_it() {
    needs!("fuse", "node", "npm", "micromamba");
    check_all(&ALL, |_, &tool| {
        let bench = Bench::new();
        let project = bench.project(tool, "stale", json!({ "dependencies": { "plain": "1" } }));
        tool.write_lock(&project);
        let lock = project.read(tool.lock);
        project.sh("$MOCHI install; npm pkg set dependencies.extra=1");
        assert_says!(project.fails("install"), "M057_NPM_E005");
        assert!(!project.path(".mochi-absent").exists());
        assert_eq!((project.json("status")["mode"].as_str(), project.read(tool.lock)), (Some("mount"), lock));
        Ok(())
    });
    // Yarn 1 lets a member ask for what its lock lacks.
    let bench = Bench::new();
    let project = bench.project(YARN_1, "lax", json!({ "workspaces": ["w/*"] }));
    project.write("w/m/package.json", r#"{ "name": "m", "version": "1.0.0" }"#);
    YARN_1.write_lock(&project);
    project.sh("(cd w/m; npm pkg set dependencies.extra=1); $MOCHI install; node -e \"require('extra')\"");
}

#[test]
#[ignore = "needs node and npm's registry; run with --include-ignored"]
fn an_install_with_nothing_to_do_starts_no_tool() {
    needs!("fuse", "node", "npm", "strace");
    for tool in [PNPM_10, PNPM, YARN_1, YARN_4, BUN] {
        let bench = Bench::new();
        let project = bench.project(tool, "idle", json!({ "dependencies": { "plain": "1", "local": "file:local" } }));
        project.write("local/package.json", r#"{ "name": "local", "version": "1.0.0" }"#);
        tool.write_lock(&project);
        let trace = project
            .sh("$MOCHI install; strace -f -e trace=execve -o ../trace $MOCHI install; grep execve ../trace")
            .stdout;
        assert_eq!(trace.lines().count(), 1, "{}: {trace}", tool.name);
    }
}

#[test]
fn a_tool_that_fails_or_is_killed_leaves_the_old_install_as_it_was() {
    for (mode, ending) in modes().into_iter().flat_map(|mode| [(mode, "exit 1"), (mode, "kill -9 $PPID")]) {
        let sandbox = Sandbox::new();
        let project =
            sandbox.npm_project("app", json!({ "node_modules/a": sandbox.npm_package("a@1.0.0", &[], json!({})) }));
        project.write("../bin/npm", format!("#!/bin/sh\nrm -rf node_modules; mkdir -p node_modules/half; {ending}"));
        project.sh(&format!(
            "$MOCHI install --mode {mode}; $MOCHI unplug a; echo precious > node_modules/a/index.js; chmod +x ../bin/npm
             cp package-lock.json ../good; sed -i 's/\"lockfileVersion\": 3/\"lockfileVersion\": 99/' package-lock.json
             ! PATH=$PWD/../bin:$PATH $MOCHI install"
        ));
        if ending.starts_with("kill") {
            project.sh(&format!("cp ../good package-lock.json; $MOCHI install --mode {mode}"));
        }
        assert_eq!(project.read("node_modules/a/index.js"), "precious\n", "{mode}: {ending}");
        assert!(!project.path("node_modules/half").exists() && !project.path(".mochi-parked").exists());
    }
}
