//! GC, the cap, and checking the store.

use serde_json::json;

use crate::support::package::blob_path;
use crate::support::snapshot::{assert_same, files};
use crate::support::*;

fn stored(project: &Project<'_>, packages: &[Package]) -> Vec<usize> {
    (0..packages.len())
        .filter(|&index| project.in_home("store").join(blob_path(&packages[index].hash())).exists())
        .collect()
}

#[test]
fn gc_evicts_the_least_recently_used_and_never_the_recent() {
    let sandbox = Sandbox::new();
    let packages = Package::many(6, 100_000);
    let project = sandbox.project_of("app", &packages);
    project.ok("materialize");
    let bytes = project.json("pkg cache size")["bytes"].as_u64().unwrap();
    assert!((1_200_000..1_600_000).contains(&bytes), "{bytes}");
    for (package, days) in packages.iter().zip([50, 45, 40, 35, 20, 1]) {
        project.sh(&format!(
            "touch -m -d '{days} days ago' $MOCHI_HOME/store/records-v1/{0} $MOCHI_HOME/store/metrics/{0}",
            package.hash()
        ));
    }
    project.ok("materialize p0");
    assert_eq!(project.json("pkg cache gc")["evicted"], 0);
    let gc = format!("pkg cache gc --max-size={}", bytes * 5 / 6 + 1);
    assert_eq!(
        (project.json(&format!("{gc} --dry-run"))["evicted"].as_u64(), stored(&project, &packages).len()),
        (Some(1), 6)
    );
    project.ok(&gc);
    assert_eq!(stored(&project, &packages), [0, 2, 3, 4, 5]);
    project.ok("pkg cache prune");
    assert_eq!(stored(&project, &packages), [0, 4, 5]);
    assert_says!(
        project.ok("pkg cache gc --max-size=1KB").stderr,
        "still over its budget",
        "2 packages used within 14days"
    );

    std::fs::remove_file(project.in_home("store").join(blob_path(&packages[5].hash()))).unwrap();
    assert_eq!(
        [
            project.json("pkg cache gc")["evicted"].take(),
            project.json("pkg cache gc --prune-orphans")["evicted"].take()
        ],
        [0, 1]
    );
    write(project.in_home("config/registries.toml"), "");
    project.ok("pkg cache clean");
    assert_eq!(files(project.in_home("")), [project.in_home("config/registries.toml")]);
}

#[test]
fn gc_skips_what_is_locked_and_keeps_the_lock_file() {
    let sandbox = Sandbox::new();
    let packages = Package::many(2, 10);
    let project = sandbox.project_of("app", &packages);
    project.ok("materialize");
    let path = project.in_home(&format!("store/locks/{}.lock", packages[1].hash()));
    let held = std::fs::File::open(&path).unwrap();
    held.lock_shared().unwrap();
    assert_says!(project.ok("pkg cache clean").stderr, "M057_CACHE_E001");
    assert!(stored(&project, &packages) == [1] && path.exists());
}

#[test]
fn cleaning_in_a_loop_fails_no_reader_and_no_install() {
    for mode in modes() {
        let sandbox = Sandbox::new();
        let packages = Package::many(40, 20_000);
        let project = sandbox.project_of("app", &packages);
        project.ok("materialize");
        std::thread::scope(|scope| {
            let reader = scope.spawn(|| {
                project.ok(&format!("install --mode {mode}"));
                packages
                    .iter()
                    .for_each(|package| assert_same(&snapshot(project.dep(&package.name)), &package.expected()));
            });
            while !reader.is_finished() {
                project.ok("pkg cache clean");
            }
        });
    }
}

