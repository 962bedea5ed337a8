//! How cold reads depend on the round trip and on background work.

use std::time::Duration;

use crate::support::snapshot::files;
use crate::support::{Link, Model, Package, Project, Sandbox, write};
use crate::{SLOW, medians, percentile, settle, time};

pub fn walk() {
    let sandbox = Sandbox::new();
    let project = sandbox.project_of("app", &Package::many(300, 2000));
    project.ok("materialize");
    let mut checkouts = 0;
    let mut walk = |model, flags: &str| {
        checkouts += 1;
        let link = Link::with(sandbox.registry(), model);
        let fresh = project.checkout(&format!("c{checkouts}")).home(&format!("h{checkouts}")).via(&link);
        fresh.ok(&format!("install {flags}"));
        settle();
        let elapsed =
            time(|| files(fresh.dep("")).iter().map(|file| std::fs::read(file).unwrap().len()).sum::<usize>());
        fresh.ok("unmount");
        elapsed
    };
    let (lazy, crawl) = (walk(SLOW, "--prefetch none"), walk(SLOW, ""));
    project.ok("pack");
    let [near, far] = medians(7, |_| [walk(Model { rtt_ms: 0, ..SLOW }, ""), walk(SLOW, "")]);
    println!("no packs, no prefetch {lazy:.0} ms; no packs {crawl:.0} ms");
    println!(
        "packs at 0 ms {near:.0} ms; at 50 ms {far:.0} ms (+{:.0}), {:.0}× faster than neither",
        far - near,
        lazy / far
    );
}

/// Cold reads of small packages that sort last, so that the background has not reached them.
pub fn priority() {
    const READS: usize = 12;
    let sandbox = Sandbox::new();
    let sized = |(index, package): (usize, Package)| {
        package
            .file("bulk", crate::support::random_bytes(index as u64, if index % 10 == 0 { 2_000_000 } else { 40_000 }))
    };
    let bulk = Package::many(400, 2).into_iter().enumerate().map(sized);
    let small = (0..=READS).map(|index| Package::new(&format!("z{index}@1.0.0")));
    let project = sandbox.project_of("app", &bulk.chain(small).map(Package::unlisted).collect::<Vec<_>>());
    project.ok("pkg lock");
    for (name, model) in [("HTTP/1.1", SLOW), ("HTTP/2", Model { tls: true, http2: true, ..SLOW })] {
        let link = Link::with(sandbox.registry(), model);
        write(sandbox.root.join("ca.pem"), &link.certificate);
        let project = project.clone().via(&link).with("SSL_CERT_FILE", sandbox.root.join("ca.pem").display());
        let reads = |project: &Project<'_>, prefetch: &str| {
            let _ = std::fs::remove_dir_all(project.in_home(""));
            settle();
            project.ok(&format!("install --prefetch {prefetch}"));
            // The first read also looks for packs and connects, with or without background work.
            project.read_dep(&format!("z{READS}/id.txt"));
            let read = |index| {
                std::thread::sleep(Duration::from_millis(20));
                time(|| project.read_dep(&format!("z{index}/id.txt")))
            };
            let times: Vec<_> = (0..READS).map(read).collect();
            assert!(project.json("status")["fetched"].as_u64() < Some(400), "the background ended too soon");
            project.ok("unmount");
            times
        };
        let (idle, busy): (Vec<_>, Vec<_>) = (0..9).map(|_| (reads(&project, "none"), reads(&project, "all"))).unzip();
        let [[idle50, idle99], [busy50, busy99]] =
            [idle, busy].map(|times| [50, 99].map(|percent| percentile(times.concat(), percent)));
        println!(
            "{name}: idle p50 {idle50:.0} ms, p99 {idle99:.0} ms; beside --prefetch all p50 {busy50:.0} ms, p99 {busy99:.0} ms ({:.2}×)",
            busy99 / idle99
        );
    }
}
