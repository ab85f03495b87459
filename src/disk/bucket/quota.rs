//! Whether a store has room for more, which it tells only by refusing an upload.
//!
//! A shard that is refused has already cost the uploads of its whole stripe, and the stripe is then
//! written again. So a bucket that has refused one counts as full until a trial upload shows
//! otherwise, and is given no shard meanwhile.

use std::io;
use std::time::{Duration, Instant};

use crate::disk::is_full;
use crate::lock::Mutex;

const LEAST_TRIAL_BYTES: usize = 64 << 10;
/// The pause between trials doubles this often.
const DOUBLINGS: u32 = 6;

pub struct Quota {
    first_pause: Duration,
    state: Mutex<QuotaState>,
}

#[derive(Default)]
struct QuotaState {
    shard_bytes: usize,
    /// Set while the bucket counts as full.
    next_trial: Option<Instant>,
    trials: u32,
}

impl Quota {
    pub fn new(first_pause: Duration) -> Self {
        Quota { first_pause, state: Mutex::default() }
    }

    pub fn is_reached(&self) -> bool {
        self.state.lock().next_trial.is_some()
    }

    /// Fails with `ENOSPC` while the bucket counts as full.
    pub fn admit_shard(&self, bytes: usize) -> io::Result<()> {
        self.state.lock().shard_bytes = bytes;
        if self.is_reached() { Err(io::Error::from_raw_os_error(libc::ENOSPC)) } else { Ok(()) }
    }

    pub fn note_refusal(&self) {
        self.state.lock().next_trial.get_or_insert(Instant::now() + self.first_pause);
    }

    /// Makes a trial due, since there may be room now.
    pub fn hurry(&self) {
        self.state.lock().next_trial.iter_mut().for_each(|at| *at = Instant::now());
    }

    /// Runs `upload` if a trial is due. It is given two shards' worth, since a shard lies beside its
    /// pieces for a moment.
    pub fn try_out(&self, upload: impl FnOnce(&[u8]) -> io::Result<()>) -> io::Result<()> {
        let mut state = self.state.lock();
        if state.next_trial.is_none_or(|at| Instant::now() < at) {
            return Ok(());
        }
        state.trials += 1;
        let pause = self.first_pause * (1 << state.trials.min(DOUBLINGS));
        state.next_trial = Some(Instant::now() + pause);
        let zeros = vec![0; LEAST_TRIAL_BYTES.max(2 * state.shard_bytes)];
        drop(state);
        match upload(&zeros) {
            Err(error) if is_full(&error) => Ok(()),
            uploaded => uploaded.map(|()| *self.state.lock() = QuotaState::default()),
        }
    }
}
