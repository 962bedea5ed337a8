//! What users have stored must open in every later release. `fixtures/formats/v1` was written by
//! the first one, and is never regenerated.

use crate::support::*;

fn unpacked(sandbox: &Sandbox) -> Project<'_> {
    let archive =
        std::fs::File::open(concat!(env!("CARGO_MANIFEST_DIR"), "/fixtures/formats/v1/stored.tar.zst")).unwrap();
    tar::Archive::new(zstd::Decoder::new(archive).unwrap()).unpack(&sandbox.root).unwrap();
    sandbox.folder("app").with("npm_config_registry", "http://127.0.0.1:1")
}

fn assert_whole(project: &Project<'_>) {
    assert_says!(
        project.read_dep("@acme/csv/src/main.mochi") + &project.read("node_modules/tiny/index.js"),
        "fun quote",
        "tiny"
    );
    assert_eq!(snapshot(project.dep("")).keys().filter(|path| path.ends_with("main.mochi")).count(), 10);
}

#[test]
fn a_lock_and_a_store_open_offline() {
    for mode in modes() {
        let sandbox = Sandbox::new();
        let project = unpacked(&sandbox);
        assert_eq!(project.json("pkg cache verify"), serde_json::json!({ "checked": 6, "damaged": [] }));
        project.ok(&format!("install --frozen --offline --mode {mode}"));
        assert_whole(&project);
    }
}

#[test]
fn a_registry_its_packs_a_shared_cache_and_a_profile_still_serve() {
    let sandbox = Sandbox::new();
    let project = unpacked(&sandbox).home("empty");
    let (registry, cache) = (Link::new(sandbox.registry()), Link::new(sandbox.root.join("cache")));
    let project = project.via(&registry);
    project.ok("pkg lock --check --refresh");
    assert_says!(project.ok("materialize --frozen --profile default").stderr, "materialized 1 package");
    project.clone().home("packed").ok("materialize charts http json text");
    assert_eq!((registry.count(".pack"), registry.count("blobs/")), (1, 1));
    project.clone().with("MOCHI_REMOTE_CACHE", &cache.url).ok("install --frozen --mode eager");
    assert_whole(&project);
    assert_eq!((registry.count("blobs/"), cache.count("npm-v1/")), (1, 1));
}
