//! The main job, on Mochi projects.

use std::os::unix::fs::MetadataExt;

use crate::support::snapshot::{assert_same, files};
use crate::support::*;

#[test]
fn the_demo_fetches_one_package_and_leaves_nothing() {
    for mode in modes() {
        let sandbox = Sandbox::new();
        let scratch = sandbox.folder("scratch");
        let demo = scratch.clone().with("TMPDIR", scratch.root.display()).with("MOCHI_MODE", mode);
        let output = demo.outcome(&mut demo.command(concat!(env!("CARGO_MANIFEST_DIR"), "/demo")));
        assert_eq!(output.code, Some(0), "{}{}", output.stdout, output.stderr);
        assert_says!(output.stdout, format!("mode      {mode}"), "export fun quote", "took 1 of the 5 packages");
        assert_eq!((std::fs::read_dir(&scratch.root).unwrap().count(), sandbox.mounts().len()), (0, 0));
    }
}

#[test]
fn five_hundred_packages_are_the_same_in_both_modes_and_fetched_one_at_a_time() {
    needs!("fuse");
    let sandbox = Sandbox::new();
    let (packages, link) =
        (Package::many(500, 200), Link::with(sandbox.registry(), Model { rtt_ms: 2, ..Model::default() }));
    let mounted = sandbox.project_of("mounted", &packages).via(&link);
    mounted.ok("install --mode mount --prefetch none");
    assert_eq!(link.count("blobs/"), 0);
    link.reset();
    assert_eq!(mounted.sh("ls -l .mochi/deps/ | wc -l").stdout.trim(), "1001");
    assert_eq!(link.log().len(), 0);

    let hashes: Vec<_> = packages.iter().map(Package::hash).collect();
    let archives = || link.log().iter().filter(|seen| hashes.iter().any(|hash| seen.path.ends_with(hash))).count();
    assert_eq!(mounted.read_dep("p7/id.txt"), "p7@1.0.0");
    assert_eq!(archives(), 1);
    mounted.sh("for file in id.txt mochi.toml src/a.bin src/deep/run.sh; do cat .mochi/deps/p8/$file & cat .mochi/deps/p8/$file & done >/dev/null; wait");
    assert_eq!((archives(), mounted.json("status")["fetched"].as_u64()), (2, Some(2)));

    let eager = mounted.checkout("eager").home("other");
    eager.ok("install --mode eager");
    assert_same(&snapshot(mounted.dep("")), &snapshot(eager.dep("")));
    assert_same(&snapshot(eager.dep("p499")), &packages[499].expected());
    for path in ["p1", "p1/src", "p1/id.txt", "p1/src/deep/run.sh"] {
        let [a, b] = [&mounted, &eager]
            .map(|project| project.dep(path).metadata().map(|metadata| (metadata.mode(), metadata.mtime())).unwrap());
        assert_eq!(a, b, "{path}");
        assert!((315_532_800..1_600_000_000).contains(&a.1));
    }
    assert_eq!(std::fs::read_link(mounted.dep("p1")).unwrap().to_str(), Some(&*hashes[1]));
}

#[test]
fn after_materialize_the_registry_is_not_needed() {
    for mode in modes() {
        let sandbox = Sandbox::new();
        let (packages, link) = (Package::many(20, 2000), Link::new(sandbox.registry()));
        let first = sandbox.project_of("first", &packages).via(&link);
        first.ok(&format!("install --mode {mode}"));
        first.ok("materialize");
        drop(link);
        let second = first.checkout("second");
        second.ok(&format!("install --mode {mode} --offline --frozen"));
        for package in &packages {
            assert_same(&snapshot(first.dep(&package.name)), &package.expected());
            assert_same(&snapshot(second.dep(&package.name)), &package.expected());
        }
    }
}

#[test]
fn the_store_has_the_fixed_layout() {
    let sandbox = Sandbox::new();
    let package = Package::new("csv@1.0.0");
    let project = sandbox.project_of("app", std::slice::from_ref(&package));
    project.ok("materialize");
    let hash = package.hash();
    assert_eq!(std::fs::read(project.in_home("store").join(package::blob_path(&hash))).unwrap(), package.archive());
    let marker = std::fs::read_to_string(project.in_home(&format!("store/extracted/{hash}/.integrity"))).unwrap();
    let sha256 = project.read("mochi.lock").split("sha256 = \"").nth(1).unwrap()[..64].to_owned();
    assert_eq!(marker, format!("blake3={hash}\nsha256={sha256}\n"));
    assert!(
        project.in_home(&format!("store/locks/{hash}.lock")).exists() && project.in_home("index/cs/cs/-/csv").exists()
    );
    assert_eq!(project.in_home("store").metadata().unwrap().mode() & 0o777, 0o700);
    assert!(!project.path(".mochi").exists() && files(project.in_home("store/tmp-v1")).is_empty());
}

