//! The bare work of an install: what any installer must do, and no more. It knows every name and
//! byte in advance, so nothing waits for anything else, and the largest jobs go first.

use std::collections::BTreeMap;
use std::ffi::OsString;
use std::fs::File;
use std::io::{Read, Write};
use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use futures_util::StreamExt;
use rustix::fs::{AtFlags, Mode, OFlags};
use sha2::Digest;

use crate::support::Link;
use crate::support::npm::reference;
use crate::support::snapshot::files;
use crate::{settle, time};

/// About as many bytes are inflated in the time that a file is made in.
const BYTES_A_FILE: usize = 2000;

/// What it costs, roughly, and the work.
type Job<'a> = (usize, Box<dyn Fn() + Sync + 'a>);

/// webapp's `node_modules`: the name and bytes of each folder's files.
pub struct Bare(BTreeMap<PathBuf, Vec<(OsString, Vec<u8>)>>);

/// The archives that have been asked for since the link was reset.
pub fn archives(link: &Link) -> BTreeMap<String, Vec<u8>> {
    let mirror = reference("webapp").mirror;
    let paths = link.log().into_iter().map(|seen| seen.path).filter(|path| path.ends_with(".tgz"));
    paths
        .map(|path| {
            (format!("{}{path}", link.url.trim_end_matches('/')), std::fs::read(mirror.join(&path[1..])).unwrap())
        })
        .collect()
}

fn download(archives: &BTreeMap<String, Vec<u8>>) {
    #[expect(deprecated, reason = "ring is the provider that mochi builds with")]
    let _ = rustls::crypto::ring::default_provider().install_default();
    let client = reqwest::Client::builder().no_proxy().tls_certs_only([]).build().unwrap();
    let one = async |(url, bytes): (&String, &Vec<u8>)| {
        let (mut response, mut size) = (client.get(url).send().await.unwrap(), 0);
        while let Some(chunk) = response.chunk().await.unwrap() {
            size += chunk.len();
        }
        assert_eq!(size, bytes.len());
    };
    let mut all = Vec::from_iter(archives);
    all.sort_by_key(|(_, bytes)| std::cmp::Reverse(bytes.len()));
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build().unwrap();
    runtime.block_on(futures_util::stream::iter(all).for_each_concurrent(64, one));
}

/// Downloads the archives, while all cores hash and inflate them and do the `jobs`.
fn work<'a>(archives: &'a BTreeMap<String, Vec<u8>>, mut jobs: Vec<Job<'a>>) {
    let check = |bytes: &[u8]| {
        std::hint::black_box(sha2::Sha512::digest(bytes));
        let (mut plain, mut buffer) = (flate2::bufread::GzDecoder::new(bytes), vec![0; 64 << 10]);
        while plain.read(&mut buffer).unwrap() > 0 {}
    };
    jobs.extend(archives.values().map(|bytes| (bytes.len() / BYTES_A_FILE, Box::new(move || check(bytes)) as _)));
    jobs.sort_by_key(|(cost, _)| std::cmp::Reverse(*cost));
    let next = AtomicUsize::new(0);
    std::thread::scope(|scope| {
        for _ in 0..std::thread::available_parallelism().unwrap().get() {
            scope.spawn(|| std::iter::from_fn(|| jobs.get(next.fetch_add(1, Relaxed))).for_each(|(_, job)| job()));
        }
        (!archives.is_empty()).then(|| download(archives));
    });
}

/// The time to download, hash and inflate.
pub fn fetch(archives: &BTreeMap<String, Vec<u8>>) -> f64 {
    time(|| work(archives, Vec::new()))
}

fn made(folder: PathBuf) -> File {
    std::fs::create_dir_all(&folder).and_then(|()| File::open(folder)).unwrap()
}

impl Bare {
    pub fn load() -> Self {
        let (top, mut folders) = (reference("webapp").project.join("node_modules"), BTreeMap::<_, Vec<_>>::new());
        for file in files(&top) {
            let folder = folders.entry(file.parent().unwrap().strip_prefix(&top).unwrap().into()).or_default();
            folder.push((file.file_name().unwrap().into(), std::fs::read(&file).unwrap()));
        }
        Self(folders)
    }

    /// The time to fetch `archives`, to write the files into `store` unless there are none, and to
    /// link them into `checkout`. One that was stored before gets a `stat`, to show a write through a link.
    pub fn install(&self, archives: &BTreeMap<String, Vec<u8>>, store: &Path, checkout: Option<&Path>) -> f64 {
        let fill = |folder: &Path, files: &[(OsString, Vec<u8>)]| {
            let stored = made(store.join(folder));
            let linked = checkout.map(|checkout| made(checkout.join(folder)));
            for (name, bytes) in files {
                if archives.is_empty() {
                    let stat = rustix::fs::statat(&stored, name, AtFlags::SYMLINK_NOFOLLOW).unwrap();
                    assert_eq!(stat.st_size as usize, bytes.len());
                } else {
                    let file = rustix::fs::openat(&stored, name, OFlags::WRONLY | OFlags::CREATE, Mode::RUSR);
                    File::from(file.unwrap()).write_all(bytes).unwrap();
                }
                linked.iter().for_each(|to| rustix::fs::linkat(&stored, name, to, name, AtFlags::empty()).unwrap());
            }
        };
        let jobs = self.0.iter().map(|(folder, files)| (files.len(), Box::new(move || fill(folder, files)) as _));
        settle();
        time(|| work(archives, jobs.collect()))
    }
}
