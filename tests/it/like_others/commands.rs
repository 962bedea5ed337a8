//! Life after the install: laziness, and the tools' own commands.

use super::*;

#[test]
#[ignore = "installs bun, pnpm and Yarn; run with --include-ignored"]
fn each_tool_runs_on_the_mount_and_leaves_it_lazy() {
    needs!("fuse");
    let sandbox = Sandbox::new();
    let link = Link::new(sandbox.registry());
    for tool in ALL {
        let project = workspace(&sandbox, &link, tool).home(tool.name).with("MOCHI_PREFETCH", "none");
        let (project, command) = (project.with("pnpm_config_verify_deps_before_run", "error"), tool.command);
        project.ok("install");
        assert_eq!(project.read("node_modules/built/made"), "tool@1.0.0\n", "{}", tool.name);
        let members = match command {
            "pnpm" => "pnpm -r run go",
            "bun" => "bun run --filter x go; cd w/y; bun run go",
            _ if tool == YARN_1 => "yarn workspaces run go",
            _ if tool == YARN_3 => "yarn workspace x run go; yarn workspace y run go",
            _ => "yarn workspaces foreach --all --exclude app run go",
        };
        let said = project.sh(&format!("{members}; cd {}; {command} run go", project.root.display())).stdout;
        assert_says!(said, "@s/plugin@1.0.0 host@1.0.0", "tool@2.0.0", "from x");
        // The others have one copy of the plugin.
        assert_eq!(
            said.contains("@s/plugin@1.0.0 host@2.0.0"),
            ![PNPM_HOISTED, BUN_HOISTED, YARN_1].contains(&tool),
            "{}",
            tool.name
        );
        assert_eq!(link.count("fixed-") + link.count("native-linux-") + link.count("native-mac-"), 0, "{}", tool.name);
        if ![BUN, YARN_4_LINKED].contains(&tool) {
            assert_eq!(project.sh("node_modules/.bin/deep").stdout, "forced@2.0.0\n");
        }
        assert_eq!(project.sh("node -p \"require('fixed')\"").stdout == "patched\n", tool != YARN_1);
        assert_says!(project.ok("install").stderr, "up to date");
        let status = project.json("status --verify");
        assert_eq!([&status["changes"], &status["edited"]], [&json!([]); 2], "{}", tool.name);
        project.ok("unmount");
    }
}

#[test]
#[ignore = "installs bun and Yarn; run with --include-ignored"]
fn each_tool_and_mochi_take_turns_at_changing_it() {
    needs!("fuse");
    let mounted = [BUN, BUN_HOISTED, YARN_1, YARN_4, YARN_4_LINKED].map(|tool| (tool, "mount"));
    for (tool, mode) in mounted.into_iter().chain([(BUN_HOISTED, "eager"), (YARN_4_LINKED, "eager")]) {
        let sandbox = Sandbox::new();
        let link = Link::new(sandbox.registry());
        let project = workspace(&sandbox, &link, tool).with("MOCHI_MODE", mode);
        let (case, at_root) = (format!("{} {mode}", tool.name), if tool == YARN_1 { "-W" } else { "" });
        let load = |name: &str| project.sh(&format!("node -p \"require('{name}')\" # {case}")).stdout;
        project.sh(&format!(
            "$MOCHI install; mkdir node_modules/.cache; echo kept > node_modules/.cache/own; {} add {at_root} leaf@3 # {case}",
            tool.command
        ));
        assert_eq!(load("leaf"), "leaf@3.0.0\n", "{case}");
        let said = project.ok("install").stderr;
        assert_eq!(project.read("node_modules/.cache/own"), "kept\n", "{case}");
        // What the tool has run a script in cannot be told from an edit.
        let edited = project.json("status --verify")["edited"].to_string().replace("\"node_modules/built\"", "");
        assert_eq!(
            (edited.as_str(), said.lines().any(|line| line.contains("warning") && !line.contains("/built"))),
            ("[]", false),
            "{case}: {said}"
        );
        project.sh(&format!(
            "$MOCHI pkg add forced@2; $MOCHI pkg remove older; $MOCHI pkg update; {} run go # {case}",
            tool.command
        ));
        assert_eq!(
            (load("forced"), project.path("node_modules/older").exists()),
            ("forced@2.0.0\n".into(), false),
            "{case}"
        );
        let fresh = sandbox.folder("fresh").root;
        project.sh("tar c --exclude node_modules --exclude .mochi --exclude install-state.gz . | tar x -C ../fresh");
        let fresh = project.inside(fresh.to_str().unwrap());
        fresh.sh(&format!("{}; echo tool@1.0.0 > node_modules/built/made", tool.frozen));
        assert_eq!(Vec::from_iter(loads(&project).symmetric_difference(&loads(&fresh))), [""; 0], "{case}");
    }
}

#[test]
#[ignore = "installs bun, pnpm and Yarn; run with --include-ignored"]
fn profiles_packs_and_the_shared_cache_serve_each_lock() {
    needs!("fuse");
    let sandbox = Sandbox::new();
    let link = Link::new(sandbox.registry());
    for tool in [PNPM_HOISTED, BUN, YARN_1, YARN_4] {
        let [cache, packs] =
            ["cache", "packs"].map(|it| format!("file://{}/{}-{it}", sandbox.root.display(), tool.name));
        let project = workspace(&sandbox, &link, tool).home(tool.name).with("MOCHI_PREFETCH", "none");
        project.sh(&format!(
            "$MOCHI install --ignore-scripts; node -p \"require('older')\"; $MOCHI profile save; $MOCHI unmount
             MOCHI_REMOTE_CACHE={cache} $MOCHI materialize --push; $MOCHI pack --to {packs}"
        ));
        let elsewhere =
            |name: &str| project.checkout(&format!("{}-{name}", tool.name)).home(&format!("{}-{name}-home", tool.name));
        for (name, url) in [("cached", &cache), ("packed", &packs)] {
            link.reset();
            elsewhere(name).with("MOCHI_REMOTE_CACHE", url).ok("install --mode eager --ignore-scripts");
            assert_eq!(link.count(".tgz"), 0, "{} {name}", tool.name);
        }
        elsewhere("profiled").ok("materialize --profile default");
        assert_eq!((link.count("/tool-1"), link.count("/tool-2")), (1, 0), "{}", tool.name);
    }
}
