//! Gets the [tails](Tail) of wheels, by range: all of them for an install to plan with, and one that the store has lost
//! for a reader.

use std::io::Write;
use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use futures_util::StreamExt;
use url::Url;

use super::{Fetcher, Job};
use crate::error::{Code, Error, Result};
use crate::plan::{Package, Source};
use crate::registry::address::{self, Redacted};
use crate::registry::layout;
use crate::registry::net::{Download, RetryPolicy};
use crate::store::wheel::{Excerpt, MAX_WHEEL, Reading, Tail, forged_tail};
use crate::store::{Destination, Unpacking, cannot_unpack};

/// A tail's time is mostly in its round trips, so many are asked for at once.
const MOST_TAILS_AT_ONCE: usize = 256;
/// For one wheel, whose `.dist-info` may be scattered all over it.
const MOST_RANGES_AT_ONCE: usize = 16;

/// What a request for a range has brought.
enum Answer<'a> {
    Range {
        start: u64,
        bytes: Vec<u8>,
        size_of_file: Option<u64>,
    },
    /// The server ignores ranges, and is sending all of the wheel.
    Whole(Box<Download<'a>>),
}

/// One wheel at one URL.
struct Remote<'a> {
    fetcher: &'a Fetcher,
    job: &'a Job,
    wheel: &'a Arc<Package>,
    url: Url,
    retry_policy: RetryPolicy,
}

impl Fetcher {
    /// Fetches the tails of these wheels, and keeps them in the store. The outcomes are in the same order.
    pub(crate) async fn fetch_tails(&self, wheels: &[Arc<Package>]) -> Vec<Result<Tail>> {
        let job = &self.job();
        // The large wheels go first, since they need the most rounds.
        let mut order = Vec::from_iter(wheels.iter().enumerate());
        order.sort_by_key(|(_, wheel)| std::cmp::Reverse(wheel.size));
        let fetch = async |(position, wheel)| (position, self.fetch_tail(job, wheel).await);
        let at_once = job.settings.parallelism.map_or(MOST_TAILS_AT_ONCE, usize::from);
        let mut outcomes: Vec<_> =
            futures_util::stream::iter(order).map(fetch).buffer_unordered(at_once).collect().await;
        outcomes.sort_by_key(|(position, _)| *position);
        outcomes.into_iter().map(|(_, outcome)| outcome).collect()
    }

    /// Fetches a tail from the shared cache, or else from the wheel's own URL.
    pub(super) async fn fetch_tail(&self, job: &Job, wheel: &Arc<Package>) -> Result<Tail> {
        let Source::Url(url) = &wheel.source else { return Err(Error::other(format!("{wheel} has no URL"))) };
        if job.settings.offline && !wheel.is_a_local_wheel() {
            return Err(Error::new(Code::OfflineMissing, format!("the store knows nothing of {wheel}"))
                .hint("run `mochi install` without `--offline` first"));
        }
        let remote = |url, retry_policy| Remote { fetcher: self, job, wheel, url, retry_policy };
        if !job.settings.offline
            && let Some(cache) = job.remote_cache()
        {
            let url = address::join(cache, &layout::archive(&wheel.digest));
            match remote(url, RetryPolicy::brief(job.settings.timeout)).fetch().await {
                Ok(tail) => return Ok(tail),
                Err(error) if error.is(Code::BlobNotFound) => {}
                Err(error) => job.remote_cache_failed(error),
            }
        }
        remote(url.clone(), RetryPolicy::full(job.settings.timeout)).fetch().await
    }
}

