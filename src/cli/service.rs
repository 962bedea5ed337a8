//! `mochi service`: a systemd user unit that mounts the user's checkouts again after a restart.

use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};
use std::process::{Command as Program, Stdio};

use super::output;
use crate::basics::checkouts::user_folder;
use crate::basics::disk::{self, Audience};
use crate::error::{Error, Result};
use crate::install::{self, Context};

const UNIT: &str = "mochi.service";
const WANTED_BY: &str = "default.target";

/// Mount your checkouts again at each login, with a systemd user unit
#[derive(clap::Subcommand)]
pub(super) enum Command {
    /// Write the unit and enable it
    Install,
    /// Remove the unit; what is mounted stays so
    Uninstall,
    /// Mount every checkout whose mount was lost, and forget the deleted ones; the unit runs this
    Start,
}

/// One word of a unit's command line. In the program's path `$` is no variable.
fn quote(word: &Path) -> String {
    let mut text = String::from('"');
    for &byte in word.as_os_str().as_bytes() {
        match byte {
            b'%' => text += "%%",
            b' '..=b'~' if !b"\"\\".contains(&byte) => text.push(byte.into()),
            _ => text += &format!("\\x{byte:02x}"),
        }
    }
    text + "\""
}

fn unit(program: &Path) -> String {
    // The daemons belong to the unit, so it must stay active. One checkout's failure must not end them.
    format!(
        "[Unit]\nDescription=Mount mochi's checkouts\n\n[Service]\nType=oneshot\nRemainAfterExit=yes\n\
         ExecStart=-{} service start\n\n[Install]\nWantedBy={WANTED_BY}\n",
        quote(program)
    )
}

/// The unit, and the link that enables it.
fn paths() -> Result<[PathBuf; 2]> {
    let folder = user_folder("XDG_CONFIG_HOME", ".config").map(|folder| folder.join("systemd/user"));
    let folder = folder.ok_or_else(|| Error::other("there is no home folder to keep the unit in").hint("set HOME"))?;
    Ok([folder.join(UNIT), folder.join(format!("{WANTED_BY}.wants/{UNIT}"))])
}

fn reload() -> bool {
    let status = Program::new("systemctl")
        .args(["--user", "daemon-reload"])
        .stdout(Stdio::null())
        .stderr(Stdio::null())
        .status();
    status.is_ok_and(|status| status.success())
}

pub(super) fn run(command: &Command, context: &Context) -> Result<()> {
    match command {
        Command::Install => {
            let [path, link] = paths()?;
            disk::replace(&path, unit(&std::env::current_exe()?).as_bytes(), Audience::Shared)?;
            disk::remove(&link)?;
            disk::in_folder(link.parent().unwrap_or(&link), || {
                crate::platform::link(&format!("../{UNIT}"), &link, &link)
            })?;
            tracing::info!("wrote {}; it runs at your next login", path.display());
            if !reload() {
                tracing::warn!(
                    "no systemd user manager answers; without one, have your login run `mochi service start`"
                );
            }
        }
        Command::Uninstall => {
            let paths = paths()?;
            let was_there = paths[0].exists();
            for path in paths.iter().rev() {
                disk::remove(path)?;
            }
            reload();
            tracing::info!("{}", if was_there { "removed the unit" } else { "there is no unit" });
        }
        Command::Start => return start(context),
    }
    Ok(())
}

fn start(context: &Context) -> Result<()> {
    let mut failures = 0;
    for (root, outcome) in install::checkouts::remount_all(context) {
        match outcome {
            Ok(true) => tracing::info!("mounted {}", root.display()),
            Ok(false) => tracing::debug!("{} has no mount to bring back", root.display()),
            Err(error) => {
                output::error(&error.context(format!("could not mount {}", root.display())));
                failures += 1;
            }
        }
    }
    match failures {
        0 => Ok(()),
        _ => Err(Error::other(format!("{} could not be mounted", crate::basics::text::count(failures, "checkout")))),
    }
}
