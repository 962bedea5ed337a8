use super::*;
use crate::basics::home::Home;
use crate::plan::{Package, PlanBuilder, Source};

#[tokio::test(flavor = "multi_thread")]
async fn every_waiter_gets_an_answer_when_a_flight_panics() {
    let home = tempfile::tempdir().unwrap();
    let mut builder = PlanBuilder::default();
    let id = builder.package(Package {
        name: "a".parse().unwrap(),
        version: semver::Version::new(1, 0, 0),
        digest: Digest::Npm("sha1-qZk+NkcGgWq6PiVxeFDCbJzQ2J0=".parse().unwrap()),
        listing: None,
        source: Source::Url("http://127.0.0.1:1/a.tgz".parse().unwrap()),
    });
    // Credentials are loaded inside the flight, before any request is sent.
    let access: LoadAccess = Arc::new(|| panic!("on purpose"));
    let fetcher = Fetcher::new(Arc::new(Store::new(&Home(home.path().into()))), access, Handle::current());
    let slots = [fetcher.adopt(Arc::new(builder.finish()), Settings::default()).slot(id).clone()];
    let waiters = (0..8).map(|_| fetcher.demand(&slots, Need::Contents, Reader { pid: 0, way: Way::Name }));
    for outcome in futures_util::future::join_all(waiters).await {
        assert_eq!(outcome.unwrap_err().summary(), "a bug stopped the fetch of `a` 1.0.0");
    }
    assert!(slots[0].state.lock().archive_flight.is_none() && fetcher.store.try_lock(slots[0].key).unwrap().is_some());
}
