//! What is installed, and what is refused.

use fastrand::Rng;

use super::*;

/// A script that changes the locked workspace; pnpm's flags and mochi's; and a part of a line of
/// the tree, or `!` and a part of the refusal.
fn check(version: &str, cases: &[(&str, &str, &str, &str)]) {
    let sandbox = Sandbox::new();
    let link = Link::new(sandbox.registry());
    let (locked, mut wrong) = (workspace(&sandbox, &link, version), Vec::new());
    for (number, &(script, theirs, ours, expected)) in cases.iter().enumerate() {
        let project = locked.checkout(&format!("case{number}"));
        project.sh(&format!("{TOOLS}setting() {{ edit pnpm-workspace.yaml \"$1\"; }}\n{script}"));
        match (compare(&project, theirs, ours), expected.strip_prefix('!')) {
            (Ok(Ok(tree)), None) if tree.iter().any(|line| line.contains(expected)) => {}
            (Ok(Err(said)), Some(part)) if said.contains(part) && said.contains("hint: ") => {}
            (Err(difference), _) => wrong.push(format!("{script} {ours}: {difference}")),
            (Ok(both), _) => wrong.push(format!("{script} {ours}: both have {:?}", both.map(|tree| tree.len()))),
        }
    }
    assert!(wrong.is_empty(), "{}", wrong.join("\n\n"));
}

#[test]
#[ignore = "installs pnpm; run with --include-ignored"]
fn a_workspace_is_laid_out_as_pnpm_does() {
    check(
        PNPM,
        &[
            ("", "", "", "/built/made"),
            ("", "--prod", "--omit dev", "@s+plugin@1.0.0_host@2.0.0"),
            ("", "--no-optional", "--omit optional", "/fixed/new.js"),
            ("setting 'it.shamefullyHoist = true'", "", "", "./node_modules/leaf -> "),
            (
                "setting 'it.hoistPattern = [`*`, `!l*`]; it.publicHoistPattern = [`*eslint*`]'",
                "",
                "",
                "./node_modules/.bin/eslint-thing",
            ),
            ("setting 'it.hoist = false; it.virtualStoreDirMaxLength = 60'", "", "", "/.pnpm/fixed@1.0.0_patch_hash="),
            ("setting 'it.supportedArchitectures = { os: [`current`, `darwin`] }'", "", "", "/leaf@3.0.0/"),
            ("setting 'it.allowBuilds.built = false'", "", "", "/built/index.js"),
            (r"sed -i 's/$/\r/' pnpm-lock.yaml patches/*", "", "", "/fixed/new.js"),
        ],
    );
}

#[test]
#[ignore = "installs pnpm; run with --include-ignored"]
fn version_6_is_laid_out_as_pnpm_8_does() {
    check(
        OLD_PNPM,
        &[
            ("", "", "--allow-scripts built", "./node_modules/eslint-thing -> "),
            ("manifest 'it.dependencies.tool = `1`'", "", "", "!`tool`"),
        ],
    );
}

#[test]
#[ignore = "installs pnpm; run with --include-ignored"]
fn a_stale_lock_is_refused_where_pnpm_refuses_it() {
    let refused = [
        ("manifest 'it.dependencies.leaf = `1`'", "!`leaf`"),
        ("manifest 'it.dependencies.fixed = `^1.0.0`'", "!`fixed`"),
        ("manifest 'delete it.dependencies.built'", "!`built`"),
        ("manifest 'it.dependencies.x = it.devDependencies.x; delete it.devDependencies'", "!`x`"),
        ("edit w/y/package.json 'it.peerDependencies = { tool: `1` }'", "!`tool`"),
        ("mkdir w/z; echo '{\"dependencies\":{\"leaf\":\"1\"}}' > w/z/package.json", "!w/z/package.json"),
        ("setting 'it.catalog.tool = `1`'", "!the catalog `default`"),
        ("setting 'it.overrides.leaf = `1`'", "!`overrides`"),
        ("setting 'it.autoInstallPeers = false'", "!`autoInstallPeers`"),
        ("setting 'it.packageExtensions = { leaf: { dependencies: { tool: `1` } } }'", "!`packageExtensions`"),
        ("echo >> patches/fixed.patch", "!`patchedDependencies`"),
        ("rm patches/fixed.patch", "!patches/fixed.patch"),
        ("sed -i '/^  leaf@1.0.0: {}/d' pnpm-lock.yaml", "!`leaf`"),
        ("manifest 'it.description = `changed`'; setting 'it.catalog.unused = `1`'", "/built/made"),
    ];
    check(PNPM, &refused.map(|(script, expected)| (script, "", "", expected)));
}

