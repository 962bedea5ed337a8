//! What is downloaded, and when.

use super::*;

#[test]
fn an_install_takes_only_tails_and_a_wheel_comes_when_its_code_is_read() {
    needs!("fuse", "python3");
    let sandbox = Sandbox::new();
    let index = Index::new(&sandbox);
    let project = index.project("app", &[large("a@1.0").with_command(), large("b@2.0").with_command(), large("c@3.0")]);
    project.ok("install");
    assert_eq!((index.link.log().len(), index.link.bytes()), (3, 3 * 16_384));

    let described = "import importlib.metadata as m, os, sys
print(sorted(d.name + d.version for d in m.distributions() if d.files), len(m.entry_points(group='console_scripts')))
for folder, _, names in os.walk(sys.prefix): [os.lstat(folder + '/' + name) for name in names]";
    assert_eq!(project.python(described), "['a1.0', 'b2.0', 'c3.0'] 2");
    assert_eq!(index.link.log().len(), 3);

    assert_eq!(project.python("import a; print(a.ID)"), "a@1.0");
    assert_eq!(index.fetched(), ["a"]);
    assert_eq!(project.ok("run -- b").stdout, "b@2.0\n");
    assert_eq!(index.fetched(), ["a", "b"]);
    assert_eq!([&project.json("status")["packages"], &project.json("status")["fetched"]], [3, 2]);

    index.link.reset();
    let another = project.checkout("another");
    another.ok("install");
    assert_eq!(another.ok("run -- b").stdout, "b@2.0\n");
    assert_eq!(index.link.log().len(), 0);
}

#[test]
fn a_tail_is_found_wherever_the_dist_info_lies_and_without_a_locked_size() {
    needs!("fuse", "python3");
    let sandbox = Sandbox::new();
    let index = Index::new(&sandbox);
    let early = Wheel::new("early@1.0").with_command().padded(3 << 20);
    let many = (0..1000).fold(large("many@1.0"), |wheel, n| wheel.file(&format!("many/m{n}.py"), format!("N = {n}")));
    let project = index.project("app", &[early, many]);
    project.sh("sed -i -E 's/size = [0-9]+,//' pylock.toml");
    project.ok("install");
    assert!(index.fetched().is_empty() && index.link.bytes() < 200_000, "{:?}", index.link.log());
    assert_eq!(project.ok("run -- early").stdout, "early@1.0\n");
    assert_eq!(project.python("import many.m999; print(many.m999.N)"), "999");
    let padding = std::fs::read(project.path(&project.in_site_packages("early/padding"))).unwrap();
    assert!(padding == random_bytes(1, 3 << 20));
}

#[test]
fn a_server_without_ranges_sends_each_wheel_once() {
    needs!("python3");
    for mode in modes() {
        let sandbox = Sandbox::new();
        let link = Link::with(sandbox.registry(), Model { no_ranges: true, ..Model::default() });
        let index = Index { sandbox: &sandbox, link };
        let project = index.project("app", &[large("a@1.0"), large("b@1.0")]);
        project.ok(&format!("install --mode {mode}"));
        assert_eq!(project.python("import a, b; print(a.ID, b.ID)"), "a@1.0 b@1.0");
        assert_eq!((index.fetched(), index.link.log().len()), (vec!["a".into(), "b".into()], 2));
    }
}

#[test]
fn materialize_leaves_nothing_to_download() {
    needs!("python3");
    let sandbox = Sandbox::new();
    let index = Index::new(&sandbox);
    let project = index.project("app", &[large("a@1.0").with_command(), large("b@1.0")]);
    assert_says!(project.fails("install --offline"), "knows nothing of `a` 1.0", "without `--offline`");
    project.ok("materialize a");
    assert_eq!(index.fetched(), ["a"]);
    project.ok("materialize");
    assert_eq!(index.fetched(), ["a", "b"]);
    project.ok("pkg cache verify");
    drop(index);
    // A CI cache may keep only the archives and their records.
    std::fs::remove_dir_all(project.in_home("store/tails-v1")).unwrap();
    for mode in modes() {
        let copy = project.checkout(mode);
        copy.ok(&format!("install --offline --mode {mode}"));
        assert_eq!(copy.sh(".venv/bin/a; .venv/bin/python -c 'import b'").stdout, "a@1.0\n");
    }
}

#[test]
fn the_shared_cache_has_wheels_and_their_tails() {
    needs!("python3");
    let sandbox = Sandbox::new();
    let index = Index::new(&sandbox);
    let small = Vec::from_iter((0..12).map(|n| Wheel::new(&format!("small{n}@1.0"))));
    let project = index.project("app", &[&small[..], &[large("a@1.0").with_command()]].concat());
    project.write("pyproject.toml", "[project]\nname = 'app'");
    let folder = sandbox.folder("cache").root;
    project.clone().with("MOCHI_REMOTE_CACHE", folder.display()).ok("materialize --push");
    let cache = Link::new(&folder);
    index.link.reset();
    for mode in modes() {
        let copy = project.checkout(mode).home(&format!("{mode}-home")).with("MOCHI_REMOTE_CACHE", &cache.url);
        copy.ok(&format!("install --mode {mode}"));
        assert_eq!(copy.sh(".venv/bin/a; .venv/bin/python -c 'import small3, small9'").stdout, "a@1.0\n");
    }
    assert_eq!(index.link.log().len(), 0);
    assert!(cache.count("pack") > 0, "{:?}", cache.log());
}

