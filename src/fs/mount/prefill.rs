//! Prefills the kernel's page cache with small files that are about to be read, which saves a round trip for each.
//!
//! Prefilling waits for evidence, of which there are two kinds:
//!
//! - A process reads a file in a folder that has been listed, and so is likely to read the neighbours too. The listing
//!   alone, as from `find` or a bundler, prefills nothing. [`Readahead`] chooses the files. The reply to the read is
//!   held back until the prefill has a head start, or the reader would overtake it and ask for each file anyway.
//! - A process looks up a file in a package that is being read. A module loader lists nothing, and reads nearly every
//!   file that it looks up.
//!
//! One thread for each mount does the work. While it is busy or not running, replies are sent at once.

use std::sync::Arc;
use std::sync::mpsc::{Receiver, SyncSender, TrySendError, sync_channel};
use std::time::{Duration, Instant};

use fuser::{INodeNo, Notifier};
use parking_lot::Mutex;

use super::Mount;
use super::readahead::{Batch, FollowUp, Readahead};
use crate::fs::process::NOTIFIER;
use crate::tree::{Attr, Ino, Type};

/// The size of the largest file that is prefilled.
const SMALL_FILE: u64 = 64 << 10;
/// A batch ends once it has this many bytes.
const MOST_BATCH_BYTES: u64 = 4 << 20;
/// How long a prefill after a lookup keeps trying. The kernel has the inode only once the thread that asked has woken
/// up.
const WAKE_UP_TIME: Duration = Duration::from_micros(200);
/// The prefilling thread ends after this long with nothing to do.
const IDLE_TIMEOUT: Duration = Duration::from_secs(5);

/// Sends the reply to a read that has been held back.
type Reply = Box<dyn FnOnce() + Send>;

enum PrefillRequest {
    /// Follow up the read that the readahead has been told of, and send its reply on the way.
    Neighbours(Reply),
    /// Prefill the file that has just been looked up.
    LookedUp(Attr),
}

/// How the attempt to prefill one file has ended.
#[derive(PartialEq)]
enum Attempt {
    /// The file was offered to the kernel, or may not be prefilled.
    Finished,
    /// The file's bytes are not at hand.
    BytesMissing,
}

/// Prefills the page cache for one mount.
pub(in crate::fs) struct Prefiller {
    mount: Arc<Mount>,
    readahead: Mutex<Readahead>,
    /// The channel has no buffer, so only an idle thread takes a request. A prefill waits for a page that is being
    /// read, so no reply may ever queue behind one.
    requests: SyncSender<PrefillRequest>,
    /// The other end of the channel, while no thread is running to receive from it.
    unattended: Mutex<Option<Receiver<PrefillRequest>>>,
}

fn is_worth_prefilling(attr: &Attr) -> bool {
    attr.kind == Type::File && (1..=SMALL_FILE).contains(&attr.size)
}

/// Sends the held reply, unless that has been done.
fn release(held: &mut Option<Reply>) {
    if let Some(reply) = held.take() {
        reply();
    }
}

impl Prefiller {
    pub(in crate::fs) fn new(mount: Arc<Mount>) -> Arc<Self> {
        let (requests, receiver) = sync_channel(0);
        Arc::new(Self { mount, readahead: Mutex::default(), requests, unattended: Mutex::new(Some(receiver)) })
    }

    /// Hands a request to the prefilling thread, or gives it back if that is not idle. If the thread is not running at
    /// all, it is started for the next request.
    fn offer(self: &Arc<Self>, request: PrefillRequest) -> Result<(), PrefillRequest> {
        let request = match self.requests.try_send(request) {
            Ok(()) => return Ok(()),
            Err(TrySendError::Full(request) | TrySendError::Disconnected(request)) => request,
        };
        if let Some(requests) = self.unattended.lock().take() {
            let prefiller = self.clone();
            // If no thread can be started, nothing is prefilled, and the kernel asks for every file.
            let _ = std::thread::Builder::new().name(NOTIFIER.into()).spawn(move || prefiller.run(requests));
        }
        Err(request)
    }

    /// Notes that a folder is being listed. That gives the kernel the inodes of its files, which a prefill needs.
    pub(in crate::fs) fn note_listing(&self, folder: Ino) {
        self.readahead.lock().note_listing(folder);
    }

