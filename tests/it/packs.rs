//! Packs, and the shared cache as a folder or over HTTP.

use serde_json::json;

use crate::support::snapshot::{assert_same, files};
use crate::support::*;

fn packs(folder: impl AsRef<std::path::Path>) -> Vec<std::path::PathBuf> {
    files(folder).into_iter().filter(|path| path.extension().is_some_and(|extension| extension == "pack")).collect()
}

fn read_all(project: &Project<'_>, packages: &[Package]) {
    packages.iter().for_each(|package| assert_same(&snapshot(project.dep(&package.name)), &package.expected()));
}

#[test]
fn three_hundred_packages_take_two_packs_and_no_blob() {
    let sandbox = Sandbox::new();
    let (mut packages, link) = (Package::many(300, 2000), Link::new(sandbox.registry()));
    let project = sandbox.project_of("app", &packages).via(&link);
    let pack = format!("pack --to {}", sandbox.registry().display());
    project.ok("pkg lock");
    link.reset();
    assert_says!(project.ok(&pack).stderr, "wrote 0 packs", "left out 300 packages");
    assert_eq!(link.log().len(), 0);
    assert_says!(project.ok("materialize").stderr, "`mochi pack`");
    project.ok(&pack);
    let stamps = || {
        files(sandbox.registry().join("packs-v1"))
            .into_iter()
            .map(|path| path.metadata().unwrap().modified().unwrap())
            .collect::<Vec<_>>()
    };
    let before = stamps();
    assert_says!(project.ok(&pack).stderr, "wrote 0 packs");
    assert_eq!((stamps(), before.len()), (before.clone(), 3));

    for mode in modes() {
        let fresh = project.checkout(mode).home(&format!("h-{mode}"));
        link.reset();
        fresh.ok(&format!("install --mode {mode}"));
        read_all(&fresh, &packages);
        assert_eq!((link.count("blobs/"), link.count(".index")), (0, 1));
        assert!((1..=2).contains(&link.count(".pack")));
        let status = fresh.json("pack-status");
        assert_eq!(
            (&status["state"], &status["covered"], &status["packs"], &status["found_in"]),
            (&json!("in-use"), &json!(300), &json!(2), &json!("registry"))
        );
    }

    packages[5] = Package::new("p5@1.1.0");
    sandbox.publish([&packages[5]]);
    project.ok("pkg update p5");
    let updated = project.checkout("updated").home("h-updated");
    link.reset();
    updated.ok("install --mode eager");
    read_all(&updated, &packages);
    assert_eq!((link.count("blobs/"), link.count(".pack")), (1, 1));
    // Naming one package fetches that one alone.
    project.checkout("one").home("h-one").ok("materialize p7");
    assert_eq!((link.count("blobs/"), link.count(".pack")), (2, 1));
}

#[test]
fn packs_follow_subtrees() {
    let sandbox = Sandbox::new();
    let mut packages = Package::many(60, 200_000);
    for index in (0..60).filter(|index| index % 30 != 29) {
        packages[index] = packages[index].clone().needs(&format!("p{}", index + 1), "1");
    }
    let (project, link) = (sandbox.project_of("app", &packages), Link::new(sandbox.registry()));
    project.ok("materialize");
    assert_says!(project.ok("pack").stderr, "wrote 3 packs");
    let names: Vec<_> = (30..60).map(|index| format!("p{index}")).collect();
    project.home("fresh").via(&link).ok(&format!("materialize {}", names.join(" ")));
    assert_eq!((link.count(".pack"), link.count("blobs/")), (1, 0));
    assert!(link.bytes() < 31 * 201_000);
}

#[test]
fn each_reason_for_no_packs_is_told_and_only_costs_single_blobs() {
    for mode in modes() {
        let sandbox = Sandbox::new();
        let (packages, link) = (Package::many(12, 2000), Link::new(sandbox.registry()));
        sandbox.publish(&packages[10..]);
        let project = sandbox.project_of("app", &packages[..10]);
        let mut round = 0;
        let mut state = |project: &Project<'_>, packages: &[Package]| {
            round += 1;
            let fresh = project.checkout(&format!("c{round}")).home(&format!("h{round}")).via(&link);
            fresh.ok(&format!("install --mode {mode}"));
            read_all(&fresh, packages);
            (fresh.json("pack-status")["state"].as_str().unwrap().to_owned(), fresh.ok("pack-status").stdout)
        };
        project.ok("materialize");
        assert_eq!(state(&project, &packages[..10]).0, "none-built");
        project.ok("pack");
        assert_says!(state(&project, &packages[..10]).1, "in use", "10 of 10", "in the registry");
        assert_eq!(state(&sandbox.project("branch", "p10 = \"1\"\np11 = \"1\""), &packages[10..]).0, "other-lock");

        packs(sandbox.registry()).iter().for_each(|pack| flip_a_byte(pack).unwrap());
        link.reset();
        let damaged = state(&project, &packages[..10]).0;
        assert!((1..=3).contains(&link.count("blobs/")) && (mode == "eager" || damaged == "undecodable"), "{damaged}");
        assert_says!(project.ok("pack").stderr, "wrote 2 packs");
        packs(sandbox.registry()).iter().for_each(|pack| std::fs::remove_file(pack).unwrap());
        assert_eq!(state(&project, &packages[..10]).0, "swept");
        flip_a_byte(&files(sandbox.registry().join("packs-v1"))[0]).unwrap();
        assert_eq!(state(&project, &packages[..10]).0, "undecodable");
        project.ok("pack");
        assert_eq!(state(&project, &packages[..10]).0, "in-use");
    }
}

