//! Seeded random file operations, on the mount and on a plain copy of it, with remounts between.
//! `PROPTEST_CASES` and `PROPTEST_RNG_SEED` make a longer or another run.

use std::collections::BTreeMap;
use std::fs::{self, File};
use std::io::{self, Write};
use std::os::unix::fs::{FileExt, MetadataExt, PermissionsExt};
use std::path::{Path, PathBuf};
use std::time::{Duration, UNIX_EPOCH};

use proptest::prelude::*;
use proptest::test_runner::{Config, RngSeed, TestRunner};
use rustix::fs::{CWD, FallocateFlags, RenameFlags};
use serde_json::json;

use crate::support::*;

/// Names that packages have, and a few that they lack.
const PATHS: [&str; 20] = [
    "a",
    "a/index.js",
    "a/large",
    "a/lib",
    "a/lib/x",
    "a/lib/deep",
    "a/lib/deep/y",
    "a/lib/new",
    "a/node_modules",
    "a/node_modules/b",
    "a/node_modules/b/index.js",
    "a/node_modules/stowaway/z",
    "@s",
    "@s/c",
    "@s/c/lib",
    "@s/c/lib/x",
    "new",
    "new/x",
    "new/lib",
    "new/lib/x",
];

#[derive(Clone, Debug)]
enum Operation {
    Create(&'static str, usize),
    Append(&'static str, usize),
    Overwrite(&'static str, u64, usize),
    Truncate(&'static str, u64),
    Punch(&'static str, u64),
    Folder(&'static str),
    Remove(&'static str),
    RemoveFolder(&'static str),
    RemoveAll(&'static str),
    Rename(&'static str, &'static str, RenameFlags),
    Link(&'static str, &'static str),
    Symlink(&'static str),
    Mode(&'static str, u32),
    Date(&'static str, u64),
    Open(&'static str),
    WriteOpen(u64, usize),
    Compare,
    Remount,
    /// The daemon's successor serves the same mount, with the same files open.
    Kill,
}

fn operation() -> impl Strategy<Value = Operation> {
    use Operation::*;
    let path = || proptest::sample::select(&PATHS[..]);
    let (size, offset) = (|| prop_oneof![0..20usize, 4000..9000usize], || prop_oneof![0..9000u64, 130_000..300_000u64]);
    let flags = proptest::sample::select(vec![
        RenameFlags::empty(),
        RenameFlags::empty(),
        RenameFlags::NOREPLACE,
        RenameFlags::EXCHANGE,
    ]);
    prop_oneof![
        3 => (path(), size()).prop_map(|(path, size)| Create(path, size)),
        2 => (path(), size()).prop_map(|(path, size)| Append(path, size)),
        2 => (path(), offset(), size()).prop_map(|(path, offset, size)| Overwrite(path, offset, size)),
        2 => (path(), offset()).prop_map(|(path, size)| Truncate(path, size)),
        1 => (path(), offset()).prop_map(|(path, offset)| Punch(path, offset)),
        3 => path().prop_map(Folder),
        2 => path().prop_map(Remove),
        2 => path().prop_map(RemoveFolder),
        1 => path().prop_map(RemoveAll),
        8 => (path(), path(), flags).prop_map(|(from, to, flags)| Rename(from, to, flags)),
        4 => (path(), path()).prop_map(|(from, to)| Link(from, to)),
        1 => path().prop_map(Symlink),
        1 => (path(), 0..0o100u32).prop_map(|(path, mode)| Mode(path, 0o700 | mode)),
        1 => (path(), 0..1000u64).prop_map(|(path, seconds)| Date(path, seconds)),
        2 => path().prop_map(Open),
        2 => (offset(), size()).prop_map(|(offset, size)| WriteOpen(offset, size)),
        1 => Just(Compare),
        1 => Just(Remount),
        1 => Just(Kill),
    ]
}

struct Side {
    top: PathBuf,
    open: Vec<File>,
}

impl Side {
    fn apply(&mut self, operation: &Operation, seed: u64) -> io::Result<()> {
        let at = |path: &str| self.top.join(path);
        let open = |path| File::options().read(true).write(true).open(at(path));
        match *operation {
            Operation::Create(path, size) => fs::write(at(path), random_bytes(seed, size)),
            Operation::Append(path, size) => {
                File::options().append(true).open(at(path))?.write_all(&random_bytes(seed, size))
            }
            Operation::Overwrite(path, offset, size) => open(path)?.write_all_at(&random_bytes(seed, size), offset),
            Operation::Truncate(path, size) => open(path)?.set_len(size),
            Operation::Punch(path, offset) => Ok(rustix::fs::fallocate(
                open(path)?,
                FallocateFlags::PUNCH_HOLE | FallocateFlags::KEEP_SIZE,
                offset,
                5000,
            )?),
            Operation::Folder(path) => fs::create_dir(at(path)),
            Operation::Remove(path) => fs::remove_file(at(path)),
            Operation::RemoveFolder(path) => fs::remove_dir(at(path)),
            Operation::RemoveAll(path) => fs::remove_dir_all(at(path)),
            Operation::Rename(from, to, flags) => Ok(rustix::fs::renameat_with(CWD, at(from), CWD, at(to), flags)?),
            Operation::Link(from, to) => fs::hard_link(at(from), at(to)),
            Operation::Symlink(path) => std::os::unix::fs::symlink("index.js", at(path)),
            Operation::Mode(path, mode) => fs::set_permissions(at(path), PermissionsExt::from_mode(mode)),
            Operation::Date(path, seconds) => {
                File::open(at(path))?.set_modified(UNIX_EPOCH + Duration::from_secs(seconds))
            }
            Operation::Open(path) => open(path).map(|file| self.open.push(file)),
            Operation::WriteOpen(offset, size) => {
                self.open.iter().try_for_each(|file| file.write_all_at(&random_bytes(seed, size), offset))
            }
            Operation::Compare | Operation::Remount | Operation::Kill => Ok(()),
        }
    }

    /// Every path and every open file, with all that should not depend on the filesystem.
    fn facts(&self) -> BTreeMap<PathBuf, String> {
        let describe = |metadata: &fs::Metadata, bytes: &[u8]| {
            let mtime = Some(metadata.mtime()).filter(|&seconds| seconds < 1_600_000_000);
            let links = (!metadata.is_dir()).then(|| (metadata.nlink(), metadata.len()));
            format!("{:o} {links:?} {mtime:?} {}", metadata.mode(), blake3::hash(bytes))
        };
        let (mut facts, mut stack) = (BTreeMap::new(), vec![self.top.clone()]);
        while let Some(folder) = stack.pop() {
            for path in fs::read_dir(folder).unwrap().map(|entry| entry.unwrap().path()) {
                let metadata = path.symlink_metadata().unwrap();
                let bytes = match metadata.file_type() {
                    kind if kind.is_dir() => Vec::new(),
                    kind if kind.is_file() => fs::read(&path).unwrap(),
                    _ => path.read_link().unwrap().into_os_string().into_encoded_bytes(),
                };
                assert!(
                    facts.insert(path.strip_prefix(&self.top).unwrap().into(), describe(&metadata, &bytes)).is_none()
                );
                stack.extend(metadata.is_dir().then_some(path));
            }
        }
        for (index, file) in self.open.iter().enumerate() {
            let mut bytes = vec![0; file.metadata().unwrap().len() as usize];
            file.read_exact_at(&mut bytes, 0).unwrap();
            facts.insert(format!("/open/{index}").into(), describe(&file.metadata().unwrap(), &bytes));
        }
        facts.remove(Path::new(".package-lock.json"));
        facts
    }
}

fn compare(mounted: &Side, plain: &Side) -> Result<(), TestCaseError> {
    let (actual, expected) = (mounted.facts(), plain.facts());
    let differing = actual.keys().chain(expected.keys()).find(|path| actual.get(*path) != expected.get(*path));
    prop_assert_eq!(differing.map(|path| (path, actual.get(path), expected.get(path))), None);
    Ok(())
}

#[test]
fn the_mount_behaves_as_a_plain_folder_does() {
    needs!("fuse");
    let sandbox = Sandbox::new();
    let large = "0123456789abcdef".repeat(15_000);
    let files = [("large", &*large), ("lib/x", "x"), ("lib/deep/y", "y"), ("node_modules/stowaway/z", "z")];
    let lock = json!({
        "node_modules/a": sandbox.npm_package("a@1.0.0", &files, json!({})),
        "node_modules/a/node_modules/b": sandbox.npm_package("b@1.0.0", &[], json!({})),
        "node_modules/@s/c": sandbox.npm_package("@s/c@1.0.0", &files[1..2], json!({})),
    });
    let original = sandbox.npm_project("original", lock.clone());
    original.ok("install --mode mount");
    let store = snapshot(original.path("node_modules"));
    let defaults = Config::default();
    let config = Config {
        cases: if std::env::var_os("PROPTEST_CASES").is_some() { defaults.cases } else { 40 },
        rng_seed: if defaults.rng_seed == RngSeed::Random { RngSeed::Fixed(1) } else { defaults.rng_seed },
        failure_persistence: None,
        max_shrink_iters: 300,
        ..defaults
    };
    let (count, successes) = (std::cell::Cell::new(0), std::cell::Cell::new(0));
    let outcome = TestRunner::new(config).run(&proptest::collection::vec(operation(), 1..80), |operations| {
        let number = count.replace(count.get() + 1);
        // Every other case starts from an empty store, so that operations meet cold packages.
        let project = sandbox.npm_project(&format!("p{number}"), lock.clone());
        let project = if number % 2 == 0 { project.home(&format!("home{number}")) } else { project };
        project.sh("$MOCHI install --mode mount; cp -a ../original/node_modules plain");
        let [mut mounted, mut plain] =
            ["node_modules", "plain"].map(|top| Side { top: project.path(top), open: Vec::new() });
        for (seed, operation) in (0..).zip(&operations) {
            let [actual, expected] =
                [&mut mounted, &mut plain].map(|side| side.apply(operation, seed).map_err(|it| it.kind()));
            prop_assert_eq!(actual, expected, "{:?}", operation);
            successes.set(successes.get() + usize::from(actual.is_ok()));
            match *operation {
                Operation::Compare => compare(&mounted, &plain)?,
                Operation::Remount => {
                    (mounted.open, plain.open) = Default::default();
                    project.sh("$MOCHI unmount; $MOCHI mount");
                }
                Operation::Kill => {
                    let pid = project.pid();
                    signal(pid, rustix::process::Signal::KILL);
                    eventually("the daemon ends", || !is_alive(pid));
                }
                _ => {}
            }
        }
        compare(&mounted, &plain)?;
        (mounted.open, plain.open) = Default::default();
        project.sh("$MOCHI unmount; $MOCHI mount");
        compare(&mounted, &plain)?;
        project.sh("rm -r node_modules");
        Ok(())
    });
    outcome.unwrap();
    assert!(successes.get() > count.get() * 10, "too few operations did anything");
    original.sh("$MOCHI unmount; $MOCHI mount; $MOCHI pkg cache verify");
    snapshot::assert_same(&snapshot(original.path("node_modules")), &store);
}
