//! The eager install, on any system. With `MOCHI_WINE_EXE` set, it runs that binary under Wine.

#![allow(clippy::unwrap_used)]

use std::path::{Path, PathBuf};
use std::process::Command;

use base64::Engine;
use serde_json::{Value, json};
use sha2::Digest;

struct Folder(tempfile::TempDir);

fn wine_exe() -> Option<PathBuf> {
    std::env::var_os("MOCHI_WINE_EXE").map(PathBuf::from)
}

fn is_windows() -> bool {
    cfg!(windows) || wine_exe().is_some()
}

impl Folder {
    fn new() -> Self {
        Self(tempfile::Builder::new().prefix("mochi test é").tempdir().unwrap())
    }

    fn path(&self, path: &str) -> PathBuf {
        self.0.path().join(path)
    }

    fn write(&self, path: &str, bytes: impl AsRef<[u8]>) {
        std::fs::create_dir_all(self.path(path).parent().unwrap()).unwrap();
        std::fs::write(self.path(path), bytes).unwrap();
    }

    fn read(&self, path: &str) -> String {
        fs_err::read_to_string(self.path(path)).unwrap()
    }

    /// Runs in `folder`, which is one level down. Paths are relative, so that Wine can follow them.
    fn run(&self, folder: &str, words: &str) -> (Option<i32>, String) {
        let mut command = Command::new(if wine_exe().is_some() { "wine" } else { env!("CARGO_BIN_EXE_mochi") });
        command.args(wine_exe()).args(words.split(' ')).current_dir(self.path(folder));
        let output = command
            .envs([("MOCHI_HOME", "../home"), ("MOCHI_REGISTRY", "../registry"), ("MOCHI_MODE", "eager")])
            .output()
            .unwrap();
        (output.status.code(), String::from_utf8_lossy(&[output.stdout, output.stderr].concat()).into())
    }

    #[track_caller]
    fn says(&self, words: &str, code: i32, part: &str) {
        let (actual, text) = self.run("app", words);
        assert!(actual == Some(code) && text.contains(part), "mochi {words}: {actual:?}\n{text}");
    }

    fn npm_package(&self, name: &str, files: &[(&str, &str)]) -> Value {
        let mut tar = tar::Builder::new(Vec::new());
        for (path, text) in files {
            let mut header = tar::Header::new_gnu();
            header.set_size(text.len() as u64);
            header.set_mode(0o644);
            tar.append_data(&mut header, Path::new("package").join(path), text.as_bytes()).unwrap();
        }
        let archive = tar.into_inner().unwrap();
        self.write(&format!("registry/{name}/-/{name}-1.0.0.tgz"), &archive);
        let hash = base64::engine::general_purpose::STANDARD.encode(sha2::Sha512::digest(&archive));
        json!({ "version": "1.0.0", "integrity": format!("sha512-{hash}") })
    }

    fn npm_lock(&self, packages: Value) {
        self.write("app/package-lock.json", json!({ "lockfileVersion": 3, "packages": packages }).to_string());
    }
}

#[test]
fn a_mochi_project_is_published_installed_mended_and_cleaned() {
    let folder = Folder::new();
    let manifest = |name, rest| format!("[package]\nname = '{name}'\nversion = '1.0.0'\n[dependencies]\n{rest}");
    folder.write("csv/mochi.toml", manifest("@acme/csv", ""));
    folder.write("csv/src/main.mochi", "csv");
    folder.write("local/mochi.toml", manifest("local", ""));
    folder.write("app/mochi.toml", manifest("app", "'@acme/csv' = '1'\nlocal = { path = '../local' }"));
    folder.says("pkg registry init ../registry", 0, "ready");
    assert_eq!(folder.run("csv", "pkg publish").0, Some(0));
    folder.says("install", 0, "installed 1 package");
    folder.says("install", 0, "up to date");
    assert_eq!(folder.read("app/.mochi/deps/@acme/csv/src/main.mochi"), "csv");

    folder.write("local/new", "new");
    std::fs::remove_dir_all(folder.path("app/.mochi/deps/@acme")).unwrap();
    folder.says("status --verify", 1, "missing");
    folder.says("install --offline", 0, "");
    folder.says("status --verify", 0, "eager");
    assert_eq!(folder.read("app/.mochi/deps/local/new"), "new");
    if is_windows() || cfg!(target_os = "macos") {
        folder.says("mount", 1, "use `mochi install`");
    }
    folder.says("pkg cache verify", 0, "");
    folder.says("pkg cache clean", 0, "");
    folder.says("clean", 0, "removed");
    assert!(!folder.path("app/.mochi").exists() && folder.path("local/new").exists());
}

