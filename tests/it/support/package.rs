//! Mochi packages, written straight into a registry folder from `docs/formats.md`, without mochi.

use std::collections::BTreeMap;
use std::io::Write;
use std::path::Path;

use serde_json::{Value, json};
use sha2::Digest;

use super::snapshot::{Seen, Snapshot, file};
use super::{random_bytes, write};

#[derive(Clone)]
pub struct Package {
    pub name: String,
    pub version: String,
    /// Those whose names end in `.sh` are executable.
    pub files: BTreeMap<String, Vec<u8>>,
    /// Keys that are added to its index line, or replace what is there.
    pub line: Value,
    /// An archive to publish in place of the files.
    pub raw: Option<Vec<u8>>,
}

/// One tar entry, with whatever name, type and mode, valid or not.
pub fn tar_entry(path: &str, kind: u8, mode: u32, bytes: &[u8]) -> Vec<u8> {
    let mut header = tar::Header::new_gnu();
    let long_name = if path.len() > 100 { tar_entry("././@LongLink", b'L', 0, path.as_bytes()) } else { Vec::new() };
    header.as_old_mut().name[..path.len().min(100)].copy_from_slice(&path.as_bytes()[..path.len().min(100)]);
    header.as_old_mut().linkflag = [kind];
    if matches!(kind, b'1' | b'2') {
        header.set_link_name("package/index.js").unwrap();
    }
    header.set_size(bytes.len() as u64);
    header.set_mode(mode);
    header.set_cksum();
    [&long_name, &header.as_bytes()[..], bytes, &vec![0; bytes.len().next_multiple_of(512) - bytes.len()]].concat()
}

pub fn zstd_tar(entries: &[Vec<u8>]) -> Vec<u8> {
    zstd::encode_all(&[entries.concat(), vec![0; 1024]].concat()[..], 1).unwrap()
}

pub fn index_path(name: &str) -> String {
    let (scope, base) = name.strip_prefix('@').and_then(|rest| rest.split_once('/')).unwrap_or(("-", name));
    match base.len() {
        1 => format!("{base}/-/{scope}/{base}"),
        2 | 3 => format!("{0}/{0}/{scope}/{base}", &base[..2]),
        _ => format!("{}/{}/{scope}/{base}", &base[..2], &base[2..4]),
    }
}

pub fn blob_path(hex: &str) -> String {
    format!("blobs/{}/{}/{hex}", &hex[..2], &hex[2..4])
}

impl Package {
    /// `name@version`. Its `id.txt` holds that same text.
    pub fn new(id: &str) -> Self {
        let (name, version) = id.rsplit_once('@').unwrap();
        let manifest = format!("[package]\nname = \"{name}\"\nversion = \"{version}\"\n");
        Self { name: name.into(), version: version.into(), files: BTreeMap::new(), line: json!({}), raw: None }
            .file("mochi.toml", manifest)
            .file("id.txt", id)
    }

    /// `p0` onwards, each with a few files that hold `bytes` of noise between them.
    pub fn many(count: usize, bytes: usize) -> Vec<Self> {
        let noise = |index: usize, part| random_bytes((index * 2 + part) as u64, bytes / 2);
        (0..count)
            .map(|index| {
                Self::new(&format!("p{index}@1.0.0"))
                    .file("src/a.bin", noise(index, 0))
                    .file("src/deep/run.sh", noise(index, 1))
            })
            .collect()
    }

    pub fn file(mut self, path: &str, bytes: impl Into<Vec<u8>>) -> Self {
        self.files.insert(path.into(), bytes.into());
        self
    }

    pub fn needs(mut self, name: &str, range: &str) -> Self {
        self.line["d"][name] = range.into();
        self
    }

    pub fn with(mut self, key: &str, value: Value) -> Self {
        self.line[key] = value;
        self
    }

    /// As another tool would publish it: the first look inside then needs the archive.
    pub fn unlisted(self) -> Self {
        self.with("tl", Value::Null)
    }

