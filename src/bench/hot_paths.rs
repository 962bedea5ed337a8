//! The work that `bench/hot_paths.rs` times. It exists only for that, and is no interface.

#![allow(clippy::unwrap_used)]

use std::hint::black_box;
use std::path::Path;

use super::fixture;
use crate::basics::digest::{Blake3, Digest, Hasher, Sha256};
use crate::basics::home::{Home, ProjectDir};
use crate::fetch::Settings;
use crate::install::{Checkout, Options};
use crate::mochi::archive::Builder;
use crate::mochi::lock::{LOCKFILE, Lock};
use crate::registry::{index, layout};
use crate::store::listing::Listing;
use crate::store::{Rules, unpack::unpack};
use crate::tree::Tree;

/// Sets the benchmarks up, and calls `time` with the name and the work of each.
pub fn hot_paths(mut time: impl FnMut(&str, &mut dyn FnMut())) {
    let folder = tempfile::tempdir().unwrap();
    let registry = folder.path().join("registry");
    let project = ProjectDir(folder.path().join("app"));
    fixture::index(&registry).unwrap();
    fixture::project(project.root(), "app", &super::graph::roots(0)).unwrap();
    let context =
        crate::install::context(project.0.clone(), Home(folder.path().join("home")), Settings::default(), true);
    let options = Options { registry: url::Url::from_directory_path(&registry).ok(), ..Options::default() };
    // Loading the project writes its lock.
    Checkout::load(&context, &project, &options).unwrap();

    let name = "p0".parse().unwrap();
    let bytes = std::fs::read(registry.join(layout::index(&name))).unwrap();
    time("index/parse 20 versions", &mut || drop(black_box(index::parse(&name, &bytes).unwrap())));
    let source = std::fs::read_to_string(project.root().join(LOCKFILE)).unwrap();
    time("lock/parse 500 packages", &mut || drop(black_box(Lock::parse(&source, Path::new(LOCKFILE)).unwrap())));

    let webapp = ProjectDir(Path::new(env!("CARGO_MANIFEST_DIR")).join("fixtures/webapp"));
    let plan = || Checkout::load(&context, &webapp, &options).unwrap().plan;
    time("plan/webapp", &mut || drop(black_box(plan())));
    let fetcher = context.fetcher(&plan(), Settings::default()).unwrap();
    let root = fetcher.job().plan.roots.first().unwrap().clone();
    let build_tree = || {
        let mut tree = Tree::new(fetcher.clone());
        let top = tree.add_outline(&fetcher.job().plan.outlines().unwrap()[root.as_str()]).unwrap();
        (top, tree)
    };
    time("tree/build webapp", &mut || drop(black_box(build_tree())));
    let (top, tree) = build_tree();
    time("tree/lookup", &mut || assert!(matches!(tree.lookup(top, black_box("react")), Ok(Some(_)))));

    let mut builder = Builder::new(1 << 21).unwrap();
    for (index, text) in source.as_bytes().chunks(2000).cycle().take(1000).enumerate() {
        builder.add(&format!("lib/{index:04}.js"), false, text.len() as u64, text).unwrap();
    }
    let archive = builder.finish().unwrap();
    time("store/unpack 1,000 files", &mut || {
        drop(unpack(&archive.bytes[..], Rules::TarOfFiles, &mut std::io::sink()).unwrap())
    });
    time("listing/parse 1,000 files", &mut || {
        drop(black_box(Listing::parse(archive.listing.as_bytes().to_vec()).unwrap()))
    });
    let megabyte = vec![7; 1 << 20];
    let digest = Digest::Mochi { blake3: Blake3([0; 32]), sha256: Sha256([0; 32]) };
    time("digest/dual hash 1 MiB", &mut || {
        let mut hasher = Hasher::for_digest(&digest);
        hasher.update(&megabyte);
        black_box(hasher.finish());
    });
}