impl Remote<'_> {
    async fn fetch(&self) -> Result<Tail> {
        let size = match self.wheel.size {
            Some(size) => size,
            None => match self.ask(0..1).await? {
                Answer::Range { size_of_file, .. } => size_of_file.ok_or_else(|| self.wrong_size("does not say"))?,
                Answer::Whole(download) => return self.take_whole(*download).await,
            },
        };
        if size > MAX_WHEEL {
            return Err(self.too_large());
        }
        let mut excerpt = Excerpt::new(size);
        loop {
            let store = self.fetcher.store.clone();
            let wheel = self.wheel.clone();
            let read = move || {
                let reading = excerpt.read().map_err(|error| cannot_unpack(&wheel, error))?;
                if let Reading::Done(tail) = &reading {
                    if !tail.suits(&wheel) {
                        return Err(forged_tail(&wheel));
                    }
                    store.add_tail(&wheel, tail);
                }
                Ok((excerpt, reading))
            };
            let (so_far, reading) = tokio::task::spawn_blocking(read).await??;
            let ranges = match reading {
                Reading::Done(tail) => return Ok(tail),
                Reading::Lacks(ranges) => ranges,
            };
            excerpt = so_far;
            let mut answers =
                futures_util::stream::iter(ranges).map(|range| self.ask(range)).buffered(MOST_RANGES_AT_ONCE);
            while let Some(answer) = answers.next().await {
                match answer? {
                    Answer::Range { size_of_file: Some(actual), .. } if actual != size => {
                        return Err(self.wrong_size(&format!("says {actual} bytes, and the lock {size}")));
                    }
                    Answer::Range { start, bytes, .. } => excerpt.add(start, bytes),
                    Answer::Whole(download) => return self.take_whole(*download).await,
                }
            }
        }
    }

    async fn ask(&self, range: Range<u64>) -> Result<Answer<'_>> {
        let mut download = Download::new(&self.job.wheel_client, self.url.clone(), self.retry_policy);
        download.only(range.clone());
        if !download.start().await? {
            return Err(Error::new(Code::BlobNotFound, format!("{} is not at {}", self.wheel, Redacted(&self.url)))
                .hint("lock the project again, or check the index"));
        }
        if download.is_whole() {
            return Ok(Answer::Whole(Box::new(download)));
        }
        let mut bytes = Vec::new();
        while let Some(chunk) = download.chunk().await? {
            self.fetcher.downloaded.fetch_add(chunk.len() as u64, Relaxed);
            bytes.extend(chunk);
        }
        if bytes.len() as u64 != range.end - range.start {
            return Err(self.wrong_size("has fewer bytes than the lock says"));
        }
        Ok(Answer::Range { start: range.start, bytes, size_of_file: download.size() })
    }

    /// Stores the whole wheel, so that it need not be downloaded again, and takes the tail from that.
    async fn take_whole(&self, mut download: Download<'_>) -> Result<Tail> {
        let store = self.fetcher.store.clone();
        let copy = store.temp()?;
        let mut file = fs_err::File::create(&copy.0)?;
        while let Some(chunk) = download.chunk().await? {
            if download.received() > MAX_WHEEL {
                return Err(self.too_large());
            }
            self.fetcher.downloaded.fetch_add(chunk.len() as u64, Relaxed);
            file.write_all(&chunk)?;
        }
        let wheel = self.wheel.clone();
        let origin = Redacted(&self.url).to_string();
        let _core = self.fetcher.cores.wait().await;
        let admit = move || {
            let received = store.receive(&wheel, &origin, fs_err::File::open(&copy.0)?, Unpacking::Later)?;
            store.admit(&wheel, received, Destination::Tree { on_many_files: &mut || () })?;
            Tail::of_file(&copy.0)
        };
        tokio::task::spawn_blocking(admit).await?
    }

    fn wrong_size(&self, how: &str) -> Error {
        Error::new(Code::BlobMismatch, format!("{} does not have its locked size", self.wheel))
            .detail(format_args!("{} {how}", Redacted(&self.url)))
            .hint("check the lock's history, and the index")
    }

    fn too_large(&self) -> Error {
        Error::new(Code::BlobTooBig, format!("{} is larger than {}", self.wheel, bytesize::ByteSize(MAX_WHEEL)))
    }
}
