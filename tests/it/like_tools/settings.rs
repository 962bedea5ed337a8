//! Settings and credentials: under each, mochi installs what the tool does, and shows each token to the
//! same registries for the same packages.

use std::collections::BTreeSet;

use super::*;

/// Runs in the project once it is locked. `$ONE` and `$TWO` are the registries, and `$AT_ONE` and `$AT_TWO`
/// the same without a scheme. What it writes to `../env` is exported for the install.
type Case = (&'static [Tool], &'static str);

const OLD_PNPMS: &[Tool] = &[PNPM_9, PNPM_10];
const NEW_PNPMS: &[Tool] = &[PNPM_11, PNPM];

const CREDENTIALS: &[Case] = &[
    (&ALL, "echo $AT_ONE:_authToken=user >> ~/.npmrc; echo $AT_TWO:_authToken=two >> ~/.npmrc"),
    (&ALL, "echo $AT_TWO':_authToken=${SECRET}' >> .npmrc; echo SECRET=leaked > ../env"),
    (
        &PNPMS,
        "mkdir -p ~/.config/pnpm; echo $AT_TWO:_authToken=login > ~/.config/pnpm/auth.ini; echo $AT_ONE:_authToken=rc > ~/.config/pnpm/rc",
    ),
    (
        &PNPMS,
        "printf '#!/bin/sh\necho Bearer helped' > ~/helper; chmod +x ~/helper; echo $AT_TWO:tokenHelper=$HOME/helper >> ~/.npmrc",
    ),
    (&[PNPM_10, PNPM_11, PNPM], "echo _authToken=bare >> ~/.npmrc"),
    (&PNPMS, "echo //127.0.0.1/:_authToken=any-port >> ~/.npmrc; echo $AT_TWO:_authToken=two >> ~/.npmrc"),
    (
        &[BUN],
        "cp ~/.npmrc ~/other; echo $AT_TWO:_authToken=other >> ~/other; echo NPM_CONFIG_USERCONFIG=$HOME/other > ../env",
    ),
    (NEW_PNPMS, "echo $AT_ONE:@t:_authToken=for-t >> ~/.npmrc"),
    (
        NEW_PNPMS,
        r#"mkdir -p ~/.config/pnpm; echo "_auth: { '$TWO': { '@s': { authToken: saved } } }" > ~/.config/pnpm/config.yaml"#,
    ),
    (NEW_PNPMS, r#"rm .npmrc; echo "registries: { '$TWO': { scopes: ['@s'] } }" >> pnpm-workspace.yaml"#),
    (&[YARN_4], "echo npmAuthToken: top >> .yarnrc.yml"),
    (&[YARN_4], "echo npmAuthToken: top >> .yarnrc.yml; echo npmAlwaysAuth: true >> .yarnrc.yml"),
    (&[YARN_4], r#"echo "npmRegistries: { '$AT_TWO': {} }" >> .yarnrc.yml; echo YARN_NPM_AUTH_TOKEN=top > ../env"#),
    (
        &[YARN_4],
        r#"echo "npmScopes: { t: { npmRegistryServer: '$ONE', npmAuthToken: '\${T}' } }" >> ~/.yarnrc.yml; echo T=file > .env.yarn"#,
    ),
    (&[YARN_1], "echo $AT_TWO:_authToken=parent > ../.npmrc"),
    (&[YARN_1], "echo $AT_ONE:_authToken=all >> .npmrc; echo always-auth=true >> .npmrc"),
    (&[BUN], r#"echo "install.scopes.s = { url = '$TWO', token = '\$TOKEN' }" > bunfig.toml; echo TOKEN=dot > .env"#),
    (&[BUN], "echo 'install.scopes.t = { token = \"for-t\" }' > bunfig.toml"),
    (&[BUN], "echo BUN_CONFIG_TOKEN=variable > ../env"),
];

const WHAT_IS_INSTALLED: &[Case] = &[
    (&ALL, "echo NODE_ENV=production > ../env"),
    (&ALL, "echo omit=dev >> .npmrc"),
    (&ALL, "echo ignore-scripts=true >> ~/.npmrc"),
    (&PNPMS, "mkdir -p ~/.config/pnpm; echo ignoreScripts: true > ~/.config/pnpm/config.yaml"),
    (&PNPMS, "echo pnpm_config_ignore_scripts=true > ../env"),
    (OLD_PNPMS, "echo npm_config_ignore_scripts=true > ../env"),
    (OLD_PNPMS, "echo node-version=8.0.0 >> .npmrc"),
    (&PNPMS, "echo nodeVersion: 8.0.0 >> pnpm-workspace.yaml"),
    (&[YARN_1], "echo YARN_IGNORE_SCRIPTS=true > ../env"),
    (&[YARN_1], "echo --install.production true >> .yarnrc"),
    (&[BUN], "echo install.ignoreScripts = true > bunfig.toml"),
];

/// The archives that were asked for with their tokens, and what the project has got.
fn observe(bench: &Bench, second: &Link, project: &Project<'_>, install: &str) -> BTreeSet<String> {
    [&bench.link, second].iter().for_each(|link| link.reset());
    let outcome = attempt(project, &format!("set -a; . ../env; {install}"));
    let mut seen = BTreeSet::from_iter(
        project.sh("ls -d ran node_modules/[a-z]* 2>/dev/null || true").stdout.lines().map(str::to_owned),
    );
    seen.insert(format!("succeeds: {}", outcome.code == Some(0)));
    for (name, link) in [("one", &bench.link), ("two", second)] {
        // Some tools fetch what they then leave out.
        let archives = link
            .log()
            .into_iter()
            .filter(|it| it.path.ends_with(".tgz") && !it.path.contains("extra") && !it.path.contains("modern"));
        seen.extend(archives.map(|it| format!("{name} {} {}", it.path, it.authorization.unwrap_or_default())));
    }
    seen
}

fn compare_under(cases: &[Case]) {
    check_all(&ALL, |_, &tool| {
        let bench = Bench::new();
        let second = Link::new(bench.sandbox.registry());
        offer(&bench.sandbox, &second, "@s/scoped@1.0.0", &[], json!({}));
        bench.offer("modern", &[], json!({ "engines": { "node": ">=10" } }));
        let manifest = json!({
            "scripts": { "postinstall": "touch ran" },
            "dependencies": { "plain": "1", "@s/scoped": "1", "@t/other": "1" },
            "devDependencies": { "extra": "1" },
            "optionalDependencies": { "modern": "1" },
        });
        let locked = bench.project(tool, "locked", manifest);
        locked.write(".npmrc", format!("@s:registry={}\n", second.url));
        if tool.is_berry() {
            locked
                .sh(&format!("echo 'npmScopes: {{ s: {{ npmRegistryServer: \"{}\" }} }}' >> .yarnrc.yml", second.url));
        }
        tool.write_lock(&locked);
        locked.sh("rm -f ran; touch ../env");
        let mut failures = String::new();
        for (index, (_, script)) in cases.iter().enumerate().filter(|(_, (tools, _))| tools.contains(&tool)) {
            let [theirs, ours] =
                [("theirs", frozen(tool)), ("ours", "$MOCHI install --mode eager".into())].map(|(name, install)| {
                    let project = bench.twin(tool, &locked, &format!("{name}{index}"));
                    let urls = [("ONE", &bench.link.url), ("TWO", &second.url)];
                    let with_urls = urls.iter().fold(project.clone(), |it, (name, url)| {
                        it.with(name, url).with(&format!("AT_{name}"), &url[5..])
                    });
                    with_urls.sh(script);
                    observe(&bench, &second, &project, &install)
                });
            if ours != theirs {
                let [only_ours, only_theirs] =
                    [(&ours, &theirs), (&theirs, &ours)].map(|(a, b)| Vec::from_iter(a.difference(b)));
                failures += &format!("{}: {script}\n  mochi: {only_ours:?}\n  tool: {only_theirs:?}\n", tool.name);
            }
        }
        if failures.is_empty() { Ok(()) } else { Err(failures) }
    });
}

#[test]
#[ignore = "needs node and npm's registry; run with --include-ignored"]
fn each_registry_sees_the_tokens_that_the_tool_shows_it() {
    needs!("node", "npm", "micromamba");
    compare_under(CREDENTIALS);
}

#[test]
#[ignore = "needs node and npm's registry; run with --include-ignored"]
fn slow_each_setting_installs_and_runs_what_it_does_for_the_tool() {
    needs!("node", "npm", "micromamba");
    compare_under(WHAT_IS_INSTALLED);
}

/// The names of pnpm's settings in its bundle, which also knows those of the next major release.
const PNPMS_OWN_LIST: &str = r#"
const text = require('fs').readFileSync(process.argv[1], 'utf8')
const block = start => text.slice(text.indexOf(start)).split(/\n    [\]}]/)[0].split('\n').slice(1)
const lines = ['pnpmTypes = {', 'TYPED_WORKSPACE_MANIFEST_KEYS = [', 'UNTYPED_WORKSPACE_SETTING_KEYS = [', 'SETTINGS_OF_OTHER_PNPM_VERSIONS = {'].flatMap(block)
console.log(lines.flatMap(line => line.match(/^ {6}"?([a-z][\w-]*)/)?.[1] ?? []).map(key => key.replace(/-(.)/g, (_, c) => c.toUpperCase())).join('\n'))"#;

#[test]
#[ignore = "needs node and npm's registry; run with --include-ignored"]
fn every_setting_in_a_tools_own_list_is_known_and_no_other() {
    needs!("node", "npm", "micromamba");
    let bench = Bench::new();
    let bundle = PNPM_11.bins().join("../pnpm/dist/pnpm.mjs");
    for (tool, list, line) in [
        (PNPM_11, format!("node -e \"$LIST\" {}", bundle.display()), "KEY: false"),
        (YARN_4, r#"yarn config --json | sed 's/^{"key":"\([^"]*\).*/\1/'"#.into(), "KEY: false"),
        (
            YARN_1,
            r#"env -i PATH=$PATH HOME=$HOME yarn config list --json | sed -n 2p | grep -o '"[^"]*":' | tr -d '":' | grep -vx 'type\|data'"#.into(),
            "KEY false",
        ),
    ] {
        let project =
            bench.project(tool, tool.name, json!({ "dependencies": { "plain": "1" } })).with("LIST", PNPMS_OWN_LIST);
        tool.write_lock(&project);
        let keys = project.sh(&list).stdout;
        assert!(keys.lines().count() > if tool == YARN_1 { 8 } else { 90 }, "{keys}");
        // With these off, the project would be handed over or have no registry.
        let is_needed = |key: &&str| {
            "lockfile sharedWorkspaceLockfile symlink enableModulesDir modulesDir virtualStoreDir lockfileDir lockfileDirectory nodeLinker \
             autoInstallPeers minimumReleaseAge packages registry npmRegistryServer defaultProtocol pnpmStoreFolder npmMinimalAgeGate"
                .split(' ')
                .any(|it| it == *key)
        };
        let lines = BTreeSet::from_iter(
            keys.lines().chain(["madeUp"]).filter(|key| !is_needed(key)).map(|key| line.replace("KEY", key) + "\n"),
        );
        project.write(tool.settings.0, tool.settings.1.to_owned() + &String::from_iter(lines));
        let said = project.ok("install --mode eager").stderr;
        let unknown = Vec::from_iter(said.lines().filter(|line| line.contains("does not know")));
        assert!(matches!(unknown[..], [line] if line.contains("`madeUp`")), "{said}");
    }
}

#[test]
#[ignore = "needs node and npm's registry; run with --include-ignored"]
fn an_unknown_value_and_an_unchecked_policy_are_named() {
    needs!("node", "npm", "micromamba");
    let bench = Bench::new();
    for (tool, line, named) in [
        (BUN, "install.linker = 'Isolated'", "`linker`, which is `Isolated`"),
        (PNPM_11, "trustPolicy: no-downgrade", "does not apply pnpm's `trustPolicy`"),
        (YARN_4, "enableHardenedMode: true", "does not apply Yarn's `enableHardenedMode`"),
    ] {
        let project = bench.project(tool, tool.name, json!({ "dependencies": { "plain": "1" } }));
        tool.write_lock(&project);
        project.write(tool.settings.0, format!("{}{line}\n", tool.settings.1));
        assert_says!(project.ok("install --mode eager").stderr, named);
    }
}
