//! Undoes a `Content-Encoding: gzip` that a server applies although the request asked for none.

use std::io::Write;

use bytes::{Buf, Bytes};
use flate2::write::MultiGzDecoder;
use futures_util::stream::{self, BoxStream};
use futures_util::{StreamExt, TryStreamExt};

type Chunks = BoxStream<'static, Result<Bytes, String>>;

/// The bytes of a tar file that spell `ustar`.
const TAR_MAGIC: std::ops::Range<usize> = 257..262;
/// The limit on the undecoded bytes that are kept. A body whose gzip header goes on for longer is decoded, whatever it
/// holds.
const MAX_RAW: usize = 1 << 20;

/// Decodes a gzip stream as it arrives.
struct Decoder {
    source: Chunks,
    gzip: MultiGzDecoder<Vec<u8>>,
    /// Input that has been read from `source` and not yet decoded.
    pending: Bytes,
    /// All the input so far, kept for as long as the body may still have to be passed on undecoded.
    raw: Option<Vec<Bytes>>,
}

impl Decoder {
    /// Returns the next decoded bytes, or `None` at the end. Each piece is of bounded size, however far the input
    /// expands.
    async fn next(&mut self) -> Result<Option<Bytes>, String> {
        let damaged = |error: std::io::Error| format!("its gzip encoding is damaged: {error}");
        while self.gzip.get_ref().is_empty() {
            if !self.pending.is_empty() {
                let used = self.gzip.write(&self.pending).map_err(damaged)?;
                self.pending.advance(used);
            } else if let Some(chunk) = self.source.try_next().await? {
                match &mut self.raw {
                    Some(raw) if raw.iter().map(Bytes::len).sum::<usize>() < MAX_RAW => raw.push(chunk.clone()),
                    _ => self.raw = None,
                }
                self.pending = chunk;
            } else {
                self.gzip.try_finish().map_err(damaged)?;
                break;
            }
        }
        let decoded = Bytes::from(std::mem::take(self.gzip.get_mut()));
        Ok((!decoded.is_empty()).then_some(decoded))
    }
}

/// Decodes a body that was sent with `Content-Encoding: gzip`.
///
/// Some servers send that header with a `.tgz`, to describe the file's own compression. So a body that decodes to a
/// plain tar is passed on undecoded, unless `is_tar_expected`.
pub(super) fn gunzip(source: Chunks, is_tar_expected: bool) -> Chunks {
    let choose = async move {
        let gzip = MultiGzDecoder::new(Vec::new());
        let mut decoder = Decoder { source: source.fuse().boxed(), gzip, pending: Bytes::new(), raw: Some(Vec::new()) };
        let mut start = Vec::new();
        while start.len() < TAR_MAGIC.end
            && let Some(bytes) = decoder.next().await?
        {
            start.extend(bytes);
        }
        let is_mislabelled =
            !is_tar_expected && start.get(TAR_MAGIC) == Some(b"ustar") && !start.starts_with(b"\x1f\x8b");
        Ok::<_, String>(match decoder.raw.take() {
            Some(raw) if is_mislabelled => stream::iter(raw).map(Ok).chain(decoder.source).boxed(),
            _ => {
                let rest = stream::try_unfold(decoder, async |mut decoder| {
                    Ok(decoder.next().await?.map(|bytes| (bytes, decoder)))
                });
                stream::iter([Ok(start.into())]).chain(rest).boxed()
            }
        })
    };
    stream::once(choose).try_flatten().boxed()
}