pub fn generated_manifest(random: &mut Rng, most: usize) -> serde_json::Value {
    let mut manifest = json!({});
    for _ in 0..random.usize(most / 2..=most) {
        let section = ["dependencies", "dependencies", "optionalDependencies", "peerDependencies", "devDependencies"]
            [random.usize(..5)];
        manifest[section][format!("p{}", random.u8(..8))] = ["^1", "^2", "*"][random.usize(..3)].into();
    }
    manifest
}

/// `MOCHI_GRAPHS` makes the run longer, and `MOCHI_GRAPH_SEED` another.
#[test]
#[ignore = "installs pnpm; run with --include-ignored"]
fn generated_graphs_are_laid_out_as_pnpm_does() {
    let (first, mut wrong) = (setting("MOCHI_GRAPH_SEED", 0), Vec::new());
    for seed in first..first + setting("MOCHI_GRAPHS", 8) {
        let (sandbox, mut random) = (Sandbox::new(), Rng::with_seed(seed));
        let link = Link::new(sandbox.registry());
        let (theirs, ours) =
            [("", ""), ("", ""), ("--prod", "--omit dev"), ("--no-optional", "--omit optional")][random.usize(..4)];
        for id in (0..8).flat_map(|name| [1, 2].map(|major| format!("p{name}@{major}.0.0"))) {
            let mut manifest = generated_manifest(&mut random, 3);
            // Nothing can load another version of itself.
            manifest
                .as_object_mut()
                .unwrap()
                .values_mut()
                .for_each(|it| drop(it.as_object_mut().unwrap().remove(&id[..2])));
            match random.u8(..12) {
                0 => manifest["os"] = json!(["darwin"]),
                1..4 => manifest["bin"] = "index.js".into(),
                _ => {}
            }
            offer(&sandbox, &link, &id, &[], manifest);
        }
        let project = with_pnpm(&sandbox, &link, "app", PNPM);
        for folder in [".", "m", "n"] {
            project.write(&format!("{folder}/package.json"), generated_manifest(&mut random, 4).to_string());
        }
        project.sh(
            "echo 'packages: [m, n]' > pnpm-workspace.yaml; pnpm install --lockfile-only --force; rm -rf node_modules",
        );
        wrong.extend(
            compare(&project, theirs, ours).err().map(|difference| format!("seed {seed} {ours}: {difference}")),
        );
    }
    assert!(wrong.is_empty(), "{}", wrong.join("\n\n"));
}

#[test]
#[ignore = "installs pnpm and a large project; run with --include-ignored"]
fn slow_webapp_is_laid_out_as_pnpm_does_and_works_lazily() {
    let sandbox = Sandbox::new();
    let link = Link::new(npm::reference("webapp").mirror);
    let path = format!("{}:{}", tool("pnpm", PNPM).display(), std::env::var("PATH").unwrap());
    let project = sandbox.fixture("webapp", "app").with("PATH", path).via(&link).with_npms_registry();
    project.sh("echo 'minimumReleaseAge: 0' > pnpm-workspace.yaml; pnpm import; rm -rf package-lock.json node_modules");
    if has("fuse") {
        let lazy = project.checkout("lazy").home("lazy-store");
        lazy.sh("$MOCHI install --ignore-scripts; node server.cjs");
        assert!((1..160).contains(&link.count(".tgz")), "{}", link.count(".tgz"));
        for command in ["tsc", "eslint src", "vitest run", "vite build"] {
            lazy.ok(&format!("run -- {command}"));
        }
    }
    let tree = compare(&project, "--ignore-scripts", "--ignore-scripts").unwrap_or_else(|it| panic!("{it}")).unwrap();
    assert!(tree.len() > 50_000);
}
