//! Damage to the store, crashes and full disks.

use crate::support::package::blob_path;
use crate::support::snapshot::{assert_same, files};
use crate::support::*;

/// A shell command that runs mochi where the machine seems to have booted after all that is on disk.
pub fn after_a_restart(words: &str) -> String {
    format!("sleep 2.2; unshare --time --boottime -$(($(cut -d. -f1 /proc/uptime) - 1)) $MOCHI {words}")
}

fn package() -> Package {
    Package::new("lib@1.0.0").file("large", random_bytes(1, 600_000)).file("sub/small", "small").file("other", "other")
}

#[test]
fn the_mount_heals_whatever_is_wrong_with_the_store() {
    needs!("fuse");
    let sandbox = Sandbox::new();
    let (package, link) = (package(), Link::new(sandbox.registry()));
    let project = sandbox.project_of("app", std::slice::from_ref(&package)).via(&link);
    let (tree, blob) = (
        project.in_home("store/extracted").join(package.hash()),
        project.in_home("store").join(blob_path(&package.hash())),
    );
    let cases: [(usize, &dyn Fn()); 7] = [
        (0, &|| flip_a_byte(&tree.join("sub/small")).unwrap()),
        (0, &|| flip_a_byte(&tree.join("large")).unwrap()),
        (0, &|| std::fs::write(tree.join("large"), "").unwrap()),
        (0, &|| std::fs::remove_dir_all(tree.join("sub")).unwrap()),
        (0, &|| flip_a_byte(&files(project.in_home("store/records-v1"))[0]).unwrap()),
        (1, &|| [&blob, &tree.join("other")].into_iter().for_each(|path| flip_a_byte(path).unwrap())),
        (1, &|| std::fs::remove_dir_all(project.in_home("")).unwrap()),
    ];
    for (downloads, damage) in cases {
        project.ok("materialize");
        project.ok("install");
        assert_eq!(project.read_dep("lib/id.txt"), "lib@1.0.0");
        link.reset();
        damage();
        assert_same(&snapshot(project.dep("lib")), &package.expected());
        assert_eq!(link.count(&package.hash()), downloads);
        project.ok("unmount");
        project.ok("materialize");
        project.ok("pkg cache verify");
    }
}

#[test]
fn a_large_file_that_changes_in_mid_read_is_still_served_right() {
    needs!("fuse");
    use std::os::unix::fs::FileExt;
    let sandbox = Sandbox::new();
    let package = Package::new("lib@1.0.0").file("large", random_bytes(1, 8 << 20));
    let project = sandbox.project_of("app", std::slice::from_ref(&package));
    project.ok("materialize");
    project.ok("install");
    std::fs::File::open(project.dep("lib/large")).unwrap().read_exact_at(&mut [0], 0).unwrap();
    flip_a_byte(&project.in_home("store/extracted").join(package.hash()).join("large")).unwrap();
    assert_same(&snapshot(project.dep("lib")), &package.expected());
}

#[test]
fn an_edit_through_a_hardlink_is_healed_and_other_checkouts_are_mended() {
    let sandbox = Sandbox::new();
    let first = sandbox.project_of("first", &[package()]);
    let [second, third] = ["second", "third"].map(|name| first.checkout(name));
    const INSTALL: &str = "install --mode eager --link-mode hardlink";
    first.ok(INSTALL);
    second.ok(INSTALL);
    std::fs::write(first.dep("lib/other"), "OTHER").unwrap();
    assert_eq!(second.read_dep("lib/other"), "OTHER");
    assert_says!(third.ok(INSTALL).stderr, "restoring `lib`");
    assert_says!(second.ok(INSTALL).stderr, "changed by hand");
    assert_eq!([&second, &third].map(|project| project.read_dep("lib/other")), ["other", "other"]);
}