    /// Sends the reply to a read of a file's start: after some of its neighbours have been prefilled, or else at once.
    pub(in crate::fs) fn reply_after_neighbours(self: &Arc<Self>, file: Ino, reply: impl FnOnce() + Send + 'static) {
        let folder = self.mount.overlay.tree.read().parent(file).ok();
        let follow_up = match folder {
            Some(folder) => self.readahead.lock().note_read(folder, file),
            None => FollowUp::Nothing,
        };
        if follow_up == FollowUp::Nothing {
            reply();
            return;
        }
        let request = PrefillRequest::Neighbours(Box::new(self.mount.gate.deferred(reply)));
        if let Err(PrefillRequest::Neighbours(reply)) = self.offer(request) {
            reply();
        }
    }

    /// Prefills a file that has just been looked up, if it is unchanged and its package is being read. Where only a
    /// package's names have been asked for, its bytes may never be.
    pub(in crate::fs) fn note_lookup(self: &Arc<Self>, attr: Attr) {
        let is_unchanged_in_a_read_package = || {
            let tree = self.mount.overlay.tree.read();
            tree.inode(attr.ino).is_none() && tree.instance(attr.ino.top()).is_some_and(|instance| instance.is_read())
        };
        if is_worth_prefilling(&attr) && is_unchanged_in_a_read_package() {
            let _ = self.offer(PrefillRequest::LookedUp(attr));
        }
    }

    /// The prefilling thread's work, until it has been idle for a while.
    fn run(&self, requests: Receiver<PrefillRequest>) {
        while let Some(kernel) = self.mount.kernel.get()
            && let Ok(request) = requests.recv_timeout(IDLE_TIMEOUT)
        {
            let _span = tracing::trace_span!("fs.push").entered();
            match request {
                PrefillRequest::LookedUp(attr) => {
                    self.prefill_file(attr, &kernel.notifier, WAKE_UP_TIME);
                }
                PrefillRequest::Neighbours(reply) => self.follow_reads(&kernel.notifier, reply),
            }
        }
        *self.unattended.lock() = Some(requests);
    }

    /// Stores a file's bytes in the page cache, trying for up to `timeout`.
    fn prefill_file(&self, attr: Attr, kernel: &Notifier, timeout: Duration) -> Attempt {
        let overlay = &self.mount.overlay;
        let start = Instant::now();
        let prefill = || {
            let Ok(bytes) = overlay.read(attr.ino, 0, attr.size) else { return Attempt::BytesMissing };
            // Storing fails while the kernel does not have the inode. If it never succeeds, a read will come instead.
            while kernel.store(INodeNo(attr.ino.0), 0, &bytes).is_err() && start.elapsed() < timeout {
                std::thread::yield_now();
            }
            Attempt::Finished
        };
        overlay.lookups.prefill_once(attr.ino, prefill).unwrap_or(Attempt::Finished)
    }

    /// Prefills batches for as long as the readahead has any. The reply is sent by the end of the first.
    fn follow_reads(&self, kernel: &Notifier, reply: Reply) {
        let mut held = Some(reply);
        // In the loop's head, the lock would be held for each whole batch.
        let next_batch = || self.readahead.lock().next_batch();
        while let Some(batch) = next_batch() {
            self.prefill_batch(&batch, kernel, &mut held);
            release(&mut held);
        }
        release(&mut held);
    }

    /// Prefills one batch, and releases the held reply a third of the way through.
    fn prefill_batch(&self, batch: &Batch, kernel: &Notifier, held: &mut Option<Reply>) {
        let (files, rest) = self.files_of(batch);
        for (index, attr) in files.iter().enumerate() {
            if index > files.len() / 3 {
                release(held);
            }
            if self.prefill_file(*attr, kernel, Duration::ZERO) == Attempt::BytesMissing {
                self.readahead.lock().stop();
                return;
            }
        }
        let pages = files.iter().map(|attr| attr.size.div_ceil(4096)).sum();
        self.readahead.lock().note_prefilled(batch, files.first().map(|attr| attr.ino), pages, rest);
    }

    /// Lists a batch's files, which are small and still have their package's bytes. If the batch is full before the
    /// folder's end, it also returns the position from which the next batch goes on.
    fn files_of(&self, batch: &Batch) -> (Vec<Attr>, Option<u64>) {
        let mut files = Vec::new();
        let mut bytes = 0;
        let mut rest = None;
        let tree = self.mount.overlay.tree.read();
        let _ = tree.list(batch.folder, batch.position, |position, _, ino| {
            if tree.inode(ino).is_none()
                && let Ok(attr) = tree.attr(ino)
                && is_worth_prefilling(&attr)
            {
                files.push(attr);
                bytes += attr.size;
                if files.len() >= batch.most_files || bytes >= MOST_BATCH_BYTES {
                    rest = Some(position);
                }
            }
            rest.is_none()
        });
        (files, rest)
    }
}
