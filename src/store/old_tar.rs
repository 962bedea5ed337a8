//! Mends two faults of old tar writers that npm forgives, and that would silently cost us files:
//! a size on a folder, and a lone block of zeros between entries.

use std::io::{self, Read};

const BLOCK: u64 = 512;

pub(crate) struct Forgiving<R> {
    inner: R,
    /// What is left of the last header, and how many bytes of data follow it.
    header: io::Cursor<Vec<u8>>,
    data: u64,
}

impl<R: Read> Forgiving<R> {
    pub(crate) fn new(inner: R) -> Self {
        Self { inner, header: io::Cursor::default(), data: 0 }
    }

    fn block(&mut self) -> io::Result<Vec<u8>> {
        let mut block = Vec::with_capacity(BLOCK as usize);
        self.inner.by_ref().take(BLOCK).read_to_end(&mut block).map(|_| block)
    }

    fn next_header(&mut self) -> io::Result<Vec<u8>> {
        let mut block = self.block()?;
        if block.iter().all(|&byte| byte == 0) {
            block = self.block().ok().filter(|next| header(next).is_some()).unwrap_or(block);
        }
        let Some(mut header) = header(&block) else { return Ok(block) };
        if header.entry_type().is_dir() {
            header.set_size(0);
            header.set_cksum();
        }
        self.data = header.entry_size()?.checked_next_multiple_of(BLOCK).unwrap_or(u64::MAX);
        block.copy_from_slice(header.as_bytes());
        Ok(block)
    }
}

/// `None` unless its checksum is right.
fn header(block: &[u8]) -> Option<tar::Header> {
    let mut header = tar::Header::new_old();
    *header.as_mut_bytes() = block.try_into().ok()?;
    // Its own field counts as spaces. `tar` adds them up a byte at a time.
    let sum = |bytes: &[u8]| bytes.iter().map(|&byte| u32::from(byte)).sum::<u32>();
    let actual = sum(block) - sum(&header.as_old().cksum) + sum(&[b' '; 8]);
    (header.cksum().ok()? == actual).then_some(header)
}

impl<R: Read> Read for Forgiving<R> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let is_header_done = self.header.position() == self.header.get_ref().len() as u64;
        if is_header_done && self.data > 0 {
            let length = self.inner.by_ref().take(self.data).read(buffer)?;
            self.data -= length as u64;
            return Ok(length);
        }
        if is_header_done {
            self.header = io::Cursor::new(self.next_header()?);
        }
        self.header.read(buffer)
    }
}