    pub fn archive(&self) -> Vec<u8> {
        let entry = |(path, bytes): (&String, &Vec<u8>)| {
            tar_entry(path, b'0', if path.ends_with(".sh") { 0o755 } else { 0o644 }, bytes)
        };
        self.raw.clone().unwrap_or_else(|| zstd_tar(&self.files.iter().map(entry).collect::<Vec<_>>()))
    }

    pub fn hash(&self) -> String {
        blake3::hash(&self.archive()).to_string()
    }

    pub fn listing(&self) -> Vec<u8> {
        let (mut paths, mut entries, mut names) = (vec![(String::new(), 0u32)], Vec::new(), Vec::<u8>::new());
        let mut id = 0;
        while let Some((path, parent)) = paths.get(id).cloned() {
            let name = path.rsplit('/').next().unwrap();
            entries.extend([(names.len() as u32).to_le_bytes(), parent.to_le_bytes()].concat());
            names.extend(name.bytes());
            if let Some(bytes) = self.files.get(&path) {
                entries.extend([name.len() as u8, if path.ends_with(".sh") { 2 } else { 0 }, 0, 0]);
                entries.extend([&(bytes.len() as u64).to_le_bytes()[..], blake3::hash(bytes).as_bytes()].concat());
            } else {
                let prefix = if id == 0 { String::new() } else { format!("{path}/") };
                let children: std::collections::BTreeSet<_> =
                    self.files.keys().filter_map(|file| file.strip_prefix(&prefix)?.split('/').next()).collect();
                entries.extend(
                    [
                        [name.len() as u8, 1, 0, 0],
                        (paths.len() as u32).to_le_bytes(),
                        (children.len() as u32).to_le_bytes(),
                    ]
                    .concat(),
                );
                entries.extend([0; 32]);
                paths.extend(children.into_iter().map(|child| (format!("{prefix}{child}"), id as u32)));
            }
            id += 1;
        }
        [&b"mochils1"[..], &(paths.len() as u32).to_le_bytes(), &entries, &names].concat()
    }

    pub fn publish(&self, registry: &Path) {
        let (archive, listing) = (self.archive(), self.listing());
        let [b3, tl] = [&archive, &listing].map(|bytes| blake3::hash(bytes).to_string());
        let s2 = hex::encode(sha2::Sha256::digest(&archive));
        write(registry.join(blob_path(&b3)), &archive);
        write(registry.join(blob_path(&tl)), listing);
        self.list(registry, json!({ "b3": b3, "s2": s2, "tl": tl, "sz": archive.len() }));
    }

    /// Adds only its index line.
    pub fn list(&self, registry: &Path, mut line: Value) {
        (line["v"], line["r"]) = (self.version.clone().into(), "2026-01-01T00:00:00Z".into());
        line.as_object_mut().unwrap().extend(self.line.as_object().unwrap().clone());
        let path = registry.join(index_path(&self.name));
        std::fs::create_dir_all(path.parent().unwrap()).unwrap();
        std::fs::File::options()
            .create(true)
            .append(true)
            .open(path)
            .unwrap()
            .write_all(format!("{line}\n").as_bytes())
            .unwrap();
    }

    /// As a user would, with `mochi pkg publish` in that folder.
    pub fn publish_from(&self, folder: &super::Project<'_>) {
        self.files.iter().for_each(|(path, bytes)| folder.write(path, bytes));
        folder.ok("pkg publish");
    }

    /// Large enough for `publish` to cut it: `noise` has `bytes`, and `z/0` to `z/99` have 4 KB each.
    pub fn large(bytes: usize) -> Self {
        let small = |package: Self, index| package.file(&format!("z/{index}"), random_bytes(index, 4096));
        (0..100).fold(Self::new("big@1.0.0").file("noise", random_bytes(100, bytes)), small)
    }

    /// What its folder should hold.
    pub fn expected(&self) -> Snapshot {
        let folders = self
            .files
            .keys()
            .flat_map(|path| path.match_indices('/').map(|(end, _)| (path[..end].to_owned(), Seen::Folder)));
        folders
            .chain(self.files.iter().map(|(path, bytes)| (path.clone(), file(bytes, path.ends_with(".sh")))))
            .collect()
    }
}
