//! Large packages, which a mount reads by ranges of their archives.

use std::os::unix::fs::FileExt;
use std::path::PathBuf;

use crate::support::snapshot::files;
use crate::support::*;

const SIZE: usize = 12_000_000;
const MIDDLE: usize = SIZE / 2;

/// The package, and its archive in the registry.
fn published(sandbox: &Sandbox) -> (Package, PathBuf) {
    let big = Package::large(SIZE);
    big.publish_from(&sandbox.folder("big"));
    let blobs = files(sandbox.registry().join("blobs"));
    (big, blobs.into_iter().max_by_key(|path| path.metadata().unwrap().len()).unwrap())
}

fn mounted<'a>(sandbox: &'a Sandbox, name: &str, link: &Link) -> Project<'a> {
    let project = sandbox.project(name, "big = '1'").via(link).home(&format!("{name}-home"));
    project.ok("install --mode mount");
    link.reset();
    project
}

fn read(project: &Project<'_>, path: &str, offset: usize, length: usize) -> std::io::Result<Vec<u8>> {
    let mut bytes = vec![0; length];
    std::fs::File::open(project.dep("big").join(path))?.read_exact_at(&mut bytes, offset as u64).map(|()| bytes)
}

fn assert_reads(project: &Project<'_>, big: &Package, path: &str, offset: usize, length: usize) {
    assert!(read(project, path, offset, length).unwrap() == big.files[path][offset..][..length], "{path} differs");
}

#[test]
fn a_reader_pays_for_what_it_reads_and_for_nothing_twice() {
    needs!("fuse");
    let sandbox = Sandbox::new();
    let (big, archive) = published(&sandbox);
    sandbox.publish([&Package::new("user@1.0.0").needs("big", "1")]);
    let link = Link::new(sandbox.registry());
    let project = sandbox.project("app", "user = '1'").via(&link);
    project.ok("install --mode mount");
    project.read_dep("user/id.txt");
    eventually("the table is prefetched", || link.log().iter().any(|seen| seen.status == 206));
    assert_reads(&project, &big, "z/50", 0, 4096);
    assert!(link.bytes() < 600_000, "{}", link.bytes());
    assert_reads(&project, &big, "noise", MIDDLE, 65_536);
    assert!(link.bytes() < 1_500_000, "{}", link.bytes());

    assert_eq!(snapshot(project.dep("big/")), big.expected());
    eventually("the pieces become the package", || project.json("status")["fetched"] == 2);
    assert!(link.bytes() < archive.metadata().unwrap().len() + 50_000, "{}", link.bytes());
    assert_eq!(project.json("pkg cache verify")["damaged"], serde_json::json!([]));
    let eager = project.checkout("eager");
    eager.ok("install --offline --mode eager");
    assert_eq!(snapshot(eager.dep("big/")), big.expected());

    // The same ranges come from a folder, a shared cache and a bucket, and through cut connections.
    let cache = Link::new(sandbox.registry());
    let others = [
        project.checkout("folder").with("MOCHI_REGISTRY", sandbox.registry().display()),
        project.checkout("cache").with("MOCHI_REMOTE_CACHE", &cache.url),
        project.checkout("bucket").with("MOCHI_REGISTRY", "s3://registry"),
        project.checkout("cut"),
    ];
    let bucket = Link::new(&sandbox.root);
    link.reset();
    link.fail(&archive.file_name().unwrap().to_string_lossy(), 2, Fault::Cut);
    for (index, other) in others.into_iter().enumerate() {
        let other = other.with("AWS_ENDPOINT_URL", &bucket.url).home(&format!("home{index}"));
        other.ok("install --mode mount");
        assert_reads(&other, &big, "noise", MIDDLE, 65_536);
        assert_eq!(other.json("status")["fetched"], 0);
    }
    assert!([&link, &cache, &bucket].iter().all(|it| (250_000..1_500_000).contains(&it.bytes())));
}

#[test]
fn a_bad_piece_is_eio_unless_a_mirror_has_it() {
    needs!("fuse");
    let sandbox = Sandbox::new();
    let (big, archive) = published(&sandbox);
    sandbox.folder("").sh("cp -r registry mirror");
    let (link, mirror) = (Link::new(sandbox.registry()), Link::new(sandbox.root.join("mirror")));
    let mut bytes = std::fs::read(&archive).unwrap();
    bytes[MIDDLE + 30_000] ^= 1;
    write(&archive, &bytes);
    let project = mounted(&sandbox, "app", &link);
    assert_eq!(read(&project, "noise", MIDDLE, 65_536).unwrap_err().raw_os_error(), Some(5));
    assert_says!(project.json("status")["failures"], "M057_BLOB_E001", "a piece of");
    assert_reads(&project, &big, "z/50", 0, 4096);
    assert_says!(project.fails("materialize"), "does not match its locked BLAKE3");

    let helped = project.checkout("helped").home("helped-home").with("MOCHI_REGISTRY", "");
    let settings = format!("[default]\nurl = '{}'\nmirrors = ['{}']", link.url, mirror.url);
    write(helped.in_home("config/registries.toml"), settings);
    helped.ok("install --mode mount");
    assert_reads(&helped, &big, "noise", MIDDLE, 65_536);
    assert!((1..1_000_000).contains(&mirror.bytes()));

    // A table that is damaged is no table, and the whole archive is then held to the lock.
    bytes[MIDDLE + 30_000] ^= 1;
    bytes[100] ^= 1;
    write(&archive, &bytes);
    assert_eq!(read(&mounted(&sandbox, "table", &link), "z/50", 0, 1).unwrap_err().raw_os_error(), Some(5));
}

#[test]
fn without_ranges_or_a_table_it_is_one_whole_download() {
    needs!("fuse");
    let sandbox = Sandbox::new();
    let (big, archive) = published(&sandbox);
    let name = archive.file_name().unwrap().to_str().unwrap();
    let ignoring = Link::with(sandbox.registry(), Model { no_ranges: true, ..Model::default() });
    let refusing = Link::new(sandbox.registry());
    refusing.inject(|seen| seen.range.is_some().then_some(Fault::Status(400)));
    for (link, requests) in [(&ignoring, 1), (&refusing, 2)] {
        let project = mounted(&sandbox, &format!("app{requests}"), link);
        assert_reads(&project, &big, "z/50", 0, 4096);
        assert_reads(&project, &big, "noise", MIDDLE, 65_536);
        assert_eq!((link.count(name), &project.json("status")["fetched"]), (requests, &1.into()));
    }

    std::fs::remove_dir_all(sandbox.registry()).unwrap();
    sandbox.publish([&big]);
    let link = Link::new(sandbox.registry());
    assert_reads(&mounted(&sandbox, "uncut", &link), &big, "z/50", 0, 4096);
    assert!((SIZE..SIZE + 500_000).contains(&(link.bytes() as usize)));
    assert_says!(sandbox.folder("big").ok("pkg publish").stderr, "there already");
}
