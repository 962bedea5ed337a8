//! Python and uv for the tests, and the real Python projects under `fixtures/`.

use std::path::{Path, PathBuf};
use std::process::Command;
use std::sync::OnceLock;

use super::kept::{from_conda_forge, kept_folder};
use super::{Link, Project, Sandbox, write};

/// Stands for the host of the wheels in the lock that is kept.
const HOST: &str = "http://wheels.invalid/";

fn python_and_pip() -> PathBuf {
    from_conda_forge(&["python=3.11", "pip"])
}

impl Project<'_> {
    /// Gives the project the machine's Python, and keeps any uv off its `PATH`.
    pub fn with_python_alone(self) -> Self {
        static PROGRAM: OnceLock<String> = OnceLock::new();
        let ask = || {
            let output = Command::new("python3").args(["-c", "import sys; print(sys.executable)"]).output();
            String::from_utf8(output.unwrap().stdout).unwrap().trim().to_owned()
        };
        let bins = self.sandbox.root.join("python-alone");
        if std::fs::create_dir(&bins).is_ok() {
            std::os::unix::fs::symlink(PROGRAM.get_or_init(ask), bins.join("python3")).unwrap();
        }
        self.with("PATH", format!("{}:/usr/bin:/bin", bins.display()))
    }

    /// Gives the project Python 3.11 and pip, and keeps any uv off its `PATH`.
    pub fn with_pip(self) -> Self {
        self.with("PATH", format!("{}:/usr/bin:/bin", python_and_pip().display()))
    }

    pub fn with_uv(self) -> Self {
        self.with_uv_of("0.13.15")
    }

    /// Gives the project this release of uv, Python 3.11 and pip.
    pub fn with_uv_of(self, release: &str) -> Self {
        let install = |folder: &Path| {
            let mut pip = Command::new(python_and_pip().join("pip"));
            let output = pip.args(["install", &format!("uv=={release}"), "--target"]).arg(folder).output().unwrap();
            assert!(output.status.success(), "{output:?}");
        };
        let uv = kept_folder(&format!("uv-{release}"), install).join("bin");
        let path = format!("{}:{}:{}", uv.display(), python_and_pip().display(), std::env::var("PATH").unwrap());
        self.with("PATH", path).with("UV_PYTHON_DOWNLOADS", "never")
    }

    /// Passes on the variables by which this machine reaches its Python index.
    pub fn with_pythons_index(mut self) -> Self {
        let is_needed = |name: &str| {
            ["UV_DEFAULT_INDEX", "SSL_CERT_FILE"].contains(&name) || name.to_lowercase().ends_with("_proxy")
        };
        self.env.extend(std::env::vars().filter(|(name, _)| is_needed(name)));
        self
    }

    /// What the environment's Python prints for this code.
    #[track_caller]
    pub fn python(&self, code: &str) -> String {
        self.clone().with("CODE", code).sh(".venv/bin/python -c \"$CODE\"").stdout.trim().into()
    }

    /// The path of something in `site-packages`, from the project's root.
    pub fn in_site_packages(&self, path: &str) -> String {
        let version = std::fs::read_dir(self.path(".venv/lib")).unwrap().next().unwrap().unwrap().file_name();
        format!(".venv/lib/{}/site-packages/{path}", version.display())
    }

    /// Each installed package as `name-version`, in the order of the alphabet.
    pub fn distributions(&self) -> Vec<String> {
        let entries = std::fs::read_dir(self.path(&self.in_site_packages(""))).unwrap().flatten();
        let names = entries.filter_map(|entry| Some(entry.file_name().to_str()?.strip_suffix(".dist-info")?.into()));
        let mut names = Vec::from_iter(names);
        names.sort();
        names
    }
}

/// A project under `fixtures/` as uv locks it, with a mirror of its wheels. Both are kept under `target/`.
pub struct RealProject {
    fixture: &'static str,
    lock: String,
    pub mirror: PathBuf,
}

impl RealProject {
    pub fn new(fixture: &'static str) -> Self {
        let record = |folder: &Path| {
            let sandbox = Sandbox::new();
            let project = sandbox.fixture(fixture, "locking").with_uv().with_pythons_index();
            project.sh("uv lock");
            let lock = project.read("uv.lock");
            let first_url = lock.split("url = \"").nth(1).unwrap();
            let host = String::from_iter(first_url.split_inclusive('/').take(3));
            write(folder.join("uv.lock"), lock.replace(&host, HOST));
            let link = Link::new(folder.join("mirror"));
            link.mirror(&host);
            project.write("uv.lock", lock.replace(&host, &link.url));
            project.with("UV_HTTP_TIMEOUT", 900).sh("uv sync --frozen --no-install-project");
        };
        let folder = kept_folder(fixture, record);
        Self { fixture, lock: std::fs::read_to_string(folder.join("uv.lock")).unwrap(), mirror: folder.join("mirror") }
    }

    /// A checkout whose wheels are behind the link. It has a store and a cache of its own.
    pub fn checkout<'a>(&self, sandbox: &'a Sandbox, name: &str, link: &Link) -> Project<'a> {
        let project = sandbox.fixture(self.fixture, name).home(&format!("{name}-home")).with_uv().with_pythons_index();
        project.write("uv.lock", self.lock.replace(HOST, &link.url));
        let home = project.in_home("user");
        project.with("HOME", home.display())
    }
}