#[test]
fn the_cap_holds_and_survives_a_scan() {
    for mode in modes() {
        let sandbox = Sandbox::new();
        let (packages, link) = (
            Package::many(40, 100_000).into_iter().map(Package::unlisted).collect::<Vec<_>>(),
            Link::new(sandbox.registry()),
        );
        let project = sandbox.project_of("app", &packages).via(&link);
        project.clone().home("whole").ok("materialize");
        let cap = project.clone().home("whole").json("pkg cache size")["bytes"].as_u64().unwrap() / 2;
        let capped = project.with("MOCHI_CACHE_MAX_BYTES", cap);
        for pass in 0..3 {
            link.reset();
            capped.ok(&format!("install --mode {mode}"));
            packages.iter().for_each(|package| assert_same(&snapshot(capped.dep(&package.name)), &package.expected()));
            capped.ok("clean");
            assert!(pass == 0 || link.count("blobs/") <= 24, "{mode} pass {pass} fetched {}", link.count("blobs/"));
            let on_disk: u64 = files(capped.in_home("store")).iter().map(|file| file.metadata().unwrap().len()).sum();
            assert!(on_disk <= cap, "{mode}: {on_disk} of {cap}");
        }
        capped.clone().with("MOCHI_CACHE_MAX_BYTES", 1).home("tiny").ok("materialize p1");
        assert_eq!(stored(&capped.home("tiny"), &packages), [1]);
    }
}

#[test]
fn materialize_leaves_all_of_it_or_says_how_much_room_it_needs() {
    let sandbox = Sandbox::new();
    let packages = Package::many(30, 20_000);
    let project = sandbox.project_of("app", &packages);
    let said = project.clone().with("MOCHI_CACHE_MAX_BYTES", 500_000).fails("materialize");
    assert_says!(said, "of 30 packages", "raise MOCHI_CACHE_MAX_BYTES to ");
    let needed = said.split("BYTES to ").nth(1).unwrap().split(',').next().unwrap();
    // What another project has just used makes way.
    sandbox
        .project_of("other", &[Package::new("other@1.0.0").file("noise", random_bytes(7, 100_000))])
        .ok("materialize");
    project.clone().with("MOCHI_CACHE_MAX_BYTES", needed).ok("materialize");
    assert_eq!(project.json("status")["fetched"], 30);
    project.ok("install --mode eager --offline");
}

#[test]
fn the_cap_covers_listings() {
    needs!("fuse");
    let sandbox = Sandbox::new();
    let project = sandbox.project_of("app", &Package::many(100, 10)).with("MOCHI_CACHE_MAX_BYTES", 100_000);
    project
        .sh("$MOCHI install --prefetch none; for number in $(seq 0 99); do test -f .mochi/deps/p$number/id.txt; done");
    let listings = files(project.in_home("store/listings-v1")).len();
    assert!((1..=100_000 / 4096).contains(&listings), "{listings}");
}

#[test]
fn a_new_working_set_displaces_the_old_under_the_cap() {
    let sandbox = Sandbox::new();
    let packages = Package::many(8, 100_000);
    let project = sandbox.project_of("app", &packages).with("MOCHI_CACHE_MAX_BYTES", "1100KB");
    project.ok("materialize p0 p1 p2 p3");
    project.sh("for pass in 1 2 3 4; do for name in p4 p5 p6 p7; do $MOCHI materialize $name; done; done");
    assert_eq!(stored(&project, &packages), [4, 5, 6, 7]);
}

#[test]
fn verify_and_audit_tell_damaged_from_not_fetched() {
    let sandbox = Sandbox::new();
    let packages = Package::many(4, 1000);
    let project = sandbox.project_of("app", &packages);
    project.ok("materialize p0 p1 p2");
    assert_says!(project.ok("pkg audit blobs").stdout, "3 sound, 1 not fetched yet, 0 damaged");
    flip_a_byte(&project.in_home("store").join(blob_path(&packages[0].hash()))).unwrap();
    flip_a_byte(&project.in_home("store/extracted").join(packages[1].hash()).join("id.txt")).unwrap();
    let audit = project.json("pkg audit blobs");
    assert_eq!(
        (&audit["sound"], &audit["not_fetched"], &audit["damaged"][0]["package"]),
        (&json!(2), &json!(["p3@1.0.0"]), &json!("p0@1.0.0"))
    );
    assert_says!(project.fails("pkg audit blobs"), "M057_BLOB_E001");
    assert_says!(project.fails("pkg cache verify"), "M057_CACHE_E003", "2 damaged");
    project.ok("pkg cache verify --repair");
    assert_says!(project.ok("materialize p0 p1").stderr, "1 fetched");
    project.ok("pkg cache verify");
}
