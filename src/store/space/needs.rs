//! The room that the metadata needs on the disks of the journal and of the checkpoint.

/// Every disk holds this much for its label, which a copy-on-write filesystem needs room to rewrite.
const LABEL_BALLAST_BYTES: u64 = 32 << 10;
/// About what the records of stripes and of large files come to for each shard.
const RECORD_BYTES_PER_SHARD: u64 = 32;

/// The room that the metadata needs on each of its disks.
pub struct MetadataNeeds {
    /// For the commit under way and the next, with the file data in them, or for one commit that
    /// the largest update has taken past its limit. It is held as ballast.
    pub commit_bytes: u64,
    /// For the next checkpoint. It is held as ballast.
    pub checkpoint_bytes: u64,
    /// For the checkpoint that is there while the next is written.
    pub last_checkpoint_bytes: u64,
    /// For journals at twice their limit, when commits start to wait for a checkpoint.
    pub journal_bytes: u64,
}

/// The kinds of file that a disk holds, or is wanted for.
#[derive(Clone, Copy)]
pub struct MetadataRoles {
    pub journal: bool,
    pub checkpoint: bool,
}

impl MetadataRoles {
    /// About how much more the metadata takes on such a disk once the pool has `shards` more shards.
    pub fn growth_bytes(self, shards: u64) -> u64 {
        let copies = 2 * u64::from(self.checkpoint) + u64::from(self.journal);
        shards.saturating_mul(copies * RECORD_BYTES_PER_SHARD)
    }
}

impl MetadataNeeds {
    /// The ballast without which a commit or the next checkpoint might not fit.
    pub fn least_ballast_bytes(&self, roles: MetadataRoles) -> u64 {
        match roles {
            MetadataRoles { checkpoint: true, .. } => self.commit_bytes + self.checkpoint_bytes,
            MetadataRoles { journal: true, .. } => self.commit_bytes,
            _ => LABEL_BALLAST_BYTES,
        }
    }

    /// The ballast to hold, given what is wanted now. It moves in steps and ahead of the need, so
    /// that no call has to wait for it.
    pub fn ballast_bytes(&self, roles: MetadataRoles, present_bytes: u64) -> u64 {
        let least = self.least_ballast_bytes(roles);
        let growing = if roles.checkpoint { self.checkpoint_bytes } else { 0 };
        let is_near = (least + growing / 32..=least + growing / 6).contains(&present_bytes);
        if is_near { present_bytes } else { least + growing / 10 }
    }

    /// The most that the metadata's files take on a disk, beside its ballast.
    pub fn file_bytes(&self, roles: MetadataRoles) -> u64 {
        u64::from(roles.journal) * self.journal_bytes
            + u64::from(roles.checkpoint) * self.last_checkpoint_bytes
    }

    /// The most that the metadata takes on a disk, with its ballast as far ahead as it gets.
    pub fn peak_bytes(&self, roles: MetadataRoles) -> u64 {
        let ahead_bytes = if roles.checkpoint { self.checkpoint_bytes / 6 } else { 0 };
        self.least_ballast_bytes(roles) + ahead_bytes + self.file_bytes(roles)
    }
}