#[test]
fn a_profile_fetches_ahead_what_was_used() {
    needs!("fuse", "python3");
    let sandbox = Sandbox::new();
    let index = Index::new(&sandbox);
    let project = index.project("app", &[large("a@1.0"), large("b@1.0").with_command(), large("c@1.0")]);
    project.ok("install");
    project.sh(".venv/bin/b; .venv/bin/python -c 'import a, importlib.metadata as m; m.version(\"c\")'");
    project.ok("profile save ci");
    index.link.reset();
    project.checkout("ci").home("ci-home").ok("materialize --profile ci");
    assert_eq!(index.fetched(), ["a", "b"]);
}

#[test]
fn a_mount_outlives_the_eviction_of_its_wheels_and_tails() {
    needs!("fuse", "python3");
    for eviction in ["pkg cache clean", "pkg cache gc --max-size 0 --keep-recent 0s"] {
        let sandbox = Sandbox::new();
        let index = Index::new(&sandbox);
        let project = index.project("app", &[large("a@1.0").with_command(), large("b@1.0")]);
        project.ok("materialize");
        project.ok("install");
        project.ok("unmount");
        project.ok(eviction);
        assert_eq!(snapshot::files(project.in_home("store/blobs")).len(), 0, "{eviction}");
        project.ok("mount");
        assert_eq!(project.sh(".venv/bin/a").stdout, "a@1.0\n");
        project.ok(eviction);
        assert_eq!(project.python("import b, importlib.metadata as m; print(b.ID, m.version('b'))"), "b@1.0 1.0");
    }
}

#[test]
fn the_store_keeps_to_its_cap() {
    needs!("fuse", "python3");
    let sandbox = Sandbox::new();
    let index = Index::new(&sandbox);
    let wheels = Vec::from_iter((0..8).map(|n| Wheel::new(&format!("w{n}@1.0")).padded(1 << 20)));
    let project = index.project("app", &[]).with("MOCHI_CACHE_MAX_BYTES", "6MB");
    for wheel in &wheels {
        project.pylock(&index.offer(wheel));
        project.ok("install");
        project.python(&format!("import {}", wheel.name));
    }
    eventually("the store is within its cap", || {
        project.json("pkg cache size")["bytes"].as_u64().unwrap() <= 6_000_000
    });
}

#[test]
fn credentials_go_only_to_the_index_that_they_are_for() {
    needs!("python3");
    let sandbox = Sandbox::new();
    let private = Index::new(&sandbox);
    let public = Index::new(&sandbox);
    // This is `me:secret`.
    private
        .link
        .inject(|seen| (seen.authorization.as_deref() != Some("Basic bWU6c2VjcmV0")).then_some(Fault::Status(401)));
    let project = private.project("app", &[]);
    project.pylock(&[private.offer(&large("a@1.0")), public.offer(&large("b@1.0"))].concat());
    project.write("pyproject.toml", format!("[[tool.uv.index]]\nname = 'my-own'\nurl = '{}simple'", private.link.url));
    assert_says!(project.fails("install"), "401");

    let by_variables =
        project.clone().with("UV_INDEX_MY_OWN_USERNAME", "me").with("UV_INDEX_MY_OWN_PASSWORD", "secret");
    let by_url = project.clone().with("UV_INDEX", format!("{}simple", private.link.url.replace("//", "//me:secret@")));
    for (project, name) in [(by_variables, "variables"), (by_url, "url")] {
        for mode in modes() {
            let copy = project.checkout(&format!("{name}-{mode}")).home(&format!("{name}-{mode}-home"));
            let said = copy.ok(&format!("install -v --mode {mode}")).stderr;
            assert_eq!(copy.python("import a, b; print(a.ID, b.ID)"), "a@1.0 b@1.0");
            let stored = copy.sh("grep -rlE 'secret|bWU6c2VjcmV0' .mochi $MOCHI_HOME || true").stdout;
            assert_eq!((said.contains("secret"), stored), (false, String::new()));
        }
    }
    assert!(public.link.log().iter().all(|seen| seen.authorization.is_none()));

    write(sandbox.root.join(".netrc"), "machine 127.0.0.1 login me password secret");
    project.ok("materialize");
}

#[test]
fn on_one_host_each_ecosystem_sends_only_its_own_token() {
    needs!("python3");
    let sandbox = Sandbox::new();
    let index = Index::new(&sandbox);
    let project = index.project("app", &[large("a@1.0")]);
    let entry = sandbox.npm_package("b@2.0.0", &[], serde_json::json!({}));
    project.npm_lock(serde_json::json!({ "node_modules/b": entry }));
    let host = index.link.url.trim_start_matches("http:");
    project.write(".npmrc", format!("registry={}\n{host}:_authToken=for-npm\n", index.link.url));
    write(sandbox.root.join(".netrc"), "machine 127.0.0.1 login me password secret");
    project.with("MOCHI_REGISTRY", "").ok("materialize");
    let sent = index.link.log().into_iter().map(|seen| (seen.path.ends_with(".whl"), seen.authorization.unwrap()));
    let expected = [(false, "Bearer for-npm".into()), (true, "Basic bWU6c2VjcmV0".into())];
    assert_eq!(std::collections::BTreeSet::from_iter(sent), expected.into());
}

#[test]
fn the_dependencies_of_an_imported_wheel_are_fetched_ahead() {
    needs!("fuse", "python3");
    let sandbox = Sandbox::new();
    let index = Index::new(&sandbox);
    let top = large("a@1").requiring("needed>=1").requiring("optional; extra == 'more'");
    let project = index.project("app", &[top, large("needed@1"), large("optional@1")]);
    project.ok("install");
    project.python("import a");
    eventually("the dependency is fetched", || index.fetched().len() > 1);
    assert_eq!(index.fetched(), ["a", "needed"]);
}