#[test]
fn after_a_restart_trees_are_hashed_before_they_are_trusted() {
    needs!("root", "unshare");
    let sandbox = Sandbox::new();
    let first = sandbox.project_of("first", &[package()]);
    first.ok("install --mode eager --link-mode hardlink");
    // What a power cut leaves: the right size and mtime, and the wrong bytes.
    flip_a_byte(&first.dep("lib/large")).unwrap();
    for project in [first.checkout("second"), first] {
        project.sh(&after_a_restart("install --mode eager"));
        assert_same(&snapshot(project.dep("lib")), &package().expected());
    }
}

#[test]
fn a_killed_download_leaves_nothing_that_is_served_or_kept() {
    let sandbox = Sandbox::new();
    let link = Link::new(sandbox.registry());
    let project = sandbox.project_of("app", &[package()]).via(&link);
    link.fail("blobs/", 1, Fault::Stall);
    let killed = Running(project.mochi("install --mode eager -q").spawn().unwrap());
    eventually("it is unpacking", || {
        files(project.in_home("store/tmp-v1"))
            .iter()
            .any(|file| file.metadata().is_ok_and(|metadata| metadata.len() > 0))
    });
    // Meanwhile GC leaves it alone, and another process times out on its lock.
    project.ok("pkg cache clean");
    assert_says!(project.clone().with("MOCHI_FETCH_TIMEOUT", 0.5).fails("materialize"), "M057_RESOLVE_E008");
    drop(killed);
    assert!(files(project.in_home("store/blobs")).is_empty() && files(project.dep("")).is_empty());
    project.ok("install --mode eager");
    project.ok("pkg cache gc");
    assert_same(&snapshot(project.dep("lib")), &package().expected());
    assert_eq!(files(project.in_home("store/tmp-v1")), Vec::<std::path::PathBuf>::new());
}

#[test]
fn a_full_disk_is_named() {
    needs!("root");
    let sandbox = Sandbox::new();
    let disk = sandbox.tmpfs("small", "1m");
    let project = sandbox.project_of("app", &[package()]).home("small/home");
    assert_says!(project.fails("install --mode eager"), "the disk is full");
    project.ok("install --mode mount");
    assert_eq!(std::fs::read(project.dep("lib/large")).unwrap_err().raw_os_error(), Some(5));
    assert_says!(project.ok("status").stdout, "the disk is full");
    project.sh(&format!("mount -o remount,size=20m {}", disk.display()));
    eventually("it recovers", || {
        std::fs::read(project.dep("lib/large")).is_ok_and(|bytes| bytes == package().files["large"])
    });
}

#[test]
fn without_flock_installs_work_and_gc_refuses() {
    needs!("strace");
    let sandbox = Sandbox::new();
    let project = sandbox
        .project_of("app", &Package::many(10, 100))
        .with("NO_FLOCK", "strace -f -o /dev/null -e trace=flock -e inject=flock:error=ENOLCK");
    project.sh("for i in 1 2 3; do $NO_FLOCK $MOCHI materialize & pids=\"$pids $!\"; done; for pid in $pids; do wait $pid; done");
    assert_eq!(project.json("pkg cache verify"), serde_json::json!({ "checked": 10, "damaged": [] }));
    assert_says!(project.sh("! $NO_FLOCK $MOCHI pkg cache clean").stderr, "M057_PERF_E002", "without locks");
    assert_eq!(project.json("pkg cache size")["packages"], 10);
}

#[test]
fn eight_installs_at_once_download_each_package_once() {
    let sandbox = Sandbox::new();
    let link = Link::with(sandbox.registry(), Model { rtt_ms: 20, ..Model::default() });
    let first = sandbox.project_of("first", &Package::many(20, 1000)).via(&link);
    first.ok("pkg lock");
    let checkouts: Vec<_> = (0..8).map(|index| first.checkout(&format!("c{index}"))).collect();
    std::thread::scope(|scope| {
        checkouts.iter().for_each(|project| drop(scope.spawn(|| project.ok("install --mode eager"))))
    });
    assert_eq!(link.count("blobs/"), 20);
    checkouts.iter().for_each(|project| assert_same(&snapshot(project.dep("")), &snapshot(checkouts[0].dep(""))));
}
