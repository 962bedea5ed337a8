//! Checks what a mount needs of Linux. None of it is a problem, since without a mount an install writes real files.

use std::os::unix::fs::MetadataExt;
use std::path::Path;

use crate::ecosystem::Check;
use crate::install::{self, Context};

const DEVICE: &str = "/dev/fuse";
/// The limit on a machine's FUSE mounts that `fusermount3` applies where `/etc/fuse.conf` has none.
const USUAL_MOUNT_MAX: i64 = 1000;
/// From this release on, the kernel lets a new daemon take over from one that has crashed.
const RESENDS_SINCE: (u32, u32) = (6, 9);

pub(super) fn examine(context: &Context, folder: &Path) -> Vec<Check> {
    let trial = install::try_mounting(context, folder);
    let read = |path: &str| std::fs::read_to_string(path).unwrap_or_default();
    let is_root = rustix::process::geteuid().is_root();
    let is_confined = read("/sys/module/apparmor/parameters/enabled").starts_with('Y')
        && Path::new("/etc/apparmor.d/fusermount3").exists();
    let mount = match &trial {
        Ok(()) => Check::ok("mount", format!("a trial mount in {} works", folder.display())),
        Err(error) => Check::warning(
            "mount",
            format!("a trial mount has failed, so installs write real files: {}", error.summary()),
            "mend the warnings above; in a container, add `--device /dev/fuse --cap-add SYS_ADMIN`",
        ),
    };
    vec![
        device(),
        helper(is_root),
        apparmor(is_confined && !is_root, trial.is_ok(), folder),
        mount_max(&read("/etc/fuse.conf"), &read("/proc/self/mountinfo"), is_root),
        mount,
        kernel(read("/proc/sys/kernel/osrelease").trim()),
    ]
}

fn device() -> Check {
    match std::fs::File::options().read(true).write(true).open(DEVICE) {
        Ok(_) => Check::ok("fuse", format!("{DEVICE} can be opened")),
        Err(error) => {
            let cure = match error.kind() {
                std::io::ErrorKind::PermissionDenied => "run `sudo chmod 666 /dev/fuse`, as distributions have it",
                _ => "run `sudo modprobe fuse`; give a container `--device /dev/fuse`",
            };
            Check::warning("fuse", format!("{DEVICE} cannot be opened: {error}"), cure)
        }
    }
}

fn helper(is_root: bool) -> Check {
    const NAME: &str = "fusermount3";
    let folders = std::env::var_os("PATH").unwrap_or_default();
    let paths = std::env::split_paths(&folders).chain(["/usr/bin".into()]).map(|folder| folder.join(NAME));
    let found = paths.into_iter().find_map(|path| Some((path.metadata().ok()?, path)));
    match found {
        _ if is_root => Check::ok(NAME, "root mounts without it"),
        Some((file, path)) if file.uid() == 0 && file.mode() & 0o4000 != 0 => {
            Check::ok(NAME, path.display().to_string())
        }
        Some((_, path)) => {
            let cure = format!("run `sudo chown root {0} && sudo chmod u+s {0}`", path.display());
            Check::warning(NAME, format!("{} is not setuid root", path.display()), cure)
        }
        None => Check::warning(NAME, "it is not installed", "install the package `fuse3`"),
    }
}

/// Ubuntu's profile for `fusermount3` allows mounts only in some folders, such as the home folder and `/tmp`.
fn apparmor(is_confined: bool, can_mount: bool, folder: &Path) -> Check {
    match (is_confined, can_mount) {
        (false, _) => Check::ok("apparmor", "it does not confine these mounts"),
        (true, true) => Check::ok("apparmor", "its profile for fusermount3 allows this folder"),
        (true, false) => Check::warning(
            "apparmor",
            format!("its profile for fusermount3 may forbid mounts in {}", folder.display()),
            format!(
                "move the project into your home folder, or add `mount fstype=fuse* -> \"{0}/**/\", umount \"{0}/**/\",` to \
                 /etc/apparmor.d/local/fusermount3 and reload AppArmor",
                folder.display()
            ),
        ),
    }
}

/// `settings` is the text of `/etc/fuse.conf`, and `table` the kernel's table of mounts.
fn mount_max(settings: &str, table: &str, is_root: bool) -> Check {
    let value = |line: &str| line.trim().strip_prefix("mount_max")?.trim_start().strip_prefix('=')?.trim().parse().ok();
    let most: i64 = settings.lines().filter_map(value).next_back().unwrap_or(USUAL_MOUNT_MAX);
    let is_fuse = |line: &&str| line.contains(" - fuse ") || line.contains(" - fuse.");
    let used = table.lines().filter(is_fuse).count() as i64;
    if is_root || most < 0 {
        return Check::ok("mount_max", format!("{used} FUSE mounts, and no limit for this user"));
    }
    let finding = format!("{used} of {most} FUSE mounts are in use");
    if used.saturating_mul(10) < most.saturating_mul(9) {
        return Check::ok("mount_max", finding);
    }
    Check::warning("mount_max", finding, "raise `mount_max` in /etc/fuse.conf, or unmount some of `mochi status --all`")
}

fn kernel(release: &str) -> Check {
    let mut numbers = release.split(['.', '-']).map(|number| number.parse().unwrap_or(0));
    if (numbers.next().unwrap_or(0), numbers.next().unwrap_or(0)) >= RESENDS_SINCE {
        return Check::ok("kernel", format!("Linux {release}"));
    }
    let finding = format!("on Linux {release}, open files are lost if the daemon is killed or crashes");
    Check::warning("kernel", finding, "use Linux 6.9 or later; all else works")
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::ecosystem::Health;

    #[test]
    fn the_limit_on_mounts_counts_only_fuse_and_only_for_users() {
        let table = "1 0 0:1 / /a rw - fuse.mochi x rw\n".repeat(9) + "2 0 0:2 / /b rw - fusectl x rw\n";
        assert_eq!(mount_max("#mount_max = 5", &table, false).finding, "9 of 1000 FUSE mounts are in use");
        assert!(mount_max("mount_max = 10", &table, false).status == Health::Warning);
        assert!(mount_max("mount_max = 10", &table, true).status == Health::Ok);
        assert!(mount_max("mount_max=-1", &table, false).status == Health::Ok);
    }

    #[test]
    fn a_kernel_is_judged_by_its_numbers() {
        let is_ok = |release| kernel(release).status == Health::Ok;
        assert!(is_ok("6.12.3-arch1") && is_ok("7.0-rc1") && !is_ok("6.8.0-45-generic") && !is_ok("5.15.0"));
    }
}
