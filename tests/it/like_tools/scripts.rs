//! The project's scripts, and its dependencies'.

use super::*;

const EVENTS: &str =
    "preinstall install postinstall prepublish preprepare prepare postprepare pnpm:devPreinstall prego go postgo";

/// Each notes its own name and the tool that it was told of.
fn noting(whose: &str) -> Value {
    let script = |event: &str| format!("sh -c 'echo {whose} {event} ${{npm_config_user_agent%%/*}} >> $LOG'");
    EVENTS.split(' ').map(|event| (event, script(event))).collect()
}

#[test]
#[ignore = "needs node and npm's registry; run with --include-ignored"]
fn the_projects_scripts_run_as_the_tool_runs_them() {
    needs!("node", "npm", "micromamba");
    check_all(&ALL, |_, &tool| {
        let bench = Bench::new();
        let mut scripts = noting("root");
        scripts["glob"] = "echo src/**/*.js >> $LOG".into();
        let spec = if tool == YARN_1 { "*" } else { "workspace:*" };
        let manifest = json!({ "workspaces": ["w/*"], "scripts": scripts, "dependencies": { "m": spec } });
        let locked = bench.project(tool, "locked", manifest).with("LOG", "/dev/null");
        locked
            .write("w/m/package.json", json!({ "name": "m", "version": "1.0.0", "scripts": noting("m") }).to_string());
        locked.write("src/a/b/deep.js", "");
        tool.write_lock(&locked);
        let commands = [("theirs", frozen(tool), tool.command), ("ours", "$MOCHI install".into(), "$MOCHI")];
        let [theirs, ours] = commands.map(|(name, install, program)| {
            let project = bench.twin(tool, &locked, name);
            let project = project.clone().with("LOG", project.path("../log").display());
            project.sh(&format!("{install}; {program} run go; {program} run glob; cat $LOG > ../seen"));
            project.read("../seen")
        });
        if ours == theirs { Ok(()) } else { Err(format!("{}:\n{ours}\nand the tool:\n{theirs}", tool.name)) }
    });
}

#[test]
#[ignore = "needs node and npm's registry; run with --include-ignored"]
fn a_dependency_is_built_where_any_list_allows_it() {
    needs!("node", "npm");
    let bench = Bench::new();
    bench.offer("trusted", &[("allow.json", r#"["native"]"#)], json!({}));
    let cases = [
        "echo '[\"native\"]' > allow.json; echo onlyBuiltDependenciesFile: allow.json >> pnpm-workspace.yaml",
        "npm pkg set allowScripts.native=true --json",
        "pnpm add --config trusted; echo onlyBuiltDependenciesFile: node_modules/.pnpm-config/trusted/allow.json >> pnpm-workspace.yaml",
    ];
    for (index, script) in cases.into_iter().enumerate() {
        let project = bench.project(PNPM_10, &format!("p{index}"), json!({ "dependencies": { "native": "1" } }));
        project.sh(script);
        PNPM_10.write_lock(&project);
        for mode in modes() {
            project.sh(&format!("$MOCHI install --mode {mode}; test -f node_modules/native/built; $MOCHI clean"));
        }
    }
}

#[test]
#[ignore = "needs node and npm's registry; run with --include-ignored"]
fn a_skipped_build_is_named_at_the_latest_when_its_package_is_read() {
    needs!("fuse", "node", "npm");
    let bench = Bench::new();
    for tool in [PNPM, BUN, YARN_4, YARN_1] {
        let project = bench.project(tool, tool.name, json!({ "dependencies": { "native": "1", "plain": "1" } }));
        tool.write_lock(&project);
        for mode in ["mount", "eager"] {
            let script = format!(
                "$MOCHI install --mode {mode}; node -e \"require('native'); require('plain')\"; ! ls node_modules/native/built"
            );
            let said = project.sh(&script).stderr;
            assert_eq!(
                said.matches("skipped the install scripts of native;").count(),
                1,
                "{} {mode}: {said}",
                tool.name
            );
        }
    }
}

#[test]
#[ignore = "needs node and npm's registry; run with --include-ignored"]
fn a_list_of_builds_counts_only_where_pnpm_reads_it() {
    needs!("node", "npm", "micromamba");
    let in_workspace = "echo 'onlyBuiltDependencies: [native]' >> pnpm-workspace.yaml";
    let overruled = format!("{in_workspace}; npm pkg set pnpm.onlyBuiltDependencies[0]=plain");
    let cases = [(PNPM_10, in_workspace), (PNPM_10, &overruled), (PNPM_11, in_workspace), (PNPM, in_workspace)];
    check_all(&cases, |_, &(tool, script)| {
        let bench = Bench::new();
        let locked = bench.project(tool, "locked", json!({ "dependencies": { "native": "1" } }));
        locked.sh(&format!("echo strictDepBuilds: false >> pnpm-workspace.yaml; {script}"));
        tool.write_lock(&locked);
        let [theirs, ours] = [("theirs", frozen(tool)), ("ours", "$MOCHI install".into())].map(|(name, install)| {
            let project = bench.twin(tool, &locked, name);
            project.sh(&install);
            project.path("node_modules/native/built").exists()
        });
        if ours == theirs { Ok(()) } else { Err(format!("{}: {script}: the tool builds: {theirs}", tool.name)) }
    });
}

#[test]
#[ignore = "needs node and npm's registry; run with --include-ignored"]
fn an_injected_member_is_built_before_the_scripts_of_those_that_use_it() {
    needs!("node", "npm");
    let bench = Bench::new();
    let project = bench.project(PNPM_10, "p", json!({}));
    let user = json!({
        "name": "a",
        "scripts": { "postinstall": "test -f node_modules/l/built" },
        "dependencies": { "l": "workspace:*" },
        "dependenciesMeta": { "l": { "injected": true } },
    });
    project.write("w/a/package.json", user.to_string());
    let library = json!({ "name": "l", "version": "1.0.0", "scripts": { "prepare": BUILD } });
    project.write("w/l/package.json", library.to_string());
    PNPM_10.write_lock(&project);
    for mode in modes() {
        project.sh(&format!("rm -f w/l/built; $MOCHI install --mode {mode}; $MOCHI clean"));
    }
}
