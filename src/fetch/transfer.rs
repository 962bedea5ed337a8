//! Runs one download under the scheduler's control, and feeds it to a blocking consumer.

use std::io::{self, Read};
use std::sync::atomic::Ordering::Relaxed;

use bytes::{Buf, Bytes};
use tokio::sync::mpsc;
use url::Url;

use super::Fetcher;
use super::scheduler::Permit;
use crate::registry::net::{Client, Download, Fault, RetryPolicy};

/// The most that is asked for of a guess before its size is known. A budget seldom has room for a larger one, so few
/// pay for a second round trip.
const START_OF_A_GUESS: u64 = 1_200_000;
/// A nearby source sends all that it is asked for before a download can be broken off, and is quick to ask again.
const START_OF_A_NEARBY_GUESS: u64 = 128_000;

/// How much of a file is wanted.
#[derive(Clone)]
pub(super) enum Extent {
    Whole,
    Span(std::ops::Range<u64>),
    /// All of it, unless it turns out too large.
    Guess,
}

/// A download that reports its progress to the scheduler, and stands aside when its permit is evicted.
pub(super) struct Transfer<'a, 'p> {
    fetcher: &'a Fetcher,
    permit: &'a mut Permit<'p>,
    download: Download<'a>,
    /// The package that the bytes count for. A pack's count for its members.
    pub(super) slot: Option<&'a super::Slot>,
}

impl<'a, 'p> Transfer<'a, 'p> {
    /// Sends the request for a file, or for a part of it. Returns `None` if there is no such file.
    pub(super) async fn start(
        fetcher: &'a Fetcher,
        client: &'a Client,
        permit: &'a mut Permit<'p>,
        url: Url,
        extent: Extent,
        retry_policy: RetryPolicy,
    ) -> Result<Option<Self>, Fault> {
        let mut download = Download::new(client, url, retry_policy);
        match extent {
            Extent::Whole => {}
            Extent::Span(span) => download.only(span),
            Extent::Guess if client.is_nearby() => download.begin_with(START_OF_A_NEARBY_GUESS),
            Extent::Guess => download.begin_with(START_OF_A_GUESS),
        }
        download.aside = permit.uses_second_connection();
        download.charge(std::mem::take(&mut permit.lost));
        let mut transfer = Self { fetcher, permit, download, slot: None };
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

    /// Waits for the next chunk of the body. Returns `None` at its end.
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
            if let Some(slot) = self.slot {
                slot.note_downloaded(chunk.len() as u64);
            }
            self.permit.progress(self.download.remaining().unwrap_or(0)).await;
        }
        Ok(chunk)
    }

    /// Gives up the connection for a reader, and waits to be admitted again.
    async fn stand_aside(&mut self) {
        self.download.suspend();
        self.permit.queue().await;
        self.download.resume_clock();
    }
}

/// Makes a pipe to a blocking reader, which yields `head` first. A few chunks may wait in it; past that the download
/// slows down to match the reader.
pub(super) fn pipe(head: Bytes) -> (mpsc::Sender<Option<Bytes>>, PipeReader) {
    let (sender, receiver) = mpsc::channel(2);
    (sender, PipeReader { receiver, chunk: Some(head) })
}

/// The reading end of a [`pipe`]. The body ends when `None` is sent. If the sender goes without sending that, the
/// download has failed, and so does the read.
pub(super) struct PipeReader {
    receiver: mpsc::Receiver<Option<Bytes>>,
    /// What is left of the current chunk, or `None` after the end.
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
