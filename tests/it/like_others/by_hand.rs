//! Locks that are written here, and so need no tool: bad ones, checksums, and registries' settings.

use super::*;

/// Yarn 4.18's checksums of `odd_archive`, stored and compressed.
const CHECKSUMS: [&str; 2] = [
    "10c0/34a4364ecfcec22b475e6507e15effb17254c3c2c41db96f798a1f23b53d3be68b6573930558218ebe92fd04a9c5ee135603da79358d16da09ab9fa2071b764e",
    "10/23ece0fc85687bd5a4ff98d8eb4e2f361acf0bc49cbe4e3cceb7b3effb8f49ac298da71ba5c54568a790e6763cfe098b1cded1d9e5760a4a22168b163d1a0844",
];

/// It has a file twice, a folder of its own, a `.gitignore` and a name that is not ASCII.
fn odd_archive(index: &str, more: Vec<u8>) -> Vec<u8> {
    let file =
        |path: &str, mode, text: &str| package::tar_entry(&format!("package/{path}"), b'0', mode, text.as_bytes());
    let entries = [
        file("index.js", 0o644, "overwritten"),
        file("package.json", 0o644, r#"{"name":"a","version":"1.0.0"}"#),
        package::tar_entry("package/empty/", b'5', 0o700, b""),
        file("deep/er/é.sh", 0o744, &String::from_iter((0..3000).map(|number| format!("echo {number}\n")))),
        file(".gitignore", 0o600, ""),
        file("index.js", 0o644, index),
        more,
    ];
    npm::gzip(&[entries.concat(), vec![0; 1024]].concat())
}

/// A project of `a` with the tool's lock. `hash` is what that holds it to.
fn written<'a>(sandbox: &'a Sandbox, link: &Link, tool: Tool, hash: &str) -> Project<'a> {
    let project = sandbox.folder(tool.name).with("MOCHI_REGISTRY", "").with("npm_config_registry", &link.url);
    project.write("package.json", r#"{ "name": "app", "dependencies": { "a": "1" } }"#);
    project.write(tool.settings.0, tool.settings.1);
    project.write(tool.lock, match tool.command {
        "bun" => format!(
            "{{\n\"lockfileVersion\": 1,\n\"workspaces\": {{ \"\": {{ \"dependencies\": {{ \"a\": \"1\", }}, }}, }},\n\
             \"packages\": {{ \"a\": [\"a@1.0.0\", \"\", {{}}, \"{hash}\"], }}\n}}"
        ),
        _ if tool.is_berry() => format!(
            "__metadata:\n  version: 8\n  cacheKey: 10c0\n\"a@npm:1\":\n  version: 1.0.0\n  resolution: \"a@npm:1.0.0\"\n  checksum: {hash}\n\
             \"app@workspace:.\":\n  resolution: \"app@workspace:.\"\n  dependencies:\n    a: \"npm:1\"\n"
        ),
        _ => format!("# yarn lockfile v1\n\na@1:\n  version \"1.0.0\"\n  resolved \"{}a/-/a-1.0.0.tgz\"\n  integrity {hash}\n", link.url),
    });
    project.home(&format!("{}-home", tool.name))
}

fn sound<'a>(sandbox: &'a Sandbox, link: &Link, tool: Tool) -> Project<'a> {
    let entry = sandbox.npm_archive("a@1.0.0", &odd_archive("last", Vec::new()));
    written(sandbox, link, tool, if tool.is_berry() { CHECKSUMS[0] } else { entry["integrity"].as_str().unwrap() })
}

#[test]
fn an_archive_is_checked_by_the_zip_that_yarn_would_make() {
    let sandbox = Sandbox::new();
    let link = Link::new(sandbox.registry());
    // Yarn skips a contiguous file, so its checksum would not cover one.
    let unseen = package::tar_entry("package/unseen.js", b'7', 0o644, b"");
    for checksum in CHECKSUMS {
        let project = written(&sandbox, &link, YARN_4, checksum);
        for archive in [odd_archive("other", Vec::new()), odd_archive("last", unseen.clone())] {
            sandbox.npm_archive("a@1.0.0", &archive);
            assert_says!(project.fails("install --mode eager"), "does not match its locked checksum");
        }
        sandbox.npm_archive("a@1.0.0", &odd_archive("last", Vec::new()));
        project.sh("$MOCHI install --mode eager; test -f node_modules/a/.gitignore; $MOCHI pkg cache verify");
        assert_eq!(project.read("node_modules/a/index.js"), "last");
        project.ok("clean");
    }
}

