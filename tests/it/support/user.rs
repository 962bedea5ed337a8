//! Running as an ordinary user, in a private mount namespace with a `/dev/fuse` of its own.

use super::Project;

impl Project<'_> {
    /// Gives the sandbox to `user`, and returns all that `script` prints. Needs root.
    pub fn sh_as(&self, user: u32, script: &str) -> String {
        self.sh_with_device(user, "666", true, script)
    }

    /// A PID namespace takes the daemon with it, whatever happens.
    pub fn sh_with_device(&self, user: u32, device_mode: &str, has_setuid_helper: bool, script: &str) -> String {
        let hide_helper = if has_setuid_helper { "" } else { "mount --bind ../dev/helper $(command -v fusermount3)" };
        self.write(
            "../enter.sh",
            format!(
                "cp $MOCHI ../mochi; export MOCHI=$PWD/../mochi; chown -R {user}:{user} ..; chmod 755 ..
                 mkdir ../dev; mount -t tmpfs tmpfs ../dev; mknod -m {device_mode} ../dev/fuse c 10 229
                 [ {device_mode} = 600 ] || chown {user} ../dev/fuse; mount --bind ../dev/fuse /dev/fuse
                 cp $(command -v fusermount3) ../dev/helper; chmod 755 ../dev/helper; {hide_helper}
                 (cat /etc/passwd; echo user:x:{user}:{user}::/:/bin/sh) > ../dev/passwd; mount --bind ../dev/passwd /etc/passwd
                 setpriv --reuid {user} --regid {user} --clear-groups sh -ec \"$SCRIPT\" 2>&1"
            ),
        );
        self.clone().with("SCRIPT", script).sh("unshare --mount --pid --fork --mount-proc sh -e ../enter.sh").stdout
    }
}
