//! Runs one download under the scheduler's control, and feeds it to a blocking consumer.

use std::io::{self, Read};
use std::sync::atomic::Ordering::Relaxed;

use bytes::{Buf, Bytes};
use tokio::sync::mpsc;
use url::Url;

use super::scheduler::Permit;
use super::{Fetcher, Job};
use crate::registry::net::{Download, Fault, RetryPolicy};

pub(super) struct Transfer<'a, 'p> {
    fetcher: &'a Fetcher,
    permit: &'a mut Permit<'p>,
    download: Download<'a>,
}

impl<'a, 'p> Transfer<'a, 'p> {
    /// `None` if there is no such file.
    pub(super) async fn start(
        fetcher: &'a Fetcher,
        job: &'a Job,
        permit: &'a mut Permit<'p>,
        (url, span): (Url, Option<std::ops::Range<u64>>),
        retry_policy: RetryPolicy,
    ) -> Result<Option<Self>, Fault> {
        let mut download = Download::new(&job.client, url, retry_policy);
        span.into_iter().for_each(|span| download.only(span));
        download.aside = permit.goes_aside();
        download.charge(std::mem::take(&mut permit.lost));
        let mut transfer = Self { fetcher, permit, download };
        loop {
            tokio::select! {
                biased;
                found = transfer.download.start() => return Ok(found?.then_some(transfer)),
                () = transfer.permit.evicted() => transfer.stand_aside().await,
            }
        }
    }

    pub(super) fn is_whole(&self) -> bool {
        self.download.is_whole()
    }

    pub(super) fn remaining(&self) -> Option<u64> {
        self.download.remaining()
    }

    pub(super) fn received(&self) -> u64 {
        self.download.received()
    }

    pub(super) fn cut_short(&self, cause: &str) -> Fault {
        self.download.cut_short(cause)
    }

    pub(super) async fn chunk(&mut self) -> Result<Option<Bytes>, Fault> {
        // The time since the last chunk went on the consumer or a pause, not on the server.
        self.download.resume_clock();
        let chunk = loop {
            tokio::select! {
                biased;
                () = self.permit.evicted(), if self.download.remaining() != Some(0) => self.stand_aside().await,
                chunk = self.download.chunk() => break chunk?,
                never = self.permit.watch_for_silence() => match never {},
            }
        };
        if let Some(chunk) = &chunk {
            self.fetcher.downloaded.fetch_add(chunk.len() as u64, Relaxed);
            self.permit.progress(self.download.remaining().unwrap_or(0)).await;
        }
        Ok(chunk)
    }

    async fn stand_aside(&mut self) {
        self.download.suspend();
        self.permit.queue().await;
        self.download.resume_clock();
    }
}

/// A few chunks may wait for the consumer; past that the download slows down to match it.
pub(super) fn pipe(head: Bytes) -> (mpsc::Sender<Option<Bytes>>, PipeReader) {
    let (sender, receiver) = mpsc::channel(2);
    (sender, PipeReader { receiver, chunk: Some(head) })
}

/// Ends at a `None`. If the sender goes without one, the download failed.
pub(super) struct PipeReader {
    receiver: mpsc::Receiver<Option<Bytes>>,
    chunk: Option<Bytes>,
}

impl Read for PipeReader {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        while let Some(chunk) = &mut self.chunk {
            if chunk.is_empty() {
                self.chunk = self.receiver.blocking_recv().ok_or(io::ErrorKind::ConnectionAborted)?;
                continue;
            }
            let length = chunk.len().min(buffer.len());
            chunk.copy_to_slice(&mut buffer[..length]);
            return Ok(length);
        }
        Ok(0)
    }
}