#[test]
fn without_a_checksum_the_published_integrity_is_held_to() {
    let sandbox = Sandbox::new();
    let link = Link::new(sandbox.registry());
    offer(&sandbox, &link, "a@1.0.0", &[], json!({}));
    let project = written(&sandbox, &link, YARN_4, "");
    link.fail(".tgz", usize::MAX, Fault::Corrupt);
    assert_says!(project.fails("install --mode eager"), "does not match its locked integrity");
    link.heal();
    link.reset();
    assert_says!(project.ok("install --mode eager").stderr, "holding 1 package to the registry's integrity");
    assert_eq!((link.log().len(), link.count(".tgz")), (1, 1));
}

#[test]
fn what_yarn_1_leaves_out_is_asked_for_once() {
    needs!("fuse");
    let sandbox = Sandbox::new();
    let link = Link::new(sandbox.registry());
    let manifest = json!({ "name": "a", "version": "1.0.0", "bin": "index.js" }).to_string();
    let entry = sandbox.npm_package("a@1.0.0", &[("package.json", &manifest)], json!({}));
    let project = written(&sandbox, &link, YARN_1, entry["integrity"].as_str().unwrap());
    let requests = |project: &Project<'_>| {
        link.reset();
        project.sh("$MOCHI install; test -L node_modules/.bin/a; $MOCHI unmount");
        (link.log().len(), link.count(".tgz"))
    };
    // A mirror that has only archives.
    assert_eq!([requests(&project), requests(&project)], [(3, 1), (0, 0)]);
    write(sandbox.registry().join("a/1.0.0"), manifest);
    let [first, second] = ["first", "second"].map(|name| project.checkout(name).home("other"));
    assert_eq!([requests(&first), requests(&second)], [(1, 0), (0, 0)]);
}

#[test]
fn registries_and_tokens_come_from_each_tools_own_file() {
    let sandbox = Sandbox::new();
    let link = Link::new(sandbox.registry());
    let (url, berry) = (&link.url, YARN_4.settings.1);
    for (number, (tool, text, header)) in [
        (BUN, format!("[install]\nregistry = {{ url = '{url}', token = '$SECRET' }}"), "Bearer hush"),
        (BUN, format!("[install.registry]\nurl = '{url}'\nusername = 'a'\npassword = 'b'"), "Basic YTpi"),
        (YARN_4, format!("{berry}npmRegistryServer: {url}\nnpmAuthToken: ${{SECRET}}\nnpmAlwaysAuth: true"), "Bearer hush"),
        (
            YARN_4,
            format!("{berry}npmRegistryServer: {url}\nnpmRegistries:\n  '{url}':\n    npmAuthIdent: ${{UNSET:-a:b}}\n    npmAlwaysAuth: true"),
            "Basic YTpi",
        ),
        // For the default registry, which is the one that npm was found to have.
        (YARN_4, format!("{berry}npmAuthToken: plain\nnpmAlwaysAuth: true"), "Bearer plain"),
    ]
    .into_iter()
    .enumerate()
    {
        let project = sound(&sandbox, &link, tool).checkout(&format!("case{number}")).home(&format!("home{number}"));
        let project = project.with("npm_config_registry", "").with("SECRET", "hush");
        project.write(tool.settings.0, &text);
        write(project.in_home("config/npm-registry"), if text.contains(url) { "http://127.0.0.1:1/" } else { url });
        link.reset();
        project.sh("$MOCHI install; cat node_modules/a/index.js; ! grep -rq --exclude-dir deps hush .mochi");
        assert_eq!(link.log().last().unwrap().authorization.as_deref(), Some(header), "{text}");
    }
}

#[test]
fn bad_locks_are_refused_with_their_cause() {
    let sandbox = Sandbox::new();
    let link = Link::new(sandbox.registry());
    for (tool, from, to, said) in [
        (BUN, "\"packages", "<<<<<<< HEAD\n\"packages", "bun.lock:4: the file has merge-conflict markers"),
        (BUN, "Version\": 1", "Version\": 4", "upgrade mochi"),
        (BUN, "a@1.0.0", "a@link:a", "only bun can follow"),
        (YARN_1, "  integrity", "<<<<<<< HEAD\n  integrity", "yarn.lock:6: the file has merge-conflict markers"),
        (YARN_1, "lockfile v1", "lockfile v2", "upgrade mochi"),
        (YARN_1, "version \"1.0.0\"", "version \"1.0.0", "yarn.lock:4: a quote is not closed"),
        (YARN_4, "\"app@w", "<<<<<<< HEAD\n\"app@w", "yarn.lock:8: the file has merge-conflict markers"),
        (YARN_4, "version: 8", "version: 11", "upgrade mochi"),
        (YARN_4, "a@npm:1.0.0", "a@exec:./make.js", "the protocol `exec:`"),
        (YARN_4, "checksum: 10c0/", "checksum: 10c0/x", "128 hex digits"),
    ] {
        let project = sound(&sandbox, &link, tool);
        project.write(tool.lock, project.read(tool.lock).replacen(from, to, 1));
        assert_says!(project.fails("install --mode eager"), said);
    }
    let project = sound(&sandbox, &link, YARN_4);
    project.write(".yarnrc.yml", "");
    assert_says!(project.fails("install"), "Plug'n'Play", "`nodeLinker: node-modules`");
    // Beside a Mochi workspace it is left to Yarn.
    project.depend("");
    project.sh("$MOCHI install --mode eager; $MOCHI clean; test ! -e node_modules; rm mochi.*; mv yarn.lock bun.lockb");
    assert_says!(project.fails("install"), "bun install --save-text-lockfile");
}

