//! Tests a fetcher's flights, and makes the packages that other layers' tests use.

use std::time::SystemTime;

use super::accept::{HEARTBEAT, Pace};
use super::task::{FetchTask, Want};
use super::*;
use crate::basics::digest::Integrity;
use crate::plan::{ArchiveFormat, Package, Part, Place, PlanBuilder, Source};
use crate::platform::FileLock;

/// Makes the slot of a package whose digest differs for each `number`.
pub(crate) fn slot(number: usize) -> Arc<Slot> {
    Arc::new(Slot::new(Arc::new(Package {
        name: "a".parse().unwrap(),
        version: "1.0.0".parse().unwrap(),
        digest: Digest::Integrity(Integrity::of(&number.to_le_bytes()[..]).unwrap()),
        format: ArchiveFormat::PackageTar,
        listing: None,
        size: None,
        source: Source::Unknown,
    })))
}

/// Puts in the store a package that has these files. Each file holds its own path.
pub(crate) fn stored_package(store: &Store, paths: &[&str]) -> Package {
    let mut tar = tar::Builder::new(Vec::new());
    for path in paths {
        let mut header = tar::Header::new_gnu();
        header.set_size(path.len() as u64);
        header.set_mode(0o644);
        tar.append_data(&mut header, path, path.as_bytes()).unwrap();
    }
    let archive = tar.into_inner().unwrap();
    let package = Package {
        name: "a".parse().unwrap(),
        version: "2024.1.post2".parse().unwrap(),
        digest: Digest::Integrity(Integrity::of(&archive[..]).unwrap()),
        format: ArchiveFormat::TarOfFiles,
        listing: None,
        size: None,
        source: Source::Unknown,
    };
    store.write_tree(&store.ingest(&package, "the test", &archive[..]).unwrap(), &|| true).unwrap();
    package
}

/// Makes a plan of one stored package, which appears in the root `libs` as the folders `one` and `one.info` and the
/// file `single`.
pub(crate) fn plan_of_parts(store: &Store) -> Plan {
    let mut builder = PlanBuilder::default();
    builder.plan.roots.insert("libs".parse().unwrap());
    let id = builder.package(stored_package(store, &["one/deep/code", "one.info/about", "single", "unplaced"]));
    for (name, is_file) in [("one", false), ("one.info", false), ("single", true)] {
        let part = Some(Part { path: name.parse().unwrap(), is_file, size: None });
        builder.plan.places.push(Place { part, ..Place::new(format!("libs/{name}").parse().unwrap(), id) });
    }
    builder.finish()
}

#[tokio::test(flavor = "multi_thread")]
async fn every_waiter_gets_an_answer_when_a_flight_panics() {
    let home = tempfile::tempdir().unwrap();
    let mut builder = PlanBuilder::default();
    let id = builder.package(Package {
        name: "a".parse().unwrap(),
        version: "1.0.0".parse().unwrap(),
        digest: Digest::Integrity("sha1-qZk+NkcGgWq6PiVxeFDCbJzQ2J0=".parse().unwrap()),
        format: ArchiveFormat::PackageTar,
        listing: None,
        size: None,
        source: Source::Url("http://127.0.0.1:1/a.tgz".parse().unwrap()),
    });
    // Credentials are loaded inside the flight, before any request is sent.
    let load: LoadAccess = Arc::new(|| panic!("on purpose"));
    let access = Accesses { general: load.clone(), for_wheels: load };
    let fetcher = Fetcher::new(FetcherConfig { access, ..FetcherConfig::bare(home.path()) });
    let slots = [fetcher.adopt(Arc::new(builder.finish()), Settings::default()).slot(id).clone()];
    let waiters = (0..8).map(|_| fetcher.demand(&slots, Need::Contents));
    for outcome in futures_util::future::join_all(waiters).await {
        assert_eq!(outcome.unwrap_err().summary(), "a bug stopped the fetch of `a` 1.0.0");
    }
    assert!(slots[0].state.lock().archive_flight.is_none() && fetcher.store.try_lock(slots[0].key).unwrap().is_some());
}

/// Makes a daemon's task for a package of one file, and that package's archive.
fn daemons_task(home: &std::path::Path, priority: Priority) -> (FetchTask, Vec<u8>) {
    let mut tar = tar::Builder::new(Vec::new());
    let mut header = tar::Header::new_gnu();
    header.set_size(1);
    header.set_mode(0o644);
    tar.append_data(&mut header, "package/file", &b"x"[..]).unwrap();
    let archive = tar.into_inner().unwrap();
    let package = Arc::new(Package {
        name: "a".parse().unwrap(),
        version: "1.0.0".parse().unwrap(),
        digest: Digest::Integrity(Integrity::of(&archive[..]).unwrap()),
        format: ArchiveFormat::PackageTar,
        listing: None,
        size: None,
        source: Source::Unknown,
    });
    let fetcher = Fetcher::serving(FetcherConfig::bare(home));
    let job = fetcher.job();
    let slot = fetcher.slot(&package);
    let ticket = fetcher.scheduler.ticket(priority);
    (FetchTask { fetcher, job, slot, package, ticket }, archive)
}

#[tokio::test(flavor = "multi_thread")]
async fn only_a_crawls_large_archives_are_unpacked_in_a_second_step() {
    for (priority, pace, is_later) in [
        (Priority::Bulk, Pace::Streamed, true),
        (Priority::Bulk, Pace::AtHand, false),
        (Priority::Soon, Pace::Streamed, false),
    ] {
        let home = tempfile::tempdir().unwrap();
        let (task, archive) = daemons_task(home.path(), priority);
        let is_served = || task.slot.state.lock().has(Need::Contents);
        let received = task.accept(Want::Archive, "the test", &archive[..], pace).unwrap();
        assert_eq!((received.is_some(), is_served()), (is_later, !is_later));
        task.unpack(received, None).await.unwrap();
        assert!(is_served());
        task.fetcher.stop(Duration::from_secs(10));
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_lock_shows_life_while_its_archive_waits_for_a_core() {
    let home = tempfile::tempdir().unwrap();
    let (task, archive) = daemons_task(home.path(), Priority::Bulk);
    let path = home.path().join("lock");
    let lock = FileLock::try_acquire(&path).unwrap();
    let cores = task.fetcher.cores.seize_all_but(0);
    let received = task.accept(Want::Archive, "the test", &archive[..], Pace::Streamed).unwrap();
    let watch = async {
        let file = std::fs::File::open(&path).unwrap();
        for _ in 0..2 {
            file.set_modified(SystemTime::UNIX_EPOCH).unwrap();
            while file.metadata().unwrap().modified().unwrap() == SystemTime::UNIX_EPOCH {
                tokio::time::sleep(HEARTBEAT / 4).await;
            }
        }
        assert!(!task.slot.state.lock().has(Need::Contents));
        drop(cores);
    };
    let both = futures_util::future::join(task.unpack(received, lock.as_ref()), watch);
    tokio::time::timeout(Duration::from_secs(60), both).await.expect("the lock was not touched").0.unwrap();
    task.fetcher.stop(Duration::from_secs(10));
}
