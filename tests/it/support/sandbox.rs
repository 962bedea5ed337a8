//! A temporary folder with a store, a registry and projects. Dropping it ends all that was started.

use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};

use serde_json::Value;

use super::{Package, write};

pub const MOCHI: &str = env!("CARGO_BIN_EXE_mochi");

pub struct Sandbox {
    pub root: PathBuf,
    _folder: tempfile::TempDir,
}

#[derive(Clone)]
pub struct Project<'a> {
    pub sandbox: &'a Sandbox,
    pub root: PathBuf,
    pub env: Vec<(String, String)>,
}

pub struct Outcome {
    pub code: Option<i32>,
    pub stdout: String,
    pub stderr: String,
}

impl Sandbox {
    pub fn new() -> Self {
        let folder = tempfile::Builder::new().prefix("mt").tempdir().unwrap();
        let root = folder.path().canonicalize().unwrap();
        std::fs::create_dir_all(root.join("registry/blobs")).unwrap();
        std::fs::create_dir(root.join("run")).unwrap();
        Self { root, _folder: folder }
    }

    pub fn registry(&self) -> PathBuf {
        self.root.join("registry")
    }

    pub fn publish<'a>(&self, packages: impl IntoIterator<Item = &'a Package>) {
        packages.into_iter().for_each(|package| package.publish(&self.registry()));
    }

    /// An empty folder that uses the sandbox's store and registry.
    pub fn folder(&self, name: &str) -> Project<'_> {
        std::fs::create_dir_all(self.root.join(name)).unwrap();
        Project { sandbox: self, root: self.root.join(name), env: Vec::new() }
            .home("home")
            .with("MOCHI_REGISTRY", self.registry().display())
    }

    /// A Mochi package named `app`; `rest` follows its `[dependencies]` header.
    pub fn project(&self, folder: &str, rest: &str) -> Project<'_> {
        let project = self.folder(folder);
        project.depend(rest);
        project
    }

    /// A project that needs each of `packages`, which are published first.
    pub fn project_of(&self, folder: &str, packages: &[Package]) -> Project<'_> {
        self.publish(packages);
        self.project(
            folder,
            &packages.iter().map(|package| format!("\"{}\" = \"*\"\n", package.name)).collect::<String>(),
        )
    }

    /// The daemons that were started here: their arguments name this sandbox.
    pub fn daemons(&self) -> Vec<u32> {
        self.running("daemon")
    }

    pub fn supervisors(&self) -> Vec<u32> {
        self.running("keeper")
    }

    /// Kills every daemon and supervisor, so that none can start another. Their mounts stay, dead.
    pub fn kill_all(&self) {
        let all = || [self.supervisors(), self.daemons()].concat();
        while !all().is_empty() {
            all().iter().for_each(|&pid| super::signal(pid, rustix::process::Signal::STOP));
            let stopped = all();
            stopped.iter().for_each(|&pid| super::signal(pid, rustix::process::Signal::KILL));
            for _ in (0..500).take_while(|_| stopped.iter().any(|&pid| super::is_alive(pid))) {
                std::thread::sleep(std::time::Duration::from_millis(2));
            }
        }
    }

    fn running(&self, command: &str) -> Vec<u32> {
        let marker = format!("\0{command}\0{}/", self.root.display());
        let pids = std::fs::read_dir("/proc")
            .into_iter()
            .flatten()
            .flatten()
            .filter_map(|entry| entry.file_name().to_str()?.parse().ok());
        pids.filter(|pid| {
            std::fs::read(format!("/proc/{pid}/cmdline"))
                .is_ok_and(|line| String::from_utf8_lossy(&line).contains(&marker))
        })
        .collect()
    }

    pub fn mounts(&self) -> Vec<PathBuf> {
        let table = std::fs::read_to_string("/proc/self/mountinfo").unwrap_or_default();
        let points =
            table.lines().filter_map(|line| Some(PathBuf::from(line.split(' ').nth(4)?.replace("\\040", " "))));
        points.filter(|point| point.starts_with(&self.root)).collect()
    }

    /// Needs root.
    pub fn tmpfs(&self, name: &str, size: &str) -> PathBuf {
        let folder = self.root.join(name);
        std::fs::create_dir_all(&folder).unwrap();
        assert!(
            Command::new("mount")
                .args(["-t", "tmpfs", "-o", &format!("size={size}"), "tmpfs"])
                .arg(&folder)
                .status()
                .unwrap()
                .success()
        );
        folder
    }
}

impl Drop for Sandbox {
    fn drop(&mut self) {
        self.kill_all();
        for point in self.mounts().iter().rev() {
            let quietly =
                |command: &mut Command| command.arg(point).output().is_ok_and(|output| output.status.success());
            let _ = quietly(Command::new("umount").args(["-lfc"])) || quietly(Command::new("fusermount3").arg("-uz"));
        }
    }
}