#[test]
fn a_lock_that_nests_without_end_is_refused() {
    let sandbox = Sandbox::new();
    let link = Link::new(sandbox.registry());
    let project = sound(&sandbox, &link, YARN_4);
    let block = |major: usize, next: usize| {
        format!(
            "\"a@npm:{major}\":\n  resolution: \"a@npm:{major}.0.0\"\n  checksum: {}\n  dependencies:\n    a: \"npm:{next}\"\n",
            CHECKSUMS[0]
        )
    };
    let lock = |versions: usize| {
        project.read("yarn.lock") + &String::from_iter((1..=versions).map(|it| block(it, it % versions + 1)))
    };
    let (cycle, chain) = (lock(2), lock(5000));
    project.write("yarn.lock", chain);
    assert_says!(project.fails("install --mode eager"), "nests them too deeply");
    // Two versions that need each other end in a link.
    project.write("yarn.lock", cycle);
    project.sh(
        "$MOCHI install --mode eager; cd node_modules/a/node_modules/a/node_modules; test \"$(readlink a)\" = ../../..",
    );
}

#[test]
fn yarn_1_ignores_a_member_without_a_version() {
    let sandbox = Sandbox::new();
    let link = Link::new(sandbox.registry());
    let project = sound(&sandbox, &link, YARN_1);
    project.write("package.json", r#"{ "workspaces": ["m"], "dependencies": { "a": "1" } }"#);
    project.write("m/package.json", r#"{ "name": "m", "dependencies": { "unlocked": "1" } }"#);
    project.sh("$MOCHI install --mode eager; test -d node_modules/a; test ! -e node_modules/m");
}

#[test]
fn yarn_is_asked_once_and_runs_nothing_of_an_untrusted_project() {
    needs!("npm");
    let sandbox = Sandbox::new();
    let link = Link::new(sandbox.registry());
    let project = sound(&sandbox, &link, YARN_4);
    project.write(".yarnrc.yml", "nodeLinker: pnpm\nyarnPath: own.js\n");
    let calls = project.path("calls");
    project.write("own.js", format!("require('fs').appendFileSync({}, 'own\\n')", json!(calls)));
    project.write("bin/yarn", format!("#!/bin/sh\necho installed >> {}", calls.display()));
    let install =
        |flag: &str| project.sh(&format!("chmod +x bin/yarn; PATH=$PWD/bin:$PATH $MOCHI install --mode eager {flag}"));
    let _ = ["--ignore-scripts", "--ignore-scripts", "", ""].map(install);
    assert_eq!(project.read("calls"), "installed\nown\n");
}

#[test]
fn a_mount_that_cannot_give_way_to_yarn_stays_and_fails_its_mkdir() {
    needs!("fuse");
    let sandbox = Sandbox::new();
    let link = Link::new(sandbox.registry());
    let project = sound(&sandbox, &link, YARN_4);
    project.write(".yarnrc.yml", "nodeLinker: pnpm\n");
    std::fs::create_dir(project.path("node_modules")).unwrap();
    let real = std::fs::File::open(project.path("node_modules")).unwrap();
    let obstacle = format!("/proc/self/fd/{}/a", std::os::fd::AsRawFd::as_raw_fd(&real));
    project.ok("install");
    let add = || std::fs::create_dir_all(project.path("node_modules/.store/new"));

    write(&obstacle, "");
    assert_eq!(add().unwrap_err().raw_os_error(), Some(libc::EIO));
    assert_eq!(sandbox.mounts(), [project.path("node_modules")]);
    assert!(project.path("node_modules/a/package.json").is_file());

    std::fs::remove_file(obstacle).unwrap();
    add().unwrap();
    assert!(sandbox.mounts().is_empty() && project.path("node_modules/a").is_symlink());
}
