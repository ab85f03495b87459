//! Byte buffers that are reused, because fresh pages cost more than encoding them does.

use std::collections::VecDeque;
use std::ops::{Deref, DerefMut};

use crate::lock::Mutex;

const SMALLEST_POOLED_BYTES: usize = 32 << 10;
/// Spare buffers are kept while they and those in use take no more than this, which holds a
/// stream's rows. So reuse adds nothing to the peak of a pool that is busy.
const TOTAL_BYTES: usize = 392 << 20;
/// This much may be spare however much is in use.
const LEAST_SPARE_BYTES: usize = 16 << 20;
/// A spare buffer is freed once this many calls of `Buffer::free_unused` have found it.
const SPARE_ROUNDS: u64 = 3;

struct Pool {
    /// The oldest come first, each with the round in which it was returned.
    spare: VecDeque<(u64, Vec<u8>)>,
    spare_bytes: usize,
    used_bytes: usize,
    round: u64,
}

static POOL: Mutex<Pool> = Mutex::new(Pool::new());

impl Pool {
    const fn new() -> Self {
        Pool { spare: VecDeque::new(), spare_bytes: 0, used_bytes: 0, round: 0 }
    }

    fn take(&mut self, size: usize) -> Option<Vec<u8>> {
        self.used_bytes += size;
        let at = self.spare.iter().rposition(|(_, spare)| spare.len() == size)?;
        self.spare_bytes -= size;
        self.spare.remove(at).map(|(_, bytes)| bytes)
    }

    fn give_back(&mut self, bytes: Vec<u8>) {
        self.used_bytes -= bytes.len();
        self.spare_bytes += bytes.len();
        self.spare.push_back((self.round, bytes));
    }

    /// Takes out the buffers that are too many or too old, so that they can be freed outside the lock.
    fn surplus(&mut self) -> Vec<Vec<u8>> {
        let most_bytes = TOTAL_BYTES.saturating_sub(self.used_bytes).max(LEAST_SPARE_BYTES);
        let mut surplus = Vec::new();
        while let Some((_, bytes)) = self.spare.pop_front_if(|(round, _)| {
            self.spare_bytes > most_bytes || *round + SPARE_ROUNDS <= self.round
        }) {
            self.spare_bytes -= bytes.len();
            surplus.push(bytes);
        }
        surplus
    }
}

pub struct Buffer {
    bytes: Vec<u8>,
    len: usize,
    /// Only the sizes that `dirty` makes are ever asked for again.
    is_pooled: bool,
}

impl Buffer {
    /// The contents are left over from an earlier use: write every byte before reading it.
    pub fn dirty(len: usize) -> Self {
        if len < SMALLEST_POOLED_BYTES {
            return vec![0; len].into();
        }
        let size = len.next_multiple_of(len.next_power_of_two() / 8);
        let mut pool = POOL.lock();
        let (spare, surplus) = (pool.take(size), pool.surplus());
        drop(pool);
        drop(surplus);
        Buffer { bytes: spare.unwrap_or_else(|| vec![0; size]), len, is_pooled: true }
    }

    /// Gives the buffers that have not been used for a few calls back to the system.
    pub fn free_unused() {
        let mut pool = POOL.lock();
        pool.round += 1;
        let (surplus, is_empty) = (pool.surplus(), pool.spare.is_empty());
        drop(pool);
        if !surplus.is_empty() && is_empty {
            drop(surplus);
            allocator::trim();
        }
    }

    /// Has large buffers mapped one by one. glibc would otherwise keep those that one thread has
    /// freed from every other thread, and the process would grow to several times what it uses.
    pub fn configure_allocator() {
        allocator::map_large_blocks();
    }
}

#[cfg(target_env = "gnu")]
mod allocator {
    pub fn map_large_blocks() {
        // SAFETY: these calls take no pointers, and may be made at any time.
        unsafe {
            libc::mallopt(libc::M_MMAP_THRESHOLD, 512 << 10);
            libc::mallopt(libc::M_TRIM_THRESHOLD, 2 << 20);
        }
    }

    pub fn trim() {
        // SAFETY: as above.
        unsafe { libc::malloc_trim(0) };
    }
}

/// musl maps large blocks and gives back free pages by itself.
#[cfg(not(target_env = "gnu"))]
mod allocator {
    pub fn map_large_blocks() {}
    pub fn trim() {}
}

impl From<Vec<u8>> for Buffer {
    fn from(bytes: Vec<u8>) -> Self {
        Buffer { len: bytes.len(), bytes, is_pooled: false }
    }
}

impl Drop for Buffer {
    fn drop(&mut self) {
        if self.is_pooled {
            let mut pool = POOL.lock();
            pool.give_back(std::mem::take(&mut self.bytes));
            let surplus = pool.surplus();
            drop(pool);
            drop(surplus);
        }
    }
}

impl Deref for Buffer {
    type Target = [u8];

    fn deref(&self) -> &[u8] {
        &self.bytes[..self.len]
    }
}

impl DerefMut for Buffer {
    fn deref_mut(&mut self) -> &mut [u8] {
        &mut self.bytes[..self.len]
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const MIB: usize = 1 << 20;

    #[test]
    fn spare_buffers_make_way_for_those_in_use_and_go_once_they_are_idle() {
        let mut pool = Pool::new();
        (0..300).for_each(|_| assert!(pool.take(MIB).is_none()));
        (0..300).for_each(|_| pool.give_back(vec![0; MIB]));
        assert!(pool.surplus().is_empty());
        assert!(pool.take(100 * MIB).is_none());
        assert_eq!(pool.surplus().len(), 8);

        pool.round += SPARE_ROUNDS - 1;
        let reused = pool.take(MIB).unwrap();
        pool.give_back(reused);
        pool.round += 1;
        assert_eq!((pool.surplus().len(), pool.spare_bytes), (291, MIB));
    }
}
