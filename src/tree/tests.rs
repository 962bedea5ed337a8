//! Checks the trees of seeded random plans against a model, which is a plain map of paths.

use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::sync::Arc;

use super::{Ino, Tree, Type};
use crate::basics::digest::{Algorithm, Digest, Integrity, Sha256};
use crate::fetch::{Fetcher, FetcherConfig, Settings};
use crate::plan::{Package, Place, Plan, PlanBuilder, Source};
use crate::store::Store;

const FOLDERS: [&str; 3] = ["a", "b", "c"];
const FILES: [&str; 3] = ["x", "y", "z"];

/// Each file's bytes, and whether it is executable.
type Model = BTreeMap<String, (Vec<u8>, bool)>;

fn random_path(random: &mut fastrand::Rng, depth: usize) -> Vec<&'static str> {
    (0..depth).map(|_| random.choice(FOLDERS).unwrap()).collect()
}

/// Puts a package of random files into the store, and returns it with those files.
fn random_package(random: &mut fastrand::Rng, store: &Store) -> (Package, Model) {
    let mut tar = tar::Builder::new(Vec::new());
    let mut files = Model::new();
    for _ in 0..random.usize(1..12) {
        let depth = random.usize(..3);
        let path = [random_path(random, depth), vec![random.choice(FILES).unwrap()]].concat().join("/");
        let mut bytes = vec![0; random.choice([0, 9, 5000, 140_000]).unwrap()];
        random.fill(&mut bytes);
        bytes.splice(..0, random.choice([&b""[..], b"#!/bin/sh\r\n"]).unwrap().iter().copied());
        let executable = random.bool();
        let mut header = tar::Header::new_gnu();
        header.set_size(bytes.len() as u64);
        header.set_mode(if executable { 0o755 } else { 0o644 });
        tar.append_data(&mut header, format!("package/{path}"), &bytes[..]).unwrap();
        files.insert(path, (bytes, executable));
    }
    let archive = tar.into_inner().unwrap();
    let digest = Digest::Integrity(Integrity { algorithm: Algorithm::Sha256, bytes: Sha256::of(&archive).0.into() });
    let package = Package {
        name: "p".parse().unwrap(),
        version: "1.0.0".parse().unwrap(),
        digest,
        format: crate::plan::ArchiveFormat::PackageTar,
        listing: None,
        size: None,
        source: Source::Unknown,
    };
    store.write_tree(&store.ingest(&package, "the test", &archive[..]).unwrap(), &|| true).unwrap();
    (package, files)
}

/// Places the packages at random paths, some nested in others. Returns the plan and the files that it should show.
fn random_plan(random: &mut fastrand::Rng, packages: &[(Package, Model)]) -> (Plan, Model) {
    let mut builder = PlanBuilder::default();
    let mut model = Model::new();
    // The paths are sorted, so that a nested place comes after the one that it covers part of.
    let paths: BTreeSet<_> = (0..6).map(|index| random_path(random, 1 + index % 3).join("/")).collect();
    for path in paths {
        let (package, files) = random.choice(packages).unwrap();
        let has_bin = random.bool();
        model.retain(|other, _| !other.starts_with(&format!("{path}/")));
        model.extend(files.iter().map(|(name, file)| (format!("{path}/{name}"), file.clone())));
        if has_bin && let Some((bytes, executable)) = model.get_mut(&format!("{path}/x")) {
            *executable = true;
            if bytes.starts_with(b"#!/bin/sh\r\n") {
                bytes.remove(9);
            }
        }
        let package = builder.package(package.clone());
        let bins = if has_bin { vec!["x".parse().unwrap()] } else { Vec::new() };
        builder.plan.places.push(Place { bins, ..Place::new(path.parse().unwrap(), package) });
    }
    (builder.finish(), model)
}

/// Lists a folder one entry at a time, as a reader with a tiny buffer would.
fn list_one_by_one(tree: &Tree, folder: Ino) -> Vec<String> {
    let mut listed = Vec::new();
    let mut position = Some(0);
    while let Some(start) = position.take() {
        let take_one = |next, name: &[u8], _| {
            listed.push(String::from_utf8(name.into()).unwrap());
            position.replace(next).is_some()
        };
        tree.list(folder, start, take_one).ok().unwrap();
    }
    listed
}

#[tokio::test]
async fn the_tree_answers_as_the_model_does() {
    let home = tempfile::tempdir().unwrap();
    let mut random = fastrand::Rng::with_seed(4);
    let fetcher = Fetcher::new(FetcherConfig::bare(home.path()));
    let packages: Vec<_> = (0..6).map(|_| random_package(&mut random, &fetcher.store)).collect();
    let mut tree = Tree::new(fetcher.clone());
    let mut by_inode = HashMap::new();
    for _ in 0..100 {
        let (plan, model) = random_plan(&mut random, &packages);
        let job = fetcher.adopt(Arc::new(plan), Settings::default());
        let top = tree.add_outline(&job.plan.outlines().unwrap()[".mochi/deps"]).unwrap();

        for _ in 0..60 {
            let depth = random.usize(..5);
            let mut names = random_path(&mut random, depth);
            if random.bool() {
                names.push(random.choice(FILES).unwrap());
            }
            let path = names.join("/");
            let prefix: String = names.iter().map(|name| format!("{name}/")).collect();
            let found = names
                .iter()
                .try_fold(tree.attr(top).ok().unwrap(), |attr, name| tree.lookup(attr.ino, name).ok().unwrap());
            let children: BTreeSet<_> =
                model.keys().filter_map(|other| other.strip_prefix(&prefix)?.split('/').next()).collect();
            assert_eq!(found.is_some(), model.contains_key(&path) || !children.is_empty(), "{path}");
            let Some(attr) = found else { continue };
            if let Some((bytes, executable)) = model.get(&path) {
                assert_eq!((attr.kind, attr.is_executable(), attr.size), (Type::File, *executable, bytes.len() as u64));
                assert_eq!(*by_inode.entry(attr.ino).or_insert(bytes.clone()), *bytes, "an inode changed its content");
                let offset = random.choice([0, 8, 9, 10, 131_000]).unwrap();
                let length = random.choice([1, 9, 200_000]).unwrap();
                let read = tree.file(attr.ino).and_then(|file| file.read(offset as u64, length as u64)).ok().unwrap();
                assert_eq!(read, bytes[offset.min(bytes.len())..(offset + length).min(bytes.len())]);
                continue;
            }
            let mut listed = list_one_by_one(&tree, attr.ino);
            listed.sort();
            assert_eq!(listed, Vec::from_iter(children), "{path}");
        }
    }
    assert!(by_inode.len() > 100);
}
