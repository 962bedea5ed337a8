//! What is fetched ahead of readers, and in how many requests.

use std::collections::BTreeSet;

use serde_json::json;

use crate::support::*;

fn slow(sandbox: &Sandbox) -> Link {
    Link::with(sandbox.registry(), Model { rtt_ms: 40, ..Model::default() })
}

fn fetched(project: &Project<'_>) -> u64 {
    project.json("status")["fetched"].as_u64().unwrap()
}

/// `p0` needs `p1`, and so on up to `p9`; the other ten stand alone.
fn chain() -> Vec<Package> {
    let link = |(index, package): (usize, Package)| {
        if index < 9 { package.needs(&format!("p{}", index + 1), "1") } else { package }
    };
    Package::many(20, 100).into_iter().enumerate().map(link).collect()
}

#[test]
fn touching_a_package_fetches_its_closure_at_once() {
    needs!("fuse");
    let sandbox = Sandbox::new();
    let link = slow(&sandbox);
    let project = sandbox.project_of("app", &chain()).via(&link);
    project.ok("install");
    link.reset();
    project.read_dep("p0/id.txt");
    eventually("the closure arrives", || fetched(&project) == 10);
    assert!(link.most_at_once() >= 5);
    assert_eq!(link.count("blobs/"), 20, "a listing and an archive for each");
    project.ok("install --prefetch all");
    eventually("everything arrives", || fetched(&project) == 20);
}

#[test]
fn overlapping_readers_cause_the_same_requests() {
    needs!("fuse");
    let sandbox = Sandbox::new();
    let link = Link::with(sandbox.registry(), Model { rtt_ms: 5, ..Model::default() });
    let first = sandbox.project_of("app", &chain().into_iter().map(Package::unlisted).collect::<Vec<_>>()).via(&link);
    first.ok("pkg lock");
    let requests = [1, 2, 4, 8].map(|readers| {
        let project = first.checkout(&format!("r{readers}")).home(&format!("h{readers}"));
        project.ok("install");
        link.reset();
        project.sh(&format!("for i in $(seq {readers}); do (cd .mochi/deps; cat p12/id.txt p5/id.txt p0/src/a.bin p15/id.txt) & done >/dev/null; wait"));
        eventually("the closure arrives", || fetched(&project) == 12);
        let mut paths: Vec<_> = link.log().into_iter().map(|seen| seen.path).collect();
        paths.sort();
        paths
    });
    assert_eq!(requests[0].len(), 13);
    assert!(requests.iter().all(|paths| *paths == requests[0]));
}

#[test]
fn find_needs_only_listings() {
    needs!("fuse");
    let sandbox = Sandbox::new();
    let (packages, link) = (Package::many(500, 8000), Link::new(sandbox.registry()));
    let project = sandbox.project_of("app", &packages).via(&link);
    project.ok("install");
    link.reset();
    assert_eq!(
        project
            .sh("du -s .mochi/deps >/dev/null; ls -lR .mochi/deps >/dev/null; find .mochi/deps -type f | wc -l")
            .stdout
            .trim(),
        "2000"
    );
    assert!(link.bytes() < 500 * 8000 / 10, "{} bytes", link.bytes());
    assert_eq!(fetched(&project), 0);
}

#[test]
fn a_crawl_becomes_one_parallel_download_and_is_named() {
    needs!("fuse");
    let sandbox = Sandbox::new();
    let link = slow(&sandbox);
    let project = sandbox.project_of("app", &Package::many(60, 100)).via(&link);
    project.ok("install");
    link.reset();
    project.sh("grep -rl p59@ .mochi/deps");
    assert!(link.most_at_once() >= 16, "{}", link.most_at_once());
    assert_says!(project.json("status")["crawler"], "`grep`");
}

#[test]
fn parallelism_is_a_hard_cap_and_a_reader_goes_first() {
    needs!("fuse");
    let sandbox = Sandbox::new();
    let (packages, link) =
        (Package::many(30, 100).into_iter().map(Package::unlisted).collect::<Vec<_>>(), slow(&sandbox));
    let project = sandbox.project_of("app", &packages).via(&link);
    project.clone().home("capped").ok("materialize --parallelism 3");
    assert_eq!(link.most_at_once(), 3);

    // The only slot is held by a download that never ends, with all the others queued behind it.
    link.reset();
    let wanted = packages[9].hash();
    link.inject(move |seen| (seen.path.contains("blobs/") && !seen.path.ends_with(&wanted)).then_some(Fault::Silence));
    project.ok("install --prefetch all --parallelism 1");
    eventually("the background starts", || link.count("blobs/") == 1);
    assert_eq!(project.read_dep("p9/id.txt"), "p9@1.0.0");
    assert!(
        link.log()
            .iter()
            .filter(|seen| seen.path.contains("blobs/"))
            .nth(1)
            .unwrap()
            .path
            .ends_with(&packages[9].hash())
    );
}

