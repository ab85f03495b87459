//! The chain of commits of an authenticated pool.
//!
//! A batch's seal shows that the pool once wrote it, and not that it belongs to the history around
//! it. So each commit holds a `Link` that names the commit before it. The index has the link of its
//! last commit. A checkpoint is written while commits go on, and ends with the link of the last one
//! that it may reflect, which the journals then have to reach.
//!
//! A link is also the sealed proof that the pool's labels are authenticated.

use super::schema::{Link, LinkId};
use super::{Changes, Tables};
use crate::crypto;
use crate::encoding::decode;

pub(super) fn link_in(changes: &Changes) -> Option<Link> {
    decode(changes.get(&Tables::key::<Link>(&()))?.as_ref()?)
}

/// Gives `changes` a new link, in place of one that they have from an earlier attempt.
pub(super) fn add_link(changes: &mut Changes, number: u64, previous: Option<LinkId>) -> LinkId {
    let link = Link { number, id: crypto::random(), previous };
    changes.extend([Tables::change(&(), Some(&link))]);
    link.id
}

/// Follows the commits of a replay.
pub(super) struct Chain {
    /// The commit that the next one has to name. It is not known at first if the checkpoint
    /// reflects later commits than the one before the replay.
    last: Option<LinkId>,
    /// The commits before this one are reflected in what the replay started from.
    reflected_to: u64,
    /// The commits before this one have been followed.
    reached: u64,
}

impl Chain {
    /// `indexed` is the link in an index to which `next_commit` is to be applied next.
    pub fn new(indexed: Option<Link>, next_commit: u64) -> Self {
        let reflected_to = indexed.map_or(0, |link| link.number + 1);
        let last = indexed.filter(|_| reflected_to == next_commit).map(|link| link.id);
        Chain { last, reflected_to, reached: next_commit }
    }

    /// Whether `changes` continue the chain. Commits from before a pool's upgrade have no link.
    pub fn follow(&mut self, changes: &Changes) -> bool {
        let link = link_in(changes);
        if self.last.is_some() && link.and_then(|link| link.previous) != self.last {
            return false;
        }
        (self.last, self.reached) = (link.map(|link| link.id), self.reached + 1);
        true
    }

    pub fn has_links(&self) -> bool {
        self.last.is_some() || self.reflected_to > 0
    }

    /// Whether the index holds parts of commits that the replay has not come to.
    pub fn falls_short(&self) -> bool {
        self.reached < self.reflected_to
    }
}
