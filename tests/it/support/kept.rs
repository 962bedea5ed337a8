//! What is slow to get, and is therefore kept under `target/` for later runs.

use std::path::{Path, PathBuf};
use std::process::Command;

use super::write;

/// Has `make` fill a folder under `target/`, unless it has done so before.
pub fn kept_folder(name: &str, make: impl FnOnce(&Path)) -> PathBuf {
    let top = Path::new(env!("CARGO_TARGET_TMPDIR"));
    let turn = std::fs::File::create(top.join(format!("{name}.lock"))).unwrap();
    turn.lock().unwrap();
    let folder = top.join(name);
    if !folder.join("done").exists() {
        make(&folder);
        write(folder.join("done"), "");
    }
    folder
}

/// The folder of commands of these packages from conda-forge.
pub fn from_conda_forge(packages: &[&str]) -> PathBuf {
    let install = |prefix: &Path| {
        let mut micromamba = Command::new("micromamba");
        let output = micromamba.args(["create", "-qy", "-c", "conda-forge", "-p"]).arg(prefix).args(packages).output();
        assert!(output.as_ref().is_ok_and(|output| output.status.success()), "{output:?}");
    };
    kept_folder(&packages.concat().replace('=', "-"), install).join("bin")
}