#[test]
fn http2_uses_one_connection_and_http1_a_pool() {
    let sandbox = Sandbox::new();
    let first = sandbox.project_of("app", &Package::many(100, 100));
    first.ok("pkg lock");
    // Without a name to look for packs under, the downloads are the first requests.
    let packages: serde_json::Map<_, _> = (0..100)
        .map(|n| {
            (format!("node_modules/n{n}"), sandbox.npm_package(&format!("n{n}@1.0.0"), &[], serde_json::json!({})))
        })
        .collect();
    let npm = sandbox.npm_project("npm", packages.into()).with("MOCHI_REGISTRY", "");
    for http2 in [true, false] {
        let link = Link::with(sandbox.registry(), Model { rtt_ms: 40, tls: true, http2, ..Model::default() });
        write(sandbox.root.join("ca.pem"), &link.certificate);
        for project in [first.clone().via(&link), npm.clone().with("npm_config_registry", &link.url)] {
            link.reset();
            project
                .home(&format!("h{http2}"))
                .with("SSL_CERT_FILE", sandbox.root.join("ca.pem").display())
                .ok("materialize --parallelism 16");
            assert!(link.log().len() >= 100 && link.log().iter().all(|seen| seen.is_http2 == http2));
            // A request that begins a connection takes any that falls idle first, so a pool has spares.
            assert!(
                (5..=16).contains(&link.most_at_once()) && link.connections() <= if http2 { 1 } else { 64 },
                "{} connections",
                link.connections()
            );
        }
    }
}

#[test]
fn a_profile_covers_its_command_and_may_go_stale() {
    needs!("fuse");
    let sandbox = Sandbox::new();
    let link = Link::new(sandbox.registry());
    let project = sandbox.project_of("app", &chain()).via(&link);
    const COMMAND: &str = "cd .mochi/deps; cat p7/id.txt p15/id.txt; ls p16/";
    assert_says!(project.fails("profile save"), "nothing is mounted");
    project.ok("install");
    project.sh(COMMAND);
    project.ok("profile save");
    project.ok("profile save ci");
    assert_eq!(
        project.read("mochi-profiles/default.txt"),
        "# mochi profile 1\np15@1.0.0\np16@1.0.0 listing\np7@1.0.0\n"
    );
    eventually("the closure arrives", || fetched(&project) == 4);

    let fresh = project.checkout("fresh").home("fresh-home");
    link.reset();
    fresh.ok("install");
    eventually("the profile arrives", || fetched(&fresh) == 2 && link.count("blobs/") == 3);
    let paths = || link.log().into_iter().map(|seen| seen.path).collect::<BTreeSet<_>>();
    let before = paths();
    fresh.sh(COMMAND);
    fresh.ok("unmount");
    assert_eq!(paths(), before);

    let stale = project.checkout("stale").home("stale-home");
    stale.write("mochi-profiles/ci.txt", "\u{feff}<<<<<<< HEAD\r\ngone@1.0.0\r\np3@0.9.0\r\np4@1.0.0\r\n");
    assert_says!(stale.ok("materialize --profile ci").stderr, "merge-conflict", "materialized 2 packages");
    assert_says!(stale.fails("install --profile typo"), "no profile `typo`");
    assert_eq!(stale.outcome(&mut stale.mochi("profile save ../x")).code, Some(2));
}

#[test]
fn a_first_read_does_not_need_the_tree() {
    needs!("fuse");
    let sandbox = Sandbox::new();
    let project = sandbox.project_of("app", &Package::many(2, 100));
    project.ok("install");
    // With a file in the way of every tree, only the spool can serve the read.
    write(project.in_home("store/extracted"), "");
    assert_eq!(project.read_dep("p0/id.txt"), "p0@1.0.0");
    eventually("the write fails", || project.read(".mochi/daemon.log").contains("is not written"));
    std::fs::remove_file(project.in_home("store/extracted")).unwrap();
    project.read_dep("p1/id.txt");
    eventually("the tree is written behind the reader", || {
        snapshot::files(project.in_home("store/extracted")).len() == 5
    });
}