#[test]
fn an_npm_project_gets_bins_long_paths_workspaces_and_scripts() {
    let folder = Folder::new();
    let long = format!("{}file.js", "a-folder-with-a-long-name/".repeat(12));
    let (bin, script) = if is_windows() { ("t.bat", "@echo ran %1\r\n") } else { ("t", "#!/bin/sh\necho ran $1") };
    let mut tool = folder.npm_package("tool", &[(bin, script)]);
    tool["bin"] = json!({ "tool": bin });
    let mut built = folder.npm_package("built", &[("package.json", r#"{"scripts":{"install":"tool it> out"}}"#)]);
    built["hasInstallScript"] = true.into();
    folder.npm_lock(json!({
        "node_modules/built": built,
        "node_modules/long": folder.npm_package("long", &[(&long, "deep")]),
        "node_modules/long/node_modules/tool": tool,
        "node_modules/member": { "link": true, "resolved": "member" },
        "node_modules/tool": tool,
        "member": { "version": "1.0.0" },
    }));
    folder.write("app/member/index.js", "member");
    folder.write("app/package.json", r#"{"scripts":{"go":"tool","fail":"exit 7"},"allowScripts":{"built":true}}"#);
    folder.says("install", 0, "installed 3 packages");
    folder.says("install", 0, "up to date");
    folder.says("status --verify", 0, "unplugged node_modules/built");
    let files = [&format!("long/{long}"), "member/index.js", "built/out"];
    assert_eq!(files.map(|file| folder.read(&format!("app/node_modules/{file}"))).concat().trim(), "deepmemberran it");
    folder.says("run -- tool word", 0, "ran word");
    folder.says("run go -- word", 0, "word");
    folder.says("run fail", 7, "");
    assert_eq!(folder.path("app/node_modules/long/node_modules/.bin/tool.ps1").exists(), is_windows());
}

#[test]
fn a_file_that_is_held_open_does_not_break_an_upgrade() {
    let folder = Folder::new();
    folder.write("app/package.json", "{}");
    folder.npm_lock(json!({ "node_modules/a": folder.npm_package("a", &[("f", "old")]) }));
    folder.says("install", 0, "installed");
    let held = std::fs::File::open(folder.path("app/node_modules/a/f")).unwrap();
    folder.npm_lock(json!({ "node_modules/a": folder.npm_package("a", &[("f", "new")]) }));
    // Windows itself refuses, and then the old package must be whole.
    let (code, text) = folder.run("app", "install");
    assert!(
        code == Some(0) || (text.contains("close the programs") && folder.read("app/node_modules/a/f") == "old"),
        "{text}"
    );
    drop(held);
    folder.says("install", 0, "");
    assert_eq!(folder.read("app/node_modules/a/f"), "new");
}

#[test]
fn a_name_that_the_system_cannot_hold_is_refused_by_name() {
    let folder = Folder::new();
    folder.write("app/package.json", "{}");
    let folds_case = is_windows() || folder.path("APP").exists();
    folder.npm_lock(json!({ "node_modules/a": folder.npm_package("a", &[("A.js", "1"), ("a.js", "2")]) }));
    if folds_case {
        folder.says("install", 1, "differ only in case")
    } else {
        folder.says("install", 0, "installed")
    }
    folder.npm_lock(json!({ "node_modules/a": folder.npm_package("a", &[("x/a:b", "")]) }));
    folder.says("install", 0, "installed");
    for name in ["aux.js", "a.", "x/a*b"] {
        folder.npm_lock(json!({ "node_modules/a": folder.npm_package("a", &[(name, "")]) }));
        if is_windows() { folder.says("install", 1, name) } else { folder.says("install", 0, "installed") }
    }
}
