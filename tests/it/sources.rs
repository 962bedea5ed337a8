//! Where npm packages come from, and npm's own commands beside ours.

use serde_json::json;

use crate::support::npm::{offer, with_npm};
use crate::support::snapshot::{assert_same, packages};
use crate::support::*;

#[test]
fn every_kind_of_dependency_matches_npm_ci_in_every_lock_version() {
    needs!("npm", "git");
    let sandbox = Sandbox::new();
    let link = Link::new(sandbox.registry());
    offer(&sandbox, &link, "b@1.0.0", &[], json!({}));
    offer(&sandbox, &link, "b@2.0.0", &[("cli.js", "#!/bin/sh\r\n")], json!({ "bin": { "b": "cli.js" } }));
    offer(&sandbox, &link, "aix@1.0.0", &[], json!({ "os": ["aix"] }));
    offer(&sandbox, &link, "tool@1.0.0", &[], json!({}));
    offer(&sandbox, &link, "url@1.0.0", &[], json!({}));
    offer(
        &sandbox,
        &link,
        "a@1.0.0",
        &[],
        json!({ "dependencies": { "b": "2" }, "optionalDependencies": { "aix": "1" } }),
    );
    let inner = [
        ("node_modules/inner/package.json", r#"{"name":"inner","version":"1.0.0","bin":"x"}"#),
        ("node_modules/inner/x", "x"),
    ];
    offer(
        &sandbox,
        &link,
        "bundler@1.0.0",
        &inner,
        json!({ "dependencies": { "inner": "1" }, "bundleDependencies": ["inner"] }),
    );
    let repository = sandbox.folder("repository");
    repository
        .write("package.json", r#"{"name":"from-git","version":"1.0.0","files":["lib"],"dependencies":{"b":"1"}}"#);
    repository.sh(&format!("mkdir lib; touch lib/a.js unshipped; {COMMIT}"));
    let dependencies = json!({
        "a": "1", "b": "1", "alias": "npm:b@2", "bundler": "1", "folder": "file:folder", "packed": "file:packed.tgz",
        "url": format!("{}url/-/url-1.0.0.tgz", link.url), "from-git": format!("git+file://{}", repository.root.display()),
    });
    let mut expected = snapshot::Snapshot::new();
    for version in [3, 2, 1] {
        let theirs = with_npm(&sandbox, &link, &format!("npm{version}"));
        theirs.write(
            "package.json",
            json!({ "name": "app", "dependencies": dependencies, "devDependencies": { "tool": "1" } }).to_string(),
        );
        theirs.write("folder/package.json", r#"{"name":"folder","version":"1.0.0","bin":"run"}"#);
        theirs.sh(&format!("touch folder/run; cp ../registry/tool/-/*.tgz packed.tgz; npm install --lockfile-version {version} --ignore-scripts"));
        // npm refuses the version 1 lock that it writes for these, so that is held to version 2's tree.
        if version > 1 {
            theirs.sh(&format!("test {version} = 3 || npm shrinkwrap; npm ci --ignore-scripts --omit dev"));
            expected = packages(theirs.path("node_modules"));
        }
        assert!(expected.contains_key("from-git/lib/a.js") && expected.contains_key("bundler/node_modules/.bin/inner"));
        for mode in modes() {
            let ours = theirs.checkout(&format!("{mode}{version}")).home(&format!("home-{mode}{version}"));
            ours.clone().with("NODE_ENV", "production").ok(&format!("install --mode {mode}"));
            assert_same(&packages(ours.path("node_modules")), &expected);
            assert_eq!(ours.json("status")["up_to_date"], true);
            let listed = ours.sh("npm ls --omit dev --loglevel verbose 2>&1 || true").stdout;
            assert!(!listed.contains("failed to load node_modules/.package-lock.json"), "{listed}");
            assert!(
                version == 1 || !["invalid", "UNMET", "extraneous"].iter().any(|word| listed.contains(word)),
                "{listed}"
            );
            ours.checkout(&format!("offline-{mode}{version}"))
                .ok(&format!("install --mode {mode} --offline --omit dev"));
        }
    }
}

#[test]
fn a_git_package_is_prepared_only_when_allowed_and_outlives_the_store() {
    needs!("npm", "git");
    let sandbox = Sandbox::new();
    let (link, repository) = (Link::new(sandbox.registry()), sandbox.folder("repository"));
    repository.write("package.json", r#"{"name":"g","version":"1.0.0","scripts":{"prepare":"touch built"}}"#);
    let commit = repository.sh(&format!("{COMMIT}; git rev-parse HEAD")).stdout;
    let spec = format!("git+file://{}", repository.root.display());
    for mode in modes() {
        let project = with_npm(&sandbox, &link, mode).with("MOCHI_MODE", mode);
        project.npm_lock(
            json!({ "node_modules/g": { "version": "1.0.0", "resolved": format!("{spec}#{}", commit.trim()) } }),
        );
        assert_says!(project.ok("install").stderr, "skipped the install scripts of git+file://");
        assert!(!project.path("node_modules/g/built").exists());
        project.ok(&format!("install --allow-scripts {spec}#{}", &commit[..8]));
        project.sh("$MOCHI unmount; $MOCHI pkg cache clean; test $MOCHI_MODE = eager || $MOCHI mount");
        assert_says!(project.sh("cat node_modules/g/built node_modules/g/package.json").stdout, "touch built");
        assert_eq!(project.json("status")["edited"], json!([]));
        project.npm_lock(json!({ "node_modules/g": { "version": "1.0.0", "resolved": format!("{spec}#main") } }));
        assert_says!(project.fails("install"), "M057_NPM_E002", "names no commit");
    }
}

#[test]
fn an_archive_without_a_hash_is_fetched_by_install_and_held_to_that() {
    for mode in modes() {
        let sandbox = Sandbox::new();
        let link = Link::new(sandbox.registry());
        sandbox.npm_package("a@1.0.0", &[], json!({}));
        let project = sandbox.npm_project("app", json!({ "node_modules/a": { "version": "1.0.0" } })).via(&link);
        assert_says!(project.fails("install --offline"), "M057_OFFLINE_E001", "no hash");
        assert_says!(project.ok(&format!("install --mode {mode}")).stderr, "unchecked", "node_modules/a");
        project.sh(&format!("$MOCHI install --mode {mode}; cat node_modules/a/index.js"));
        assert_eq!(link.count(".tgz"), 1);
        sandbox.npm_package("a@1.0.0", &[("other", "")], json!({}));
        assert_says!(project.home("empty").fails("materialize"), "M057_BLOB_E001");
    }
}

#[test]
fn npm_keeps_the_lock_and_its_commands_keep_working() {
    needs!("npm");
    let sandbox = Sandbox::new();
    let link = Link::new(sandbox.registry());
    offer(&sandbox, &link, "dotted.name@1.0.0", &[], json!({}));
    offer(
        &sandbox,
        &link,
        "tool@1.0.0",
        &[("t", "#!/bin/sh\necho ran")],
        json!({ "bin": "t", "dependencies": { "dotted.name": "1" } }),
    );
    for (minor, mode) in (1..).zip(modes()) {
        let project = with_npm(&sandbox, &link, mode).with("MOCHI_MODE", mode).with("npm_config_prefer_online", true);
        project.write("package.json", r#"{"name":"app","scripts":{"go":"tool"}}"#);
        project.sh("npm install --package-lock-only; $MOCHI pkg add -D tool");
        assert_says!(project.read("package.json"), "devDependencies");
        assert_eq!(project.sh("npm -s run go; npx --no tool; npm ls --all > /dev/null").stdout, "ran\nran\n");
        offer(&sandbox, &link, &format!("dotted.name@1.{minor}.0"), &[], json!({}));
        project.ok("pkg update dotted.name");
        assert_says!(project.read("node_modules/dotted.name/index.js"), format!("1.{minor}.0"));
        assert_says!(project.fails("pkg add absent"), "npm could not change the lock", "404");

        offer(&sandbox, &link, "late@1.0.0", &[], json!({}));
        for theirs in ["npm install late || true", "npm ci"] {
            project.sh(&format!("{theirs}; $MOCHI install; $MOCHI status --verify; $MOCHI pkg cache verify"));
            assert_eq!(project.sh("node_modules/.bin/tool").stdout, "ran\n");
        }
        project.sh("$MOCHI pkg remove tool; test ! -e node_modules/dotted.name");
    }
}

#[test]
fn credentials_go_by_host_and_path_and_are_read_again() {
    for mode in modes() {
        let sandbox = Sandbox::new();
        let link = Link::with(sandbox.registry(), Model { tls: true, ..Model::default() });
        let (other, host) = (Link::new(sandbox.registry()), link.url.strip_prefix("https:").unwrap());
        let plain = |id| sandbox.npm_package(id, &[], json!({}));
        let elsewhere = json!({ "resolved": format!("{}c/-/c-1.0.0.tgz", other.url) });
        let packages = json!({
            "node_modules/a": plain("a@1.0.0"), "node_modules/@s/b": plain("@s/b@1.0.0"), "node_modules/@so/d": plain("@so/d@1.0.0"),
            "node_modules/c": sandbox.npm_package("c@1.0.0", &[], elsewhere),
        });
        let project = sandbox.npm_project("app", packages).with("MOCHI_REGISTRY", "").with("MOCHI_MODE", mode);
        write(project.in_home("config/npm-registry"), "https://default.example/");
        write(
            sandbox.root.join(".npmrc"),
            format!("registry=https://overridden.example/\n{host}@s:username=u\n{host}@s:_password=cA=="),
        );
        project.write("ca.pem", &link.certificate);
        project.write(".npmrc", format!("registry={}\ncafile=ca.pem\n{host}:_authToken=${{TOKEN}}", link.url));
        link.inject(|seen| (seen.authorization.as_deref() == Some("Bearer stale")).then_some(Fault::Status(401)));
        let said = project
            .clone()
            .with("TOKEN", "stale")
            .sh("$MOCHI install 2>&1 || true; cat node_modules/a/index.js || true");
        assert!(!said.stdout.contains("stale") && !said.stdout.contains("a@1.0.0"));
        project
            .clone()
            .with("TOKEN", "fresh")
            .sh("$MOCHI install; cat node_modules/*/index.js node_modules/@*/*/index.js");
        let sent =
            |link: &Link, part| link.log().into_iter().rfind(|seen| seen.path.contains(part)).unwrap().authorization;
        let headers = [sent(&link, "a-1"), sent(&link, "b-1"), sent(&link, "d-1"), sent(&other, "c-1")];
        assert_eq!(
            headers.each_ref().map(Option::as_deref),
            [Some("Bearer fresh"), Some("Basic dTpw"), Some("Bearer fresh"), None]
        );

        project.write(".npmrc", format!("registry={}", link.url));
        assert_says!(project.clone().home("second").fails("materialize a"), "certificate");
        project.home("second").with("NODE_EXTRA_CA_CERTS", "ca.pem").ok("materialize a");
    }
}

#[test]
fn a_resolved_url_moves_only_as_npm_would_move_it() {
    let sandbox = Sandbox::new();
    let (locked, mirror) = (Link::new(sandbox.registry()), Link::new(&sandbox.root));
    let locked_url = locked.url.replace("127.0.0.1", "localhost");
    let entry = sandbox.npm_package("a@1.0.0", &[], json!({ "resolved": format!("{locked_url}a/-/a-1.0.0.tgz") }));
    let project = sandbox.npm_project("app", json!({ "node_modules/a": entry })).with("MOCHI_REGISTRY", "");
    let cases = [
        ("", "https://default.example/", false),
        ("", locked_url.as_str(), true),
        ("never", &locked_url, false),
        ("always", "https://default.example/", true),
        ("localhost", "https://default.example/", true),
        (&format!("{locked_url}other/"), &locked_url, false),
    ];
    for (index, (setting, npms_own, moves)) in cases.into_iter().enumerate() {
        let project = project.clone().home(&format!("home{index}")).with("npm_config_replace_registry_host", setting);
        write(project.in_home("config/npm-registry"), npms_own);
        project.with("NPM_CONFIG_REGISTRY", format!("{}registry", mirror.url)).ok("materialize");
        assert_eq!((mirror.count("/registry/a/-/"), locked.log().len()), (moves.into(), (!moves).into()), "{index}");
        mirror.reset();
        locked.reset();
    }
}

#[test]
fn the_proxy_of_npmrc_is_used_except_for_noproxy() {
    let sandbox = Sandbox::new();
    let (registry, proxy) = (Link::new(sandbox.registry()), Link::new(sandbox.registry()));
    let packages = json!({ "node_modules/a": sandbox.npm_package("a@1.0.0", &[], json!({})) });
    let project = sandbox.npm_project("app", packages).via(&registry);
    project.write(".npmrc", format!("proxy={}", proxy.url));
    project.ok("materialize");
    assert_eq!((proxy.count(".tgz"), registry.count(".tgz")), (1, 0));
    project.home("second").with("npm_config_noproxy", "127.0.0.1").ok("materialize");
    assert_eq!((proxy.count(".tgz"), registry.count(".tgz")), (1, 1));
}
