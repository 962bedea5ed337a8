//! Pushes small files into the kernel's page cache ahead of a process that is reading its way
//! through a folder, which saves a round trip for each.
//!
//! Pushing waits for evidence: a listing alone, as from `find` or a bundler, pushes nothing. The
//! reader is held until the pushes have a head start, or it would overtake them and ask anyway.
//! A module loader lists nothing, and reads nearly every file that it looks up, so that is pushed too.

use std::sync::Arc;
use std::sync::mpsc::{Receiver, SyncSender, TrySendError, sync_channel};
use std::time::{Duration, Instant};

use fuser::{INodeNo, Notifier};
use parking_lot::Mutex;

use super::readahead::{Batch, Readahead};
use super::{KernelLink, Mount};
use crate::fs::process::NOTIFIER;
use crate::tree::{Attr, Ino, Type};

const SMALL_FILE: u64 = 64 << 10;
/// In one batch.
const MOST_BYTES: u64 = 4 << 20;

/// The kernel has the inode once the thread that asked for it has woken up.
const WAKING: Duration = Duration::from_micros(200);

/// The thread that pushes ends after this long with nothing to do.
const LINGERS: Duration = Duration::from_secs(5);

type Reply = Box<dyn FnOnce() + Send>;

enum PrefillRequest {
    /// With the answer to the read that the readahead has been told of.
    Neighbours(Reply),
    LookedUp(Attr),
}

pub(in crate::fs) struct Prefiller {
    mount: Arc<Mount>,
    readahead: Mutex<Readahead>,
    /// Without a buffer, so only an idle thread takes a request. A push waits for a page that is
    /// being read, so no reply may ever queue behind one.
    requests: SyncSender<PrefillRequest>,
    /// Their other end, while no thread has it.
    unattended: Mutex<Option<Receiver<PrefillRequest>>>,
}

impl Prefiller {
    pub(in crate::fs) fn new(mount: Arc<Mount>) -> Arc<Self> {
        let (requests, receiver) = sync_channel(0);
        Arc::new(Self { mount, readahead: Mutex::default(), requests, unattended: Mutex::new(Some(receiver)) })
    }

    /// Gives the request back if no thread is idle. If there is none at all, one is started for the next.
    fn offer(self: &Arc<Self>, request: PrefillRequest) -> Option<PrefillRequest> {
        let (TrySendError::Full(request) | TrySendError::Disconnected(request)) =
            self.requests.try_send(request).err()?;
        if let Some(requests) = self.unattended.lock().take() {
            let prefiller = self.clone();
            // Without a thread nothing is pushed, and every file is read.
            let _ = std::thread::Builder::new().name(NOTIFIER.into()).spawn(move || prefiller.run(requests));
        }
        Some(request)
    }

    /// The kernel now has inodes for the folder's files, which a push needs.
    pub(in crate::fs) fn note_listing(&self, folder: Ino) {
        self.readahead.lock().note_listing(folder);
    }

    pub(in crate::fs) fn reply_after_neighbours(self: &Arc<Self>, file: Ino, reply: impl FnOnce() + Send + 'static) {
        let folder = self.mount.overlay.tree.read().parent(file).ok();
        if !folder.is_some_and(|folder| self.readahead.lock().note_read(folder, file)) {
            return reply();
        }
        if let Some(PrefillRequest::Neighbours(reply)) =
            self.offer(PrefillRequest::Neighbours(Box::new(self.mount.gate.deferred(reply))))
        {
            reply();
        }
    }

    /// In a package that is in use. Where only names have been asked for, its bytes may never be.
    pub(in crate::fs) fn note_lookup(self: &Arc<Self>, attr: Attr) {
        let is_packed = || {
            let tree = self.mount.overlay.tree.read();
            tree.inode(attr.ino).is_none() && tree.instance(attr.ino.top()).is_some_and(|it| it.is_read())
        };
        if attr.kind == Type::File && (1..=SMALL_FILE).contains(&attr.size) && is_packed() {
            self.offer(PrefillRequest::LookedUp(attr));
        }
    }

    fn run(&self, requests: Receiver<PrefillRequest>) {
        while let Some(KernelLink { notifier: kernel, .. }) = self.mount.kernel.get()
            && let Ok(request) = requests.recv_timeout(LINGERS)
        {
            let _span = tracing::trace_span!("fs.push").entered();
            match request {
                PrefillRequest::LookedUp(attr) => drop(self.push(attr, kernel, WAKING)),
                PrefillRequest::Neighbours(reply) => {
                    let mut reply = Some(reply);
                    self.follow_reads(kernel, &mut reply);
                    if let Some(reply) = reply {
                        reply();
                    }
                }
            }
        }
        *self.unattended.lock() = Some(requests);
    }

    /// False if the file's bytes are not at hand.
    fn push(&self, attr: Attr, kernel: &Notifier, timeout: Duration) -> bool {
        let (overlay, start) = (&self.mount.overlay, Instant::now());
        // It fails while the kernel does not have the inode, and then a read will come.
        let store = |data: Vec<u8>| {
            while kernel.store(INodeNo(attr.ino.0), 0, &data).is_err() && start.elapsed() < timeout {
                std::thread::yield_now();
            }
        };
        overlay
            .lookups
            .prefill_once(attr.ino, || overlay.read(attr.ino, 0, attr.size).map(store))
            .is_none_or(|it| it.is_ok())
    }

    fn follow_reads(&self, kernel: &Notifier, reply: &mut Option<Reply>) {
        let next = || self.readahead.lock().next();
        while let Some(batch) = next() {
            self.push_batch(&batch, kernel, reply);
            reply.take().into_iter().for_each(|reply| reply());
        }
    }

    fn push_batch(&self, batch: &Batch, kernel: &Notifier, reply: &mut Option<Reply>) {
        let (mut files, mut bytes, mut rest) = (Vec::new(), 0, None);
        self.mount.packed_files(batch.folder, batch.position, |position, attr| {
            if (1..=SMALL_FILE).contains(&attr.size) {
                files.push(attr);
                bytes += attr.size;
            }
            rest = Some(position).filter(|_| files.len() >= batch.files || bytes >= MOST_BYTES);
            rest.is_none()
        });
        for (index, attr) in files.iter().enumerate() {
            reply.take_if(|_| index > files.len() / 3).into_iter().for_each(|reply| reply());
            if !self.push(*attr, kernel, Duration::ZERO) {
                return self.readahead.lock().stop();
            }
        }
        let pages = files.iter().map(|attr| attr.size.div_ceil(4096)).sum();
        self.readahead.lock().pushed(batch, files.first().map(|attr| attr.ino), pages, rest);
    }
}
