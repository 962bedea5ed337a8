//! Generated wheels, and the locks and index pages that name them.

use std::io::{Cursor, Write};

use base64::Engine;
use base64::engine::general_purpose::URL_SAFE_NO_PAD;
use sha2::{Digest, Sha256};

use super::link::Seen;
use super::{Link, Project, Sandbox, random_bytes, write};

#[derive(Clone)]
pub struct Wheel {
    pub name: String,
    version: String,
    tag: String,
    requires: String,
    files: Vec<(String, Vec<u8>)>,
}

impl Wheel {
    /// A wheel with one package, whose `ID` is this `name@version`.
    pub fn new(id: &str) -> Self {
        let empty = Self::empty(id);
        let path = format!("{}/__init__.py", empty.name);
        empty.file(&path, format!("ID = '{id}'\ndef main(): print(ID)\n"))
    }

    pub fn empty(id: &str) -> Self {
        let (name, version) = id.split_once('@').unwrap();
        let tag = "py3-none-any".into();
        Self { name: name.into(), version: version.into(), tag, requires: String::new(), files: Vec::new() }
    }

    /// In the path, `INFO` and `DATA` stand for the wheel's `.dist-info` and `.data`.
    pub fn file(mut self, path: &str, bytes: impl AsRef<[u8]>) -> Self {
        let prefix = format!("{}-{}", self.name, self.version);
        let path = path.replace("INFO/", &format!("{prefix}.dist-info/")).replace("DATA/", &format!("{prefix}.data/"));
        self.files.push((path, bytes.as_ref().into()));
        self
    }

    /// Adds bytes that do not compress, so that the tail is a small part of the wheel.
    pub fn padded(self, length: usize) -> Self {
        let path = format!("{}/padding", self.name);
        self.file(&path, random_bytes(1, length))
    }

    /// Adds a command of the wheel's name, which prints its `ID`.
    pub fn with_command(self) -> Self {
        let text = format!("[console_scripts]\n{0} = {0}:main\n", self.name);
        self.file("INFO/entry_points.txt", text)
    }

    pub fn tagged(self, tag: &str) -> Self {
        Self { tag: tag.into(), ..self }
    }

    pub fn requiring(self, requirement: &str) -> Self {
        Self { requires: format!("{}Requires-Dist: {requirement}\n", self.requires), ..self }
    }

    pub fn file_name(&self) -> String {
        format!("{}-{}-{}.whl", self.name, self.version, self.tag)
    }

    pub fn bytes(&self) -> Vec<u8> {
        let Self { name, version, tag, requires, .. } = self;
        let described = self
            .clone()
            .file("INFO/METADATA", format!("Metadata-Version: 2.1\nName: {name}\nVersion: {version}\n{requires}"))
            .file("INFO/WHEEL", format!("Wheel-Version: 1.0\nGenerator: test\nRoot-Is-Purelib: true\nTag: {tag}\n"));
        let mut record = format!("{name}-{version}.dist-info/RECORD,,\n");
        for (path, bytes) in &described.files {
            record += &format!("{path},sha256={},{}\n", URL_SAFE_NO_PAD.encode(Sha256::digest(bytes)), bytes.len());
        }
        let mut zip = zip::ZipWriter::new(Cursor::new(Vec::new()));
        for (path, bytes) in described.file("INFO/RECORD", record).files {
            let options = zip::write::SimpleFileOptions::default().compression_method(zip::CompressionMethod::Stored);
            match bytes.strip_prefix(b"link to ") {
                Some(target) => zip.add_symlink(path, String::from_utf8_lossy(target), options).unwrap(),
                None => {
                    zip.start_file(path, options).unwrap();
                    zip.write_all(&bytes).unwrap();
                }
            }
        }
        zip.finish().unwrap().into_inner()
    }
}

/// A Python index on loopback, which serves the sandbox's registry.
pub struct Index<'a> {
    pub sandbox: &'a Sandbox,
    pub link: Link,
}

impl<'a> Index<'a> {
    pub fn new(sandbox: &'a Sandbox) -> Self {
        Self { sandbox, link: Link::new(sandbox.registry()) }
    }

    /// Serves a file and lists it on its package's page. Returns its table for a `pylock.toml`.
    pub fn offer_file(&self, package: &str, file_name: &str, bytes: &[u8]) -> String {
        write(self.sandbox.registry().join("files").join(file_name), bytes);
        let url = format!("{}files/{file_name}", self.link.url);
        let hash = hex::encode(Sha256::digest(bytes));
        let page = self.sandbox.registry().join("simple").join(package.replace('_', "-")).join("index.html");
        let earlier = std::fs::read_to_string(&page).unwrap_or_default();
        write(page, format!("{earlier}<a href='{url}#sha256={hash}'>{file_name}</a>\n"));
        format!("{{ url = '{url}', size = {}, hashes = {{ sha256 = '{hash}' }} }}", bytes.len())
    }

    /// Serves a wheel, and returns its package's entry for a `pylock.toml`.
    pub fn offer(&self, wheel: &Wheel) -> String {
        self.offer_as(wheel, &wheel.bytes())
    }

    /// Serves other bytes in a wheel's name.
    pub fn offer_as(&self, wheel: &Wheel, bytes: &[u8]) -> String {
        let file = self.offer_file(&wheel.name, &wheel.file_name(), bytes);
        format!("[[packages]]\nname = '{}'\nversion = '{}'\nwheels = [{file}]\n", wheel.name, wheel.version)
    }

    pub fn offer_all(&self, wheels: &[Wheel]) -> String {
        wheels.iter().map(|wheel| self.offer(wheel)).collect()
    }

    /// A project whose `pylock.toml` has these wheels, on a machine that has Python and no uv.
    pub fn project(&self, folder: &str, wheels: &[Wheel]) -> Project<'a> {
        let project = self.sandbox.folder(folder).with_python_alone();
        project.pylock(&self.offer_all(wheels));
        project
    }

    /// The names of the packages whose wheels have been asked for from their start, in the order of the alphabet. The
    /// tail of a very small wheel counts too.
    pub fn fetched(&self) -> Vec<String> {
        let is_whole = |seen: &Seen| match seen.range.as_deref() {
            Some(range) if seen.status == 206 => range.starts_with("bytes=0-") && range != "bytes=0-0",
            _ => seen.status == 200,
        };
        let whole = self.link.log().into_iter().filter(|seen| is_whole(seen) && seen.path.ends_with(".whl"));
        let mut names =
            Vec::from_iter(whole.map(|seen| seen.path["/files/".len()..].split('-').next().unwrap().into()));
        names.sort();
        names
    }
}

impl Project<'_> {
    /// `rest` follows the lock's required keys.
    pub fn pylock(&self, rest: &str) {
        self.write("pylock.toml", format!("lock-version = '1.0'\ncreated-by = 'test'\n{rest}"));
    }
}
