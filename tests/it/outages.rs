//! A registry that is down or cuts its bodies, and a store that goes during a download.

use serde_json::json;

use crate::support::*;

fn noisy(name: &str, size: usize) -> Package {
    Package::new(&format!("{name}@1.0.0")).file("noise", random_bytes(size as u64, size)).unlisted()
}

#[test]
fn a_body_with_no_length_is_blamed_only_once_it_ends_twice_at_one_place() {
    let sandbox = Sandbox::new();
    let link = Link::new(sandbox.registry());
    let project = sandbox.project_of("app", &[noisy("big", 300_000)]).via(&link);
    for length in [100, 200_000] {
        link.reset();
        link.fail("blobs/", 1, Fault::EndsAfter(length));
        project.clone().home(&format!("once-{length}")).ok("materialize");
        assert_eq!(link.count("blobs/"), 2);
    }

    link.reset();
    let mut length = 0;
    link.inject(move |seen| {
        length += 1000;
        seen.path.contains("blobs/").then_some(Fault::EndsAfter(length))
    });
    assert_says!(project.fails("materialize"), "M057_BLOB_E002", "network fault");
    assert_eq!(link.count("blobs/"), 6);

    link.reset();
    link.fail("blobs/", usize::MAX, Fault::EndsAfter(1000));
    assert_says!(project.fails("materialize"), "M057_BLOB_E001", "stops after 1000 bytes each time");
    assert_eq!(link.count("blobs/"), 2);
}

#[test]
fn after_one_package_has_used_up_its_retries_the_next_get_one_attempt() {
    needs!("fuse");
    let sandbox = Sandbox::new();
    let link = Link::new(sandbox.registry());
    let packages = Package::many(6, 10).into_iter().map(Package::unlisted).collect::<Vec<_>>();
    let project = sandbox.project_of("app", &packages).via(&link);
    project.ok("install --prefetch none");
    let busy = || Fault::Header(503, "retry-after", "0".into());
    let requests = |index: usize| link.count(&packages[index].hash());
    link.fail("blobs/", usize::MAX, busy());
    project.sh("for name in p0 p1 p2 p3; do ! cat .mochi/deps/$name/id.txt; done");
    assert_eq!([0, 1, 2, 3].map(requests), [6, 1, 1, 1]);

    // One answer ends the probation.
    link.fail(&packages[5].hash(), 2, busy());
    assert_eq!(project.read_dep("p4/id.txt") + &project.read_dep("p5/id.txt"), "p4@1.0.0p5@1.0.0");
    assert_eq!([4, 5].map(requests), [1, 3]);
}

#[test]
fn silent_bodies_hold_up_no_other_download() {
    let sandbox = Sandbox::new();
    let link = Link::new(sandbox.registry());
    let silent = std::thread::available_parallelism().unwrap().get() + 1;
    let large = (0..silent).map(|index| noisy(&format!("large{index}"), (3 << 20) + index));
    let packages = Vec::from_iter(large.chain(Package::many(5, 10)));
    let project = sandbox.project_of("app", &packages).via(&link).with("MOCHI_FETCH_TIMEOUT", 600);
    project.ok("pkg lock");
    let hashes = Vec::from_iter(packages[..silent].iter().map(Package::hash));
    let mut has_waited = false;
    link.inject(move |seen| {
        if hashes.iter().any(|hash| seen.path.contains(hash)) {
            return Some(Fault::Stall);
        }
        // The one free turn comes round only once the large bodies have begun.
        let is_first = seen.path.contains("blobs/") && !std::mem::replace(&mut has_waited, true);
        is_first.then(|| Fault::Header(503, "retry-after", "1".into()))
    });
    let command = format!("materialize --parallelism {}", silent + 1);
    let _running = Running(project.mochi(&command).spawn().unwrap());
    eventually("the small ones are asked for", || packages[silent..].iter().all(|it| link.count(&it.hash()) > 0));
}

#[test]
fn a_store_that_is_deleted_during_a_download_is_filled_again() {
    for mode in modes() {
        let sandbox = Sandbox::new();
        let link = Link::new(sandbox.registry());
        let noise = hex::encode(random_bytes(1, 600_000));
        let package = sandbox.npm_package("a@1.0.0", &[("noise", &noise)], json!({}));
        let project = sandbox.npm_project("app", json!({ "node_modules/a": package })).via(&link);
        let store = project.in_home("store");
        // The request that resumes the cut body comes when half of it is in the store.
        let mut requests = 0;
        link.inject(move |seen| {
            requests += usize::from(seen.path.ends_with(".tgz"));
            if requests == 2 {
                std::fs::remove_dir_all(&store).unwrap();
            }
            (requests == 1).then_some(Fault::Cut)
        });
        project.ok(&format!("install --mode {mode}"));
        assert!(project.read("node_modules/a/noise") == noise);
        assert_eq!(link.count(".tgz"), 3);
    }
}
