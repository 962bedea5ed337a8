//! Mends two faults of old tar writers: a size on a folder, and a lone block of zeros between entries. Package managers
//! forgive both, and the `tar` crate would silently lose files to them.

use std::io::{self, Read};

const BLOCK: u64 = 512;

/// A reader that passes a tar on with those faults mended.
pub(crate) struct Forgiving<R> {
    inner: R,
    /// The last header, with how much of it has been passed on.
    header: io::Cursor<Vec<u8>>,
    /// The bytes of data and padding that remain before the next header.
    data_left: u64,
}

impl<R: Read> Forgiving<R> {
    pub(crate) fn new(inner: R) -> Self {
        Self { inner, header: io::Cursor::default(), data_left: 0 }
    }

    /// Reads one block, or less at the end of the input.
    fn read_block(&mut self) -> io::Result<Vec<u8>> {
        let mut block = Vec::with_capacity(BLOCK as usize);
        self.inner.by_ref().take(BLOCK).read_to_end(&mut block)?;
        Ok(block)
    }

    /// Reads the next header and mends it. A block that is no header is returned as it is.
    fn next_header(&mut self) -> io::Result<Vec<u8>> {
        let mut block = self.read_block()?;
        // A block of zeros ends the archive, unless a header follows it.
        if block.iter().all(|&byte| byte == 0)
            && let Ok(next) = self.read_block()
            && parse_header(&next).is_some()
        {
            block = next;
        }
        let Some(mut header) = parse_header(&block) else { return Ok(block) };
        if header.entry_type().is_dir() {
            header.set_size(0);
            header.set_cksum();
        }
        self.data_left = header.entry_size()?.checked_next_multiple_of(BLOCK).unwrap_or(u64::MAX);
        block.copy_from_slice(header.as_bytes());
        Ok(block)
    }
}

/// Reads a block as a tar header. Returns `None` unless its checksum is right.
fn parse_header(block: &[u8]) -> Option<tar::Header> {
    let mut header = tar::Header::new_old();
    *header.as_mut_bytes() = block.try_into().ok()?;
    // The checksum's own field counts as spaces. The sum is made here since the `tar` crate adds a byte at a time.
    let sum = |bytes: &[u8]| bytes.iter().map(|&byte| u32::from(byte)).sum::<u32>();
    let actual = sum(block) - sum(&header.as_old().cksum) + sum(&[b' '; 8]);
    (header.cksum().ok()? == actual).then_some(header)
}

impl<R: Read> Read for Forgiving<R> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let is_header_done = self.header.position() == self.header.get_ref().len() as u64;
        if is_header_done && self.data_left > 0 {
            let length = self.inner.by_ref().take(self.data_left).read(buffer)?;
            self.data_left -= length as u64;
            return Ok(length);
        }
        if is_header_done {
            self.header = io::Cursor::new(self.next_header()?);
        }
        self.header.read(buffer)
    }
}