impl<'a> Project<'a> {
    pub fn with(mut self, name: &str, value: impl std::fmt::Display) -> Self {
        self.env.retain(|(other, _)| other != name);
        self.env.push((name.into(), value.to_string()));
        self
    }

    /// Uses another store.
    pub fn home(self, name: &str) -> Self {
        let home = self.sandbox.root.join(name);
        self.with("MOCHI_HOME", home.display())
    }

    /// Uses the server for its registry.
    pub fn via(self, link: &super::Link) -> Self {
        self.with("MOCHI_REGISTRY", &link.url)
    }

    /// Another checkout of the same manifests, locks and profiles.
    pub fn checkout(&self, name: &str) -> Self {
        let copy = Project { root: self.sandbox.folder(name).root, ..self.clone() };
        for entry in std::fs::read_dir(&self.root)
            .unwrap()
            .flatten()
            .filter(|entry| !matches!(entry.file_name().to_str(), Some(".mochi" | "node_modules" | ".venv")))
        {
            for file in
                super::snapshot::files(entry.path()).into_iter().chain(Some(entry.path()).filter(|path| path.is_file()))
            {
                write(copy.root.join(file.strip_prefix(&self.root).unwrap()), std::fs::read(&file).unwrap());
            }
        }
        copy
    }

    pub fn inside(&self, folder: &str) -> Self {
        Project { root: self.root.join(folder), ..self.clone() }
    }

    pub fn depend(&self, rest: &str) {
        self.write("mochi.toml", format!("[package]\nname = \"app\"\nversion = \"0.1.0\"\n\n[dependencies]\n{rest}\n"));
    }

    pub fn path(&self, path: &str) -> PathBuf {
        self.root.join(path)
    }

    pub fn dep(&self, path: &str) -> PathBuf {
        self.root.join(".mochi/deps").join(path)
    }

    pub fn in_home(&self, path: &str) -> PathBuf {
        Path::new(&self.env.iter().find(|(name, _)| name == "MOCHI_HOME").unwrap().1).join(path)
    }

    pub fn write(&self, path: &str, bytes: impl AsRef<[u8]>) {
        write(self.path(path), bytes);
    }

    #[track_caller]
    pub fn read(&self, path: &str) -> String {
        fs_err::read_to_string(self.path(path)).unwrap()
    }

    #[track_caller]
    pub fn read_dep(&self, path: &str) -> String {
        fs_err::read_to_string(self.dep(path)).unwrap()
    }

    /// Sees none of the caller's variables but `PATH`, and has `$MOCHI`.
    pub fn command(&self, program: impl AsRef<std::ffi::OsStr>) -> Command {
        let mut command = Command::new(program);
        command
            .current_dir(&self.root)
            .env_clear()
            .env("PATH", std::env::var_os("PATH").unwrap())
            .env("HOME", &self.sandbox.root);
        command
            .env("MOCHI", MOCHI)
            .env("XDG_RUNTIME_DIR", self.sandbox.root.join("run"))
            .envs(self.env.iter().cloned())
            .stdin(Stdio::null());
        command
    }

    /// `words` are split at spaces.
    pub fn mochi(&self, words: &str) -> Command {
        let mut command = self.command(MOCHI);
        command.args(words.split_whitespace());
        command
    }

    pub fn outcome(&self, command: &mut Command) -> Outcome {
        let output = command.output().unwrap();
        let text = |bytes: &[u8]| String::from_utf8_lossy(bytes).replace(self.sandbox.root.to_str().unwrap(), "[T]");
        Outcome { code: output.status.code(), stdout: text(&output.stdout), stderr: text(&output.stderr) }
    }

    #[track_caller]
    fn succeeds(&self, command: &mut Command) -> Outcome {
        let outcome = self.outcome(command);
        assert_eq!(outcome.code, Some(0), "{:?}:\n{}{}", command.get_args(), outcome.stdout, outcome.stderr);
        outcome
    }

    #[track_caller]
    pub fn ok(&self, words: &str) -> Outcome {
        self.succeeds(&mut self.mochi(words))
    }

    #[track_caller]
    pub fn sh(&self, script: &str) -> Outcome {
        // With a bare name and a PATH of its own, starting it would copy this process, which a benchmark would time.
        self.succeeds(self.command("/bin/sh").args(["-ec", script]))
    }

    /// Expects exit code 1, and returns stderr.
    #[track_caller]
    pub fn fails(&self, words: &str) -> String {
        let outcome = self.outcome(&mut self.mochi(words));
        assert_eq!(outcome.code, Some(1), "mochi {words}:\n{}{}", outcome.stdout, outcome.stderr);
        outcome.stderr
    }

    #[track_caller]
    pub fn json(&self, words: &str) -> Value {
        let outcome = self.outcome(self.mochi(words).arg("--json"));
        serde_json::from_str(&outcome.stdout).unwrap_or_else(|_| panic!("mochi {words}: {}", outcome.stderr))
    }

    #[track_caller]
    pub fn pid(&self) -> u32 {
        self.json("status")["pid"].as_u64().unwrap() as u32
    }
}
