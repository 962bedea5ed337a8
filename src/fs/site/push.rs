//! Pushes small files into the kernel's page cache ahead of a process that is reading its way
//! through a folder, which saves a round trip for each.
//!
//! Pushing waits for evidence: a listing alone, as from `find` or a bundler, pushes nothing. The
//! reader is held until the pushes have a head start, or it would overtake them and ask anyway.
//! A module loader lists nothing, and reads nearly every file that it looks up, so that is pushed too.

use std::collections::HashMap;
use std::sync::mpsc::{Receiver, SyncSender, TrySendError, sync_channel};
use std::sync::{Arc, Weak};
use std::time::{Duration, Instant};

use fuser::{INodeNo, Notifier};
use parking_lot::Mutex;

use super::Site;
use crate::plan::tree::{Attr, Ino, Type};

const SMALL_FILE: u64 = 64 << 10;
/// Each further read in a folder pushes four times as many files, up to these.
const FIRST_BATCH: usize = 8;
const MOST_FILES: usize = 1024;
const MOST_BYTES: u64 = 4 << 20;

/// The kernel has the inode once the thread that asked for it has woken up.
const WAKING: Duration = Duration::from_micros(200);

type Reply = Box<dyn FnOnce() + Send>;

pub(in crate::fs) enum Errand {
    /// A folder, and the answer to a read in it.
    Neighbours(Ino, Reply),
    LookedUp(Attr),
}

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
        let sent = self.errands.try_send(Errand::Neighbours(folder, Box::new(reply)));
        if let Err(TrySendError::Full(errand) | TrySendError::Disconnected(errand)) = sent
            && let Errand::Neighbours(_, reply) = errand
        {
            reply();
        }
    }

    /// In a package that is in use. Where only names have been asked for, its bytes may never be.
    pub(in crate::fs) fn looked_up(&self, attr: Attr) {
        let is_packed = || {
            let tree = self.site.layer.tree.read();
            tree.held(attr.ino).is_none() && tree.shown(attr.ino.top()).is_some_and(|it| it.is_read())
        };
        if attr.kind == Type::File && (1..=SMALL_FILE).contains(&attr.size) && is_packed() {
            let _ = self.errands.try_send(Errand::LookedUp(attr));
        }
    }

    /// Returns once the pusher is dropped.
    pub(in crate::fs) fn run(pusher: &Weak<Self>, errands: Receiver<Errand>, kernel: &Notifier) {
        for errand in errands {
            let _span = tracing::trace_span!("fs.push").entered();
            match (errand, pusher.upgrade()) {
                (Errand::LookedUp(attr), pusher) => drop(pusher.map(|it| it.push(attr, kernel, WAKING))),
                (Errand::Neighbours(folder, reply), pusher) => {
                    let mut reply = Some(reply);
                    pusher.inspect(|pusher| pusher.push_folder(folder, kernel, &mut reply));
                    reply.into_iter().for_each(|reply| reply());
                }
            }
        }
    }

    /// False if the file's bytes are not at hand.
    fn push(&self, attr: Attr, kernel: &Notifier, patience: Duration) -> bool {
        let (layer, start) = (&self.site.layer, Instant::now());
        // It fails while the kernel does not have the inode, and then a read will come.
        let store = |data: Vec<u8>| {
            while kernel.store(INodeNo(attr.ino.0), 0, &data).is_err() && start.elapsed() < patience {
                std::thread::yield_now();
            }
        };
        layer.known.pushing(attr.ino, || layer.read(attr.ino, 0, attr.size).map(store)).is_none_or(|it| it.is_ok())
    }

    fn push_folder(&self, folder: Ino, kernel: &Notifier, reply: &mut Option<Reply>) {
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
        let head_start = files.len() / 3;
        for (index, attr) in files.into_iter().enumerate() {
            reply.take_if(|_| index > head_start).into_iter().for_each(|reply| reply());
            if !self.push(attr, kernel, Duration::ZERO) {
                return;
            }
        }
        self.folders.lock().extend(rest.map(|rest| (folder, rest)));
    }
}