/// Has `p0` to `p9`, which need nothing.
fn ten<'a>(sandbox: &'a Sandbox, link: &Link) -> Project<'a> {
    let entry =
        |index| (format!("node_modules/p{index}"), sandbox.npm_package(&format!("p{index}@1.0.0"), &[], json!({})));
    let project = sandbox.npm_project("app", (0..10).map(entry).collect()).via(link);
    project.ok("install");
    project
}

fn archives(link: &Link) -> BTreeSet<String> {
    link.log().iter().filter_map(|seen| Some(seen.path.strip_suffix(".tgz")?.rsplit('/').next()?.into())).collect()
}

#[test]
fn a_walk_from_the_top_is_known_by_its_third_package() {
    needs!("fuse");
    let sandbox = Sandbox::new();
    let link = Link::new(sandbox.registry());
    let project = ten(&sandbox, &link);
    project.sh("ls node_modules/p[0-3]/");
    assert_eq!(project.json("status")["crawler"], json!(null));
    let other = project.checkout("other").home("other-home");
    other.sh("$MOCHI install; ls node_modules node_modules/p[0-2]/");
    assert_says!(other.json("status")["crawler"], "`ls`");
}

#[test]
fn a_crawls_next_packages_come_in_the_order_of_the_listing() {
    needs!("fuse");
    let sandbox = Sandbox::new();
    let link = slow(&sandbox);
    let project = ten(&sandbox, &link);
    project.ok("install --parallelism 1");
    let listed = project.sh("ls -U node_modules node_modules/p[0-2]/ | grep '^p[3-9]$'").stdout;
    eventually("the next four arrive", || fetched(&project) == 7);
    let asked = link.log().into_iter().filter_map(|seen| Some(seen.path.split('/').nth(1)?.to_owned()));
    let asked = Vec::from_iter(asked.filter(|name| listed.lines().any(|it| it == name)));
    // One starts before the others have queued, and the reader's own may interrupt it.
    let queued = Vec::from_iter(asked.iter().map(String::as_str).filter(|name| *name != asked[0]));
    assert_eq!(queued, Vec::from_iter(listed.lines().take(4).filter(|name| *name != asked[0])));
}

#[test]
fn a_package_brings_what_all_its_importers_also_import() {
    needs!("fuse");
    let sandbox = Sandbox::new();
    let link = Link::new(sandbox.registry());
    let project = ten(&sandbox, &link);
    project
        .write("src/main.ts", "import 'p0'\nimport 'p1/deep'\nimport { a } from './lib'\nimport type { B } from 'p5'");
    project.write("src/lib/index.ts", "const a = require('p2')\nexport * from '../main.js'");
    project.write("other.mjs", "import 'p0'\nimport 'p4'\nimport './src/lib/index.js'");
    project.write(".gitignore", "dist");
    project.write("dist/old.js", "import 'p0'");
    project.read("node_modules/p0/index.js");
    eventually("the others arrive", || fetched(&project) >= 3);
    project.ok("unmount");
    assert_eq!(Vec::from_iter(archives(&link)), ["p0-1.0.0", "p1-1.0.0", "p2-1.0.0"]);
}

/// Each of `tops` depends on `count` packages of its own, which hold `size` bytes that do not compress.
fn fans<'a>(sandbox: &'a Sandbox, link: &Link, tops: &[&str], count: usize, size: usize) -> Project<'a> {
    let mut lock = json!({});
    for top in tops {
        let leaves = Vec::from_iter((0..count).map(|index| format!("{top}-leaf{index}")));
        let needs = json!({ "dependencies": serde_json::Value::from_iter(leaves.iter().map(|leaf| (leaf, "1"))) });
        lock[format!("node_modules/{top}")] = sandbox.npm_package(&format!("{top}@1.0.0"), &[("a.d.ts", "")], needs);
        let noise = hex::encode(random_bytes(0, size));
        for leaf in leaves {
            lock[format!("node_modules/{leaf}")] =
                sandbox.npm_package(&format!("{leaf}@1.0.0"), &[("noise", &noise)], json!({}));
        }
    }
    let project = sandbox.npm_project("app", lock).via(link);
    project.ok("install");
    project
}

