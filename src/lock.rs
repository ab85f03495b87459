//! Locks with ranks. A thread may wait for a lock only if its rank comes after that of every lock
//! that the thread holds, so no two threads can wait for each other. Debug builds check that on
//! every acquisition. In a release build these are `parking_lot`'s locks.
//!
//! A lock's rank is part of its type, as in `Mutex<(), rank::Commit>`. Without one it is a leaf:
//! no other lock is taken while it is held.

#![allow(clippy::disallowed_types, reason = "these are the wrappers")]

use std::cell::Cell;
use std::marker::PhantomData;
use std::ops::{Deref, DerefMut};
use std::time::{Duration, Instant};

pub trait Ranked {
    const RANK: Rank;
}

macro_rules! lock_order {
    ($(#[$doc:meta])* enum Rank { $($(#[$attribute:meta])* $name:ident,)* }) => {
        $(#[$doc])*
        #[derive(Clone, Copy, Debug, PartialEq, PartialOrd)]
        pub enum Rank { $($(#[$attribute])* $name,)* }

        impl Rank {
            const ALL: &[Rank] = &[$(#[allow(unused_doc_comments)] $(#[$attribute])* Rank::$name,)*];
        }

        /// A type for each [`Rank`].
        pub mod rank {
            $($(#[$attribute])* #[derive(Debug)] pub struct $name;)*
        }

        $(#[allow(unused_doc_comments)] $(#[$attribute])* impl Ranked for rank::$name {
            const RANK: Rank = Rank::$name;
        })*
    };
}

lock_order! {
    /// The lock order, from the first lock that a thread takes to the last.
    enum Rank {
        // Commands.
        /// The daemon's unmount, and the turn of `ebbfs serve` to ask the pool.
        Request,
        Config,
        DiskChange,
        Check,
        Scrub,
        AutomaticSnapshot,

        // Background work. A call that is parked, or a command that waits, drives the dispatcher.
        Parked,
        Awaiting,
        Dispatcher,
        Census,
        SnapshotSizes,
        Rates,
        Intent,

        // The store.
        FileStreams,
        Release,
        DiskSearch,
        Commit,
        Checkpoint,
        Journal,
        State,
        RepairDelay,
        DataDisks,
        LogStreams,
        Accounts,
        /// Deadlines, which are compared with a clock that a simulation keeps behind a lock.
        Timer,

        // The metadata.
        Index,
        Pages,
        MetadataLayout,

        // The disks. Without threads, a drive's jobs run under the locks of their callers.
        Measurement,
        Sightings,
        Buckets,
        OpenFile,
        Ballast,
        Upload,
        Draft,
        PartListing,
        StoreTest,
        BucketCache,
        DirectoryLock,
        Queue,
        Drives,
        DriveCondition,

        #[cfg(test)]
        SimulatedNetwork,
        #[cfg(test)]
        SimulatedDisks,

        Leaf,
    }
}

const _: () = assert!((Rank::Leaf as u32) < u64::BITS - 1);

thread_local! {
    /// A bit for the rank of each lock that this thread holds.
    static HELD: Cell<u64> = const { Cell::new(0) };
}

/// Stands for a lock that this thread holds.
struct Held<R: Ranked> {
    /// False if another lock of its rank was held already, which only `try_lock` allows.
    #[cfg(debug_assertions)]
    owns_bit: bool,
    rank: PhantomData<R>,
}

impl<R: Ranked> Held<R> {
    const BIT: u64 = 1 << R::RANK as u32;

    /// Panics if this thread holds a lock whose bit is `least_bit` or higher.
    #[track_caller]
    fn check_none_from(least_bit: u64) {
        if cfg!(debug_assertions) && HELD.get() >= least_bit && !std::thread::panicking() {
            let (wanted, held) = (R::RANK, Rank::ALL[HELD.get().ilog2() as usize]);
            panic!("waiting for a lock of rank {wanted:?} under one of rank {held:?}; see lock.rs");
        }
    }

    #[track_caller]
    fn in_order() -> Self {
        Self::check_none_from(Self::BIT);
        Self::new()
    }

    fn new() -> Self {
        Held {
            #[cfg(debug_assertions)]
            owns_bit: HELD.replace(HELD.get() | Self::BIT) & Self::BIT == 0,
            rank: PhantomData,
        }
    }
}

#[cfg(debug_assertions)]
impl<R: Ranked> Drop for Held<R> {
    fn drop(&mut self) {
        if self.owns_bit {
            HELD.set(HELD.get() & !Self::BIT);
        }
    }
}

pub struct Guard<G, R: Ranked> {
    inner: G,
    _held: Held<R>,
}

pub type MutexGuard<'a, T, R = rank::Leaf> = Guard<parking_lot::MutexGuard<'a, T>, R>;

impl<G: Deref, R: Ranked> Deref for Guard<G, R> {
    type Target = G::Target;

    fn deref(&self) -> &G::Target {
        &self.inner
    }
}

impl<G: DerefMut, R: Ranked> DerefMut for Guard<G, R> {
    fn deref_mut(&mut self) -> &mut G::Target {
        &mut self.inner
    }
}

impl<'a, T, R: Ranked> MutexGuard<'a, T, R> {
    /// A wait takes the lock again, so no later one may be held.
    #[track_caller]
    fn for_waiting(&mut self) -> &mut parking_lot::MutexGuard<'a, T> {
        Held::<R>::check_none_from(Held::<R>::BIT << 1);
        &mut self.inner
    }

    /// Hands the lock to the thread that has waited longest.
    pub fn unlock_fair(guard: Self) {
        parking_lot::MutexGuard::unlock_fair(guard.inner);
    }
}

macro_rules! ranked_lock {
    ($name:ident) => {
        #[derive(Debug)]
        pub struct $name<T, R = rank::Leaf>(parking_lot::$name<T>, PhantomData<R>);

        impl<T, R> $name<T, R> {
            pub const fn new(value: T) -> Self {
                $name(parking_lot::$name::new(value), PhantomData)
            }
        }

        impl<T: Default, R> Default for $name<T, R> {
            fn default() -> Self {
                Self::new(T::default())
            }
        }

        impl<T, R> From<T> for $name<T, R> {
            fn from(value: T) -> Self {
                Self::new(value)
            }
        }
    };
}

ranked_lock!(Mutex);
ranked_lock!(FairMutex);
ranked_lock!(RwLock);

impl<T, R: Ranked> Mutex<T, R> {
    #[track_caller]
    pub fn lock(&self) -> MutexGuard<'_, T, R> {
        Guard { _held: Held::in_order(), inner: self.0.lock() }
    }

    /// It does not wait, so it may go against the order.
    #[track_caller]
    pub fn try_lock(&self) -> Option<MutexGuard<'_, T, R>> {
        Some(Guard { inner: self.0.try_lock()?, _held: Held::new() })
    }

    pub fn is_locked(&self) -> bool {
        self.0.is_locked()
    }

    pub fn get_mut(&mut self) -> &mut T {
        self.0.get_mut()
    }
}

/// Threads get it in the order in which they came.
impl<T, R: Ranked> FairMutex<T, R> {
    #[track_caller]
    pub fn lock(&self) -> Guard<parking_lot::FairMutexGuard<'_, T>, R> {
        Guard { _held: Held::in_order(), inner: self.0.lock() }
    }

    pub fn is_locked(&self) -> bool {
        self.0.is_locked()
    }
}

impl<T, R: Ranked> RwLock<T, R> {
    /// A thread that holds it may not read again, since a writer may be waiting in between.
    #[track_caller]
    pub fn read(&self) -> Guard<parking_lot::RwLockReadGuard<'_, T>, R> {
        Guard { _held: Held::in_order(), inner: self.0.read() }
    }

    #[track_caller]
    pub fn write(&self) -> Guard<parking_lot::RwLockWriteGuard<'_, T>, R> {
        Guard { _held: Held::in_order(), inner: self.0.write() }
    }
}

#[derive(Default)]
pub struct Condvar(parking_lot::Condvar);

impl Condvar {
    pub fn notify_one(&self) {
        self.0.notify_one();
    }

    pub fn notify_all(&self) {
        self.0.notify_all();
    }

    #[track_caller]
    pub fn wait<T, R: Ranked>(&self, guard: &mut MutexGuard<T, R>) {
        self.0.wait(guard.for_waiting());
    }

    #[track_caller]
    pub fn wait_until<T, R: Ranked>(&self, guard: &mut MutexGuard<T, R>, deadline: Instant) {
        self.0.wait_until(guard.for_waiting(), deadline);
    }

    #[track_caller]
    pub fn wait_while<T, R: Ranked>(
        &self,
        guard: &mut MutexGuard<T, R>,
        waits: impl FnMut(&mut T) -> bool,
    ) {
        self.0.wait_while(guard.for_waiting(), waits);
    }

    pub fn wait_while_for<T>(
        &self,
        guard: &mut MutexGuard<T>,
        waits: impl FnMut(&mut T) -> bool,
        at_most: Duration,
    ) {
        self.0.wait_while_for(guard.for_waiting(), waits, at_most);
    }

    pub fn wait_while_until<T>(
        &self,
        guard: &mut MutexGuard<T>,
        waits: impl FnMut(&mut T) -> bool,
        deadline: Instant,
    ) {
        self.0.wait_while_until(guard.for_waiting(), waits, deadline);
    }
}

#[cfg(all(test, debug_assertions))]
mod tests {
    use std::panic::{AssertUnwindSafe, catch_unwind};

    use super::*;

    fn is_refused<T>(acquire: impl FnOnce() -> T) -> bool {
        catch_unwind(AssertUnwindSafe(acquire)).is_err()
    }

    #[test]
    fn a_lock_is_waited_for_only_under_earlier_ranks() {
        let (commit, state) =
            (Mutex::<(), rank::Commit>::new(()), RwLock::<(), rank::State>::new(()));
        let [leaf, other_leaf] = [(); 2].map(<Mutex<()>>::new);
        assert!(!is_refused(|| (commit.lock(), state.write(), leaf.lock())));
        assert!(is_refused(|| (state.read(), commit.lock())));
        assert!(is_refused(|| (state.read(), state.read())));
        assert!(is_refused(|| (leaf.lock(), other_leaf.lock())));
        assert!(is_refused(|| (
            commit.try_lock(),
            Mutex::<(), rank::Commit>::new(()).lock().to_owned()
        )));
        assert!(!is_refused(|| (state.read(), commit.try_lock().unwrap())));

        let (mut first, second) = (commit.lock(), leaf.lock());
        assert!(is_refused(|| Condvar::default().wait_until(&mut first, Instant::now())));
        drop(first);
        assert!(is_refused(|| state.read()));
        drop(second);
        assert!(!is_refused(|| commit.lock()));
    }
}