#[test]
fn materialize_takes_names_and_paths() {
    let sandbox = Sandbox::new();
    let project = sandbox.project_of("app", &[Package::many(5, 10), vec![Package::new("@a/b@1.0.0")]].concat());
    project.ok("materialize p1 p2@1.0.0 .mochi/deps/p3/src/a.bin .mochi/deps/@a");
    assert_eq!(project.json("status")["fetched"], 4);
    assert_says!(project.fails("materialize @a/bb"), "M057_RESOLVE_E004", "did you mean `@a/b`");
    project.ok("materialize .mochi/deps");
    assert_eq!(project.json("status")["fetched"], 6);
}

#[test]
fn a_matching_lock_makes_no_request() {
    for mode in modes() {
        let sandbox = Sandbox::new();
        let link = Link::new(sandbox.registry());
        let project = sandbox.project_of("app", &Package::many(2, 10)).via(&link);
        project.ok("materialize");
        let lock = project.read("mochi.lock");
        link.reset();
        project.write("mochi.toml", "\u{feff}# comment\r\n[dependencies]\r\np1 = { version = \"*\" }\r\np0='*'\r\n[package]\r\nversion = \"0.1.0\"\r\nname = \"app\"\r\n");
        project.ok(&format!("install --frozen --mode {mode}"));
        project.ok("pkg lock --check");
        assert_eq!((link.log().len(), project.read("mochi.lock")), (0, lock));
    }
}

#[test]
fn unmount_mount_and_clean() {
    needs!("fuse");
    let sandbox = Sandbox::new();
    let project = sandbox.project_of("app", &Package::many(2, 10));
    assert_eq!(project.json("status")["mode"], "none");
    project.ok("install");
    assert_eq!(project.read(".mochi/.gitignore"), "*\n");
    let (pid, stamp) = (project.pid(), project.path(".mochi/stamp").metadata().unwrap().modified().unwrap());
    assert_says!(project.ok("install").stderr, "up to date");
    assert_eq!((project.pid(), project.path(".mochi/stamp").metadata().unwrap().modified().unwrap()), (pid, stamp));
    assert_eq!(std::fs::write(project.dep("p0/new"), "").unwrap_err().kind(), std::io::ErrorKind::ReadOnlyFilesystem);
    project.ok("unmount");
    eventually("the daemon exits", || !is_alive(pid));
    assert_eq!((project.json("status")["mode"].as_str(), sandbox.mounts().len()), (Some("none"), 0));

    // Only `install` and `run` apply a change.
    project.depend("p0 = \"1\"");
    project.ok("mount");
    assert_eq!(
        (project.read_dep("p1/id.txt").as_str(), project.json("status")["up_to_date"].as_bool()),
        ("p1@1.0.0", Some(false))
    );
    let _busy = std::fs::File::open(project.dep("p1/id.txt")).unwrap();
    project.write("mochi.toml", "broken [");
    project.ok("clean");
    assert!(
        !project.path(".mochi").exists()
            && sandbox.mounts().is_empty()
            && files(project.in_home("store/blobs")).len() == 1
    );
    assert_eq!(std::fs::read_dir(sandbox.root.join("run")).unwrap().count(), 0);
}

#[test]
fn offline_names_what_is_missing() {
    let sandbox = Sandbox::new();
    let project = sandbox.project_of("app", &Package::many(1, 10));
    project.ok("pkg lock");
    assert_says!(project.fails("install --mode eager --offline"), "M057_OFFLINE_E001", "`p0` 1.0.0");
    needs!("fuse");
    assert_says!(project.ok("install --mode mount --offline").stderr, "M057_OFFLINE_E001");
    assert_eq!(std::fs::read(project.dep("p0/id.txt")).unwrap_err().raw_os_error(), Some(5));
    project.ok("install");
    assert_eq!(project.read_dep("p0/id.txt"), "p0@1.0.0");
}

#[test]
fn wrong_usage_exits_with_2() {
    let sandbox = Sandbox::new();
    let project = sandbox.project("app", "");
    for project in [
        project.clone().with("MOCHI_MODE", "lazy"),
        project.clone().with("MOCHI_PARALLELISM", "0"),
        project.clone().with("MOCHI_FETCH_TIMEOUT", "-1"),
    ] {
        let outcome = project.outcome(&mut project.mochi("install"));
        assert_eq!(outcome.code, Some(2));
        assert_says!(outcome.stderr, project.env.last().unwrap().0, "hint: ");
    }
    assert_eq!(project.outcome(&mut project.mochi("install --parallelism 0")).code, Some(2));
    project.with("MOCHI_MODE", "lazy").ok("install --mode eager");
}

#[test]
fn a_terminal_gets_a_progress_bar_and_a_pipe_does_not() {
    needs!("script");
    let sandbox = Sandbox::new();
    let link = Link::with(sandbox.registry(), Model { rtt_ms: 60, ..Model::default() });
    let project = sandbox.project_of("app", &Package::many(3, 10)).via(&link).with("TERM", "xterm");
    assert_says!(project.sh("script -qec 'stty cols 80 rows 24; $MOCHI materialize' /dev/null").stdout, "0/3 packages");
    assert!(!project.home("other").ok("materialize").stderr.contains("0/3"));
}
