//! Tells glibc's allocator what kind of process this is. Any other allocator is left as it is.

#[cfg(all(target_os = "linux", target_env = "gnu"))]
pub(crate) use glibc::*;
#[cfg(not(all(target_os = "linux", target_env = "gnu")))]
pub(crate) use other::*;

#[cfg(all(target_os = "linux", target_env = "gnu"))]
mod glibc {
    use libc::{M_ARENA_MAX, M_MMAP_THRESHOLD, M_TOP_PAD, M_TRIM_THRESHOLD, c_int};

    fn set<const N: usize>(settings: [(c_int, c_int); N]) {
        for (setting, value) in settings {
            // SAFETY: `mallopt` takes no pointer, and refuses a value that it cannot use. No other thread runs yet.
            unsafe { libc::mallopt(setting, value) };
        }
    }

    /// Has the allocator keep what is freed. A command soon ends, and getting fresh pages is a tenth of an install.
    /// Call this before any thread is started.
    pub(crate) fn tune_for_a_command() {
        set([(M_TOP_PAD, 8 << 20), (M_MMAP_THRESHOLD, 8 << 20), (M_TRIM_THRESHOLD, 64 << 20)]);
    }

    /// Keeps large buffers out of the heap, and the heaps few. Each mount has a buffer of 16 MB, of which it uses
    /// little. Left alone, glibc would come to take those from its heap, and clear them. It would also give each of a
    /// burst's threads a heap to keep. Call this before any thread is started.
    pub(crate) fn tune_for_a_daemon() {
        set([(M_MMAP_THRESHOLD, 1 << 20), (M_TRIM_THRESHOLD, 2 << 20), (M_ARENA_MAX, 2)]);
    }

    /// Returns the heap's unused pages to the system.
    pub(crate) fn give_back() {
        // SAFETY: `malloc_trim` takes no pointer, and locks each heap that it works on.
        unsafe { libc::malloc_trim(0) };
    }
}

#[cfg(not(all(target_os = "linux", target_env = "gnu")))]
mod other {
    pub(crate) fn tune_for_a_command() {}

    pub(crate) fn tune_for_a_daemon() {}

    pub(crate) fn give_back() {}
}
