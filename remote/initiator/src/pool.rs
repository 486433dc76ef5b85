//! The buffers that hold blocks between the guest and the network.

use vhost_nvme_transport::{MAX_TCMD_BYTES, Span};

/// Room for 4 KiB of data with 16 bytes of metadata for each block, at either block size.
const UNIT: u32 = 4096 + 8 * 16;

/// Each class's size in units, and how many buffers it has. Classes never lend to each other, so
/// small commands cannot starve large ones. The last is for 256 KiB of 512-byte blocks with the
/// most metadata that another maker's target may have.
const CLASSES: [(u32, u32); 6] = [(1, 1024), (4, 256), (16, 64), (32, 64), (64, 32), (78, 16)];

const _: () = assert!(MAX_TCMD_BYTES == 64 * UNIT, "one class must fit the largest tCMD");

/// A buffer that has been taken from a [`Pool`], and must be given back to it.
#[derive(Debug)]
#[must_use = "a buffer that is not given back is lost to the pool"]
pub struct Buffer {
    span: Span,
    class: u8,
}

impl Buffer {
    /// Where its bytes are in [`Pool::memory`].
    pub fn span(&self) -> Span {
        self.span
    }
}

/// One reactor's buffers: 34 MiB of address space, of which only what is used becomes resident.
#[derive(Debug)]
pub struct Pool {
    memory: Vec<u8>,
    /// The offsets of each class's free buffers. The one freed last is the likeliest to be cached.
    free: [Vec<u32>; CLASSES.len()],
}

impl Default for Pool {
    fn default() -> Self {
        const CACHE_LINE: usize = 64;
        let units: u32 = CLASSES.iter().map(|(units, count)| units * count).sum();
        let memory = vec![0; (units * UNIT) as usize + CACHE_LINE];
        let mut start = memory.as_ptr().align_offset(CACHE_LINE) as u32;
        let free = CLASSES.map(|(units, count)| {
            let first = start;
            start += count * units * UNIT;
            (0..count).rev().map(|index| first + index * units * UNIT).collect()
        });
        Self { memory, free }
    }
}

impl Pool {
    /// Takes a buffer of `length` bytes. Returns `None` if all of that size class are in use.
    pub fn take(&mut self, length: u32) -> Option<Buffer> {
        let class = CLASSES.iter().position(|(units, _)| length <= units * UNIT);
        debug_assert!(class.is_some(), "no buffer has {length} bytes");
        let class = class?;
        let offset = self.free[class].pop()?;
        Some(Buffer { span: Span { offset, length }, class: class as u8 })
    }

    /// Returns a buffer to the pool.
    pub fn give_back(&mut self, buffer: Buffer) {
        self.free[usize::from(buffer.class)].push(buffer.span.offset);
    }

    /// The bytes that every [`Span`] indexes.
    pub fn memory(&mut self) -> &mut [u8] {
        &mut self.memory
    }
}

#[cfg(test)]
mod tests {
    use vhost_nvme_spec::layout;

    use super::*;

    #[test]
    fn buffers_never_overlap_and_run_out_by_class() {
        let mut pool = Pool::default();
        let mut buffers = Vec::new();
        for (units, count) in CLASSES {
            let before = buffers.len();
            buffers.extend(std::iter::from_fn(|| pool.take(units * UNIT)));
            assert_eq!(buffers.len() - before, count as usize);
        }
        buffers.sort_by_key(|buffer| buffer.span().offset);
        for pair in buffers.windows(2) {
            assert!(pair[0].span().range().end <= pair[1].span().range().start);
        }
        let last = buffers.pop().unwrap();
        let span = last.span();
        assert!(span.range().end <= pool.memory().len());
        pool.give_back(last);
        assert!(pool.take(1).is_none());
        assert_eq!(pool.take(span.length).unwrap().span(), span);
        assert!(span.length >= 512 * (512 + layout::MAX_METADATA));
    }
}
