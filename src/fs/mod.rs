//! The lazy filesystem: an overlay of edits over the [tree](crate::tree), its FUSE adapter, and the daemon that serves
//! it.
//!
//! # The way of a request
//!
//! ```text
//! kernel -> fuse -> mount -> overlay -> tree -> store
//!                     '-> caller
//! ```
//!
//! 1. `daemon` has made the mount, and started the FUSE threads that read its requests from the kernel.
//! 2. `fuse` has a handler for each operation. It converts the arguments, and wraps the work in a closure that can be
//!    tried more than once.
//! 3. `mount` decides what this caller is to see. It asks `caller` which program that is, but only where a short cut
//!    for a deleter or the package manager may apply. It also keeps the kernel's caches right, and tells the
//!    prefetcher.
//! 4. `overlay` does the operation. It reads from the tree, and appends a change to its journal before it applies that.
//! 5. `fuse` sends the result, or an errno, to the kernel.
//!
//! A FUSE thread never waits for the network. If the tree lacks a package, the closure fails with `NeedsFetch`; if it
//! has slow work to do or must know its caller, it fails with `NeedsWorker`. `fuse/answer.rs` then moves the request to
//! a task or a worker, and calls the closure again from its start.
//!
//! # Adding a FUSE operation
//!
//! 1. Write what it does as a method of `Overlay`, in `overlay/names.rs` or `overlay/files.rs`, where it can be tested
//!    with no mount. A change to the tree is one transaction. A new kind of journal operation changes a released
//!    format.
//! 2. If it depends on its caller, or on the inventory or the served commands, wrap it in a method of `Mount` in
//!    `mount/view.rs`. Call `Mount::prepare_write` before a file's bytes change, and `Caller::leave_fuse_thread` before
//!    other slow work.
//! 3. Add its handler to `fuse/handlers.rs`. Reply through `Adapter::make_name` if it makes a name, `Adapter::change`
//!    for another change with an empty reply, `describe` for an inode's attributes, and `answer` for anything else. A
//!    reply that leaves its thread in any other way must be wrapped in `Gate::deferred`, or a handover would not wait
//!    for it.
//! 4. After a daemon's death the kernel may send the request again. If a repeat would fail, use a `ResendCheck`.
//!
//! # The other modules
//!
//! | module | its job |
//! |---|---|
//! | `control`, `protocol` | what commands say to the daemon, and to an overlay |
//! | `rules` | what a mount has to know of an ecosystem |
//! | `supervisor`, `handover` | let the mounts outlive a daemon |
//! | `mount_table` | finds and detaches mounts |
//! | `process`, `folder`, `log`, `faults` | small tools for the daemon and its supervisor |
//!
//! Only `control`, `protocol` and `rules` are compiled on systems other than Linux.

#[cfg(target_os = "linux")]
mod caller;
pub(crate) mod control;
#[cfg(target_os = "linux")]
pub(crate) mod daemon;
#[cfg(target_os = "linux")]
mod faults;
#[cfg(target_os = "linux")]
pub(crate) mod folder;
#[cfg(target_os = "linux")]
mod fuse;
#[cfg(target_os = "linux")]
pub(crate) mod handover;
#[cfg(target_os = "linux")]
pub(crate) mod log;
#[cfg(target_os = "linux")]
mod mount;
#[cfg(target_os = "linux")]
pub(crate) mod mount_table;
#[cfg(target_os = "linux")]
pub(crate) mod overlay;
#[cfg(target_os = "linux")]
pub(crate) mod process;
pub(crate) mod protocol;
pub(crate) mod rules;
#[cfg(target_os = "linux")]
pub(crate) mod supervisor;