#[test]
fn a_member_is_usable_before_its_pack_has_all_arrived() {
    needs!("fuse");
    let sandbox = Sandbox::new();
    let link = Link::new(sandbox.registry());
    let project =
        sandbox.project_of("app", &Package::many(10, 2000).into_iter().map(Package::unlisted).collect::<Vec<_>>());
    project.ok("materialize");
    project.ok("pack");
    let fresh = project.home("fresh").via(&link).with("MOCHI_FETCH_TIMEOUT", 600);
    link.fail(".pack", usize::MAX, Fault::Stall);
    fresh.ok("install");
    assert_eq!(fresh.read_dep("p0/id.txt"), "p0@1.0.0");
    assert_eq!((link.count(".pack"), link.count("blobs/")), (1, 0));
    assert_eq!(fresh.read_dep("p9/id.txt"), "p9@1.0.0");
}

#[test]
fn a_large_project_gets_one_hint() {
    needs!("fuse");
    let sandbox = Sandbox::new();
    let project = sandbox.project_of("app", &Package::many(100, 10));
    let hints = |words| project.ok(words).stderr.matches("`mochi pack`").count();
    assert_eq!([hints("run -- cat .mochi/deps/p0/id.txt"), hints("status"), hints("materialize")], [1, 0, 0]);
}

#[test]
fn publish_packs_what_it_has_unless_told_not_to() {
    let sandbox = Sandbox::new();
    let project = sandbox.project_of("app", &Package::many(5, 100));
    project.ok("materialize");
    project.ok("pkg publish --no-packs");
    assert!(packs(sandbox.registry()).is_empty());
    project.ok("pkg publish");
    assert_eq!(project.json("pack-status")["covered"], 5);
}

#[test]
fn the_shared_cache_goes_first_and_its_failure_is_not_the_installs() {
    let sandbox = Sandbox::new();
    let big = Package::new("big@1.0.0").file("x", random_bytes(1, 400_000));
    let entry = |n| (format!("node_modules/n{n}"), sandbox.npm_package(&format!("n{n}@1.0.0"), &[], json!({})));
    let project = sandbox.project_of("app", &[Package::many(5, 100), vec![big.clone()]].concat());
    project.npm_lock((0..5).map(entry).collect::<serde_json::Map<_, _>>().into());
    let folder = sandbox.root.join("cache");
    assert_eq!(project.outcome(&mut project.mochi("materialize --push")).code, Some(2));
    let pusher = project.clone().with("MOCHI_REMOTE_CACHE", format!("file://{}", folder.display()));
    assert_says!(pusher.ok("materialize --push --no-packs").stderr, "pushed 11 archives");
    assert!(packs(&folder).is_empty());
    pusher.sh("for i in 1 2 3 4; do $MOCHI materialize --push & pids=\"$pids $!\"; done; for pid in $pids; do wait $pid; done");
    assert_says!(pusher.ok("materialize --push").stderr, "pushed 0 archives", "wrote 0 packs");
    project.ok("install --mode eager");
    let expected = snapshot(project.path("node_modules"));

    let (registry, cache) = (Link::new(sandbox.registry()), Link::new(&folder));
    let reader = project.via(&registry).with("MOCHI_REMOTE_CACHE", &cache.url).with("MOCHI_FETCH_TIMEOUT", 12);
    assert_says!(reader.fails("materialize --push"), "read-only");
    for mode in modes() {
        let fresh = reader.checkout(mode).home(&format!("h-{mode}"));
        cache.reset();
        fresh.ok(&format!("install --mode {mode}"));
        // This is read first. The walk may count as a crawl, and a guess of this size takes two requests.
        snapshot(fresh.dep("big"));
        assert_same(&snapshot(fresh.path("node_modules")), &expected);
        assert_eq!(
            (registry.count("blobs/") + registry.count(".tgz"), cache.count("npm-v1/"), cache.count(&big.hash())),
            (0, 0, 1)
        );
    }
    for (index, fault) in
        [Fault::Status(500), Fault::Status(403), Fault::Silence, Fault::Corrupt, Fault::Cut].into_iter().enumerate()
    {
        cache.fail("", usize::MAX, fault);
        assert_says!(reader.clone().home(&format!("f{index}")).ok("materialize").stderr, "shared cache", "11 fetched");
    }
}

#[test]
fn a_live_mount_learns_of_new_packs() {
    needs!("fuse");
    let sandbox = Sandbox::new();
    let project = sandbox.project_of("app", &Package::many(5, 100));
    project.ok("install");
    assert_eq!(project.json("pack-status")["state"], "none-built");
    project.sh("$MOCHI materialize; $MOCHI pack");
    assert_eq!(project.json("pack-status")["state"], "in-use");
}

#[test]
fn the_lock_of_another_revision_is_packed() {
    needs!("git");
    let sandbox = Sandbox::new();
    let project = sandbox.project_of("repository/app", &Package::many(5, 100));
    project.sh(&format!("$MOCHI materialize; cd ..; {COMMIT}"));
    project.depend("p0 = '1'\np1 = '1'");
    project.ok("pkg lock");
    assert_says!(project.ok("pack --rev HEAD").stderr, "cover 5 of 5 packages");
    assert_says!(project.fails("pack --rev nothing"), "`nothing`");
    assert_says!(project.fails("pack --rev=--output=written"), "`--output=written`");
    assert!(!project.path("written").exists());
}
