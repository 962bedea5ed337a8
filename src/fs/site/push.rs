//! Pushes small files into the kernel's page cache ahead of a process that is reading its way
//! through a folder, which saves a round trip for each.
//!
//! Pushing waits for evidence: a listing alone, as from `find` or a bundler, pushes nothing. The
//! reader is held until its neighbours are in, or it would overtake the pushes and ask anyway.

use std::collections::HashMap;
use std::sync::mpsc::{Receiver, SyncSender, TrySendError, sync_channel};
use std::sync::{Arc, Weak};

use fuser::{INodeNo, Notifier};
use parking_lot::Mutex;

use super::Site;
use crate::plan::tree::Ino;

const SMALL_FILE: u64 = 64 << 10;
/// Each further read in a folder pushes four times as many files, up to these.
const FIRST_BATCH: usize = 8;
const MOST_FILES: usize = 1024;
const MOST_BYTES: u64 = 4 << 20;

type Errand = (Ino, Box<dyn FnOnce() + Send>);

pub(in crate::fs) struct Pusher {
    site: Arc<Site>,
    /// The listed folders that still have files to push.
    folders: Mutex<HashMap<Ino, Progress>>,
    /// Without a buffer, so only an idle thread takes an errand. A push waits for a page that is
    /// being read, so no reply may ever queue behind one.
    errands: SyncSender<Errand>,
}

#[derive(Clone, Copy)]
struct Progress {
    position: u64,
    batch: usize,
}

impl Pusher {
    pub(in crate::fs) fn new(site: Arc<Site>) -> (Arc<Self>, Receiver<Errand>) {
        let (errands, receiver) = sync_channel(0);
        (Arc::new(Self { site, folders: Mutex::default(), errands }), receiver)
    }

    /// The kernel now has inodes for the folder's files, which a push needs.
    pub(in crate::fs) fn listed(&self, folder: Ino) {
        self.folders.lock().insert(folder, Progress { position: 0, batch: FIRST_BATCH });
    }

    pub(in crate::fs) fn reply_after_neighbours(&self, file: Ino, reply: impl FnOnce() + Send + 'static) {
        let folder = self.site.layer.tree.read().parent(file).ok();
        let Some(folder) = folder.filter(|folder| self.folders.lock().contains_key(folder)) else {
            return reply();
        };
        if let Err(TrySendError::Full((.., reply)) | TrySendError::Disconnected((.., reply))) =
            self.errands.try_send((folder, Box::new(reply)))
        {
            reply();
        }
    }

    /// Returns once the pusher is dropped.
    pub(in crate::fs) fn run(pusher: &Weak<Self>, errands: Receiver<Errand>, kernel: &Notifier) {
        for (folder, reply) in errands {
            pusher.upgrade().inspect(|pusher| pusher.push(folder, kernel));
            reply();
        }
    }

    fn push(&self, folder: Ino, kernel: &Notifier) {
        let _span = tracing::trace_span!("fs.push").entered();
        let Some(progress) = self.folders.lock().remove(&folder) else { return };
        let (mut files, mut bytes, mut rest) = (Vec::new(), 0, None);
        self.site.packed_files(folder, progress.position, |position, attr| {
            if (1..=SMALL_FILE).contains(&attr.size) {
                files.push(attr);
                bytes += attr.size;
            }
            if files.len() >= progress.batch || bytes >= MOST_BYTES {
                rest = Some(Progress { position, batch: (progress.batch * 4).min(MOST_FILES) });
            }
            rest.is_none()
        });
        let layer = &self.site.layer;
        for attr in files {
            // It fails if the kernel has dropped the inode, and then a read will come.
            let store = |data: Vec<u8>| drop(kernel.store(INodeNo(attr.ino.0), 0, &data));
            if let Some(Err(_)) = layer.known.pushing(attr.ino, || layer.read(attr.ino, 0, attr.size).map(store)) {
                return;
            }
        }
        self.folders.lock().extend(rest.map(|rest| (folder, rest)));
    }
}
