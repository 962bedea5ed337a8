//! Pushes small files into the kernel's page cache ahead of a process that is reading its way
//! through a folder, which saves a round trip for each.
//!
//! Pushing waits for evidence: a listing alone, as from `find` or a bundler, pushes nothing. The
//! reader is held until its neighbours are in, or it would overtake the pushes and ask anyway.

use std::collections::HashMap;
use std::sync::Arc;
use std::sync::mpsc::{Receiver, SyncSender, TrySendError, sync_channel};

use fuser::{INodeNo, Notifier};
use parking_lot::Mutex;

use crate::plan::tree::{Ino, Tree, Type};

const SMALL_FILE: u64 = 64 << 10;
/// Each further read in a folder pushes four times as many files, up to these.
const FIRST_BATCH: usize = 8;
const MOST_FILES: usize = 1024;
const MOST_BYTES: u64 = 4 << 20;

type Errand = (Ino, Ino, Box<dyn FnOnce() + Send>);

pub(super) struct Pusher {
    tree: Arc<Tree>,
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
    pub(super) fn new(tree: Arc<Tree>) -> (Arc<Self>, Receiver<Errand>) {
        let (errands, receiver) = sync_channel(0);
        (Arc::new(Self { tree, folders: Mutex::default(), errands }), receiver)
    }

    /// The kernel now has inodes for the folder's files, which a push needs.
    pub(super) fn listed(&self, folder: Ino) {
        self.folders.lock().insert(folder, Progress { position: 0, batch: FIRST_BATCH });
    }

    pub(super) fn reply_after_neighbours(&self, file: Ino, reply: impl FnOnce() + Send + 'static) {
        let Some(folder) = self.tree.parent(file).ok().filter(|folder| self.folders.lock().contains_key(folder)) else {
            return reply();
        };
        if let Err(TrySendError::Full((.., reply)) | TrySendError::Disconnected((.., reply))) =
            self.errands.try_send((folder, file, Box::new(reply)))
        {
            reply();
        }
    }

    pub(super) fn run(&self, errands: Receiver<Errand>, kernel: &Notifier) {
        for (folder, file, reply) in errands {
            let progress = self.folders.lock().remove(&folder);
            if let Some(next) = progress.and_then(|progress| self.push(folder, file, progress, kernel)) {
                self.folders.lock().insert(folder, next);
            }
            reply();
        }
    }

    /// `None` when the folder is done.
    fn push(&self, folder: Ino, being_read: Ino, progress: Progress, kernel: &Notifier) -> Option<Progress> {
        let _span = tracing::trace_span!("fs.push").entered();
        let (mut files, mut bytes, mut rest) = (0, 0, None);
        let listed = self.tree.list(folder, progress.position, |position, _, attr| {
            if matches!(attr.kind, Type::File { .. }) && (1..=SMALL_FILE).contains(&attr.size) && attr.ino != being_read
            {
                let Ok(data) = self.tree.file(attr.ino).and_then(|file| file.read(0, attr.size)) else { return false };
                // It fails if the kernel has dropped the inode, and then a read will come.
                let _ = kernel.store(INodeNo(attr.ino.0), 0, &data);
                (files, bytes) = (files + 1, bytes + attr.size);
            }
            if files >= progress.batch || bytes >= MOST_BYTES {
                rest = Some(Progress { position, batch: (progress.batch * 4).min(MOST_FILES) });
            }
            rest.is_none()
        });
        listed.ok().and(rest)
    }
}
