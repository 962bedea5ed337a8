//! Keeps a statically linked program from loading the modules that `/etc/nsswitch.conf` names.
//!
//! glibc looks up hosts and users through shared libraries, such as `myhostname` on Fedora and Arch. Those need the
//! system's own C library, and crash in a program that has brought another. The modules `files` and `dns` are built in.

use std::ffi::{c_char, c_int};

unsafe extern "C" {
    /// From glibc's `<nss.h>`. It replaces one line of `nsswitch.conf` for this process.
    fn __nss_configure_lookup(database: *const c_char, modules: *const c_char) -> c_int;
}

/// Call this before any thread is started.
pub(crate) fn use_only_built_in_modules_if_static() {
    // SAFETY: `getauxval` takes no pointer. This entry is the address of the dynamic loader, and 0 without one.
    let is_static = unsafe { libc::getauxval(libc::AT_BASE) } == 0;
    if is_static {
        for (database, modules) in [(c"hosts", c"files dns"), (c"passwd", c"files")] {
            // SAFETY: both are C strings that last for good, and no other thread is looking anything up.
            unsafe { __nss_configure_lookup(database.as_ptr(), modules.as_ptr()) };
        }
    }
}
