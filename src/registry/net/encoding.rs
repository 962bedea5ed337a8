//! Undoes a `Content-Encoding: gzip` that a server applies unasked.

use std::io::Write;

use bytes::{Buf, Bytes};
use flate2::write::MultiGzDecoder;
use futures_util::stream::{self, BoxStream};
use futures_util::{StreamExt, TryStreamExt};

type Chunks = BoxStream<'static, Result<Bytes, String>>;

/// Where a tar file has its mark.
const TAR_MARK: std::ops::Range<usize> = 257..262;
/// A gzip header that goes on for longer is not waited for.
const MOST_KEPT: usize = 1 << 20;

struct Decoder {
    source: Chunks,
    gzip: MultiGzDecoder<Vec<u8>>,
    pending: Bytes,
    /// What has been read, while that may yet be the answer.
    kept: Option<Vec<Bytes>>,
}

impl Decoder {
    /// Decodes a bounded piece, however far it expands.
    async fn next(&mut self) -> Result<Option<Bytes>, String> {
        let damaged = |error: std::io::Error| format!("its gzip encoding is damaged: {error}");
        while self.gzip.get_ref().is_empty() {
            if !self.pending.is_empty() {
                let used = self.gzip.write(&self.pending).map_err(damaged)?;
                self.pending.advance(used);
            } else if let Some(chunk) = self.source.try_next().await? {
                self.kept = self.kept.take().filter(|kept| kept.iter().map(Bytes::len).sum::<usize>() < MOST_KEPT);
                self.kept.iter_mut().for_each(|kept| kept.push(chunk.clone()));
                self.pending = chunk;
            } else {
                self.gzip.try_finish().map_err(damaged)?;
                break;
            }
        }
        Ok(Some(std::mem::take(self.gzip.get_mut()).into()).filter(|bytes: &Bytes| !bytes.is_empty()))
    }
}

/// Some servers give a `.tgz` the header for its own compression. Such a file is left as it is,
/// unless `is_tar_expected`.
pub(super) fn gunzip(source: Chunks, is_tar_expected: bool) -> Chunks {
    let choose = async move {
        let (gzip, mut start) = (MultiGzDecoder::new(Vec::new()), Vec::new());
        let mut decoder =
            Decoder { source: source.fuse().boxed(), gzip, pending: Bytes::new(), kept: Some(Vec::new()) };
        while start.len() < TAR_MARK.end
            && let Some(bytes) = decoder.next().await?
        {
            start.extend(bytes);
        }
        let is_mislabelled =
            !is_tar_expected && start.get(TAR_MARK) == Some(b"ustar") && !start.starts_with(b"\x1f\x8b");
        Ok::<_, String>(match decoder.kept.take().filter(|_| is_mislabelled) {
            Some(kept) => stream::iter(kept).map(Ok).chain(decoder.source).boxed(),
            None => {
                let rest = stream::try_unfold(decoder, async |mut it| Ok(it.next().await?.map(|bytes| (bytes, it))));
                stream::iter([Ok(start.into())]).chain(rest).boxed()
            }
        })
    };
    stream::once(choose).try_flatten().boxed()
}