fn unread(project: &Project<'_>) -> u64 {
    project.json("status")["prefetched_unread_bytes"].as_u64().unwrap()
}

#[test]
fn wrong_guesses_stay_within_a_budget_and_right_ones_renew_it() {
    needs!("fuse");
    let sandbox = Sandbox::new();
    let link = Link::new(sandbox.registry());
    let project = fans(&sandbox, &link, &["top"], 300, 20_000);
    project.read("node_modules/top/index.js");
    eventually("the budget is spent", || unread(&project) > 2_000_000);
    project.ok("unmount");
    assert!(link.bytes() < 5_000_000, "{} bytes", link.bytes());

    let reader = project.checkout("reader").home("reader-home");
    link.reset();
    reader.sh("$MOCHI install; cat node_modules/top/index.js");
    eventually("the budget is spent", || unread(&reader) > 2_000_000);
    let guessed = Vec::from_iter(archives(&link).into_iter().map(|name| name.replace("-1.0.0", "")));
    reader.sh(&format!("cd node_modules; for name in {}; do cat $name/index.js; done", guessed.join(" ")));
    eventually("more are guessed", || archives(&link).len() > guessed.len() * 3 / 2);
}

#[test]
fn a_large_guess_is_broken_off_and_can_still_be_read() {
    needs!("fuse");
    let sandbox = Sandbox::new();
    let link = Link::with(sandbox.registry(), Model { mbit: 100, ..Model::default() });
    let project = fans(&sandbox, &link, &["top"], 1, 4_000_000);
    project.read("node_modules/top/index.js");
    eventually("the guess is made", || unread(&project) > 0);
    assert_eq!((fetched(&project), unread(&project)), (1, 128_000));
    assert_eq!(project.read("node_modules/top-leaf0/noise").len(), 8_000_000);
    assert_eq!((link.count("leaf0"), unread(&project)), (2, 0));
}

#[test]
fn a_fast_registry_is_asked_for_only_the_start_of_a_guess() {
    needs!("fuse");
    for no_ranges in [false, true] {
        let sandbox = Sandbox::new();
        let link = Link::with(sandbox.registry(), Model { no_ranges, ..Model::default() });
        let project = fans(&sandbox, &link, &["top", "next"], 1, 400_000);
        for top in ["top", "next"] {
            let before = fetched(&project);
            project.read(&format!("node_modules/{top}/index.js"));
            eventually("the guess has landed whole", || fetched(&project) == before + 2);
        }
        let ranges =
            Vec::from_iter(link.log().into_iter().filter(|seen| seen.path.contains("-leaf")).map(|seen| seen.range));
        assert!(ranges.iter().all(Option::is_some), "{ranges:?}");
        assert_eq!(project.read("node_modules/next-leaf0/noise").len(), 800_000);
        assert_eq!(link.bytes(), project.json("status")["downloaded_bytes"]);
    }

    let sandbox = Sandbox::new();
    let link = Link::new(sandbox.registry());
    let project = fans(&sandbox, &link, &["top"], 1, 4_000_000);
    project.read("node_modules/top/index.js");
    eventually("the guess is made", || unread(&project) > 0);
    project.ok("unmount");
    assert!(link.bytes() < 1_300_000);
}

#[test]
fn manifests_and_types_are_no_promise_that_dependencies_will_load() {
    needs!("fuse");
    let sandbox = Sandbox::new();
    let link = Link::new(sandbox.registry());
    let project = fans(&sandbox, &link, &["a", "b", "c", "d", "e"], 1, 10);
    project.sh("cd node_modules; for name in a b c d e; do cat $name/package.json $name/a.d.ts; done; cat d/index.js");
    eventually("code brings its dependency", || link.count("d-leaf") == 1);
    project.ok("unmount");
    // Until two packages have been opened in vain, the reader might be a module loader.
    assert_eq!(["a", "b", "c", "e"].map(|top| link.count(&format!("{top}-leaf"))), [1, 1, 0, 0]);
}

#[test]
fn a_crawl_that_stops_early_has_cost_only_a_few_guesses() {
    needs!("fuse");
    let sandbox = Sandbox::new();
    let link = Link::new(sandbox.registry());
    let project = fans(&sandbox, &link, &["top"], 100, 10);
    project.sh("ls node_modules node_modules/top-leaf[0-2]/");
    eventually("the guesses arrive", || fetched(&project) >= 7);
    project.ok("unmount");
    assert_eq!(archives(&link).len(), 7);
}
