//! Which records need which version of the format.
//!
//! The commit that first puts such a record raises the versions in the labels, and they never fall.
//! Deleting a record raises nothing, so a pool that uses no new feature stays open to old releases.

use super::*;
use crate::disk::is_bucket;
use crate::disk::label::Versions;
use crate::encoding::decode;
use crate::meta::{Bytes, Changes};

/// The tags that an earlier release must not overlook. It keeps the tags that it does not know, and
/// never updates them. So a record needs `to_read` if files would be misread without it, and
/// `to_write` if writing would only make it wrong. Other records need no line.
const NEEDS: &[(u8, Versions)] = &[
    (Reference::TAG, Versions::to_read(2)),
    (Acl::TAG, Versions::to_read(2)),
    // Every pool that has had a snapshot has this record.
    (SnapshotTotals::TAG, Versions::to_write(2)),
    (Link::TAG, Versions::to_read(3)),
    (FirstRungChanged::TAG, Versions::to_read(3)),
    (HadAlternatives::TAG, Versions::to_read(3)),
    (HadMarks::TAG, Versions::to_read(3)),
    (Transaction::TAG, Versions::to_read(3)),
    (Quota::TAG, Versions::to_write(3)),
];

/// The versions that a pool needs once it has `changes`, if it needed `before` until then.
pub fn versions_after(before: Versions, changes: &Changes) -> Versions {
    let values = |tag: u8| {
        let later = changes.range(Bytes::from(&[tag])..);
        later
            .take_while(move |(key, _)| key.starts_with(&[tag]))
            .filter_map(|(_, value)| value.as_ref())
    };
    let mut least = before;
    for &(tag, needed) in NEEDS {
        if least.max(needed) != least && values(tag).next().is_some() {
            least = least.max(needed);
        }
    }
    // Version 1 would take buckets for lost disks, and would go on without them.
    let mut rosters = values(Roster::TAG).filter_map(|value| decode::<Roster>(value));
    if rosters.any(|roster| roster.members.values().any(|member| is_bucket(member.path()))) {
        least = least.max(Versions::to_read(2));
    }
    least
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::disk::label::LATEST;

    #[test]
    fn putting_a_record_raises_the_versions_and_deleting_one_does_not() {
        let first = Versions::default();
        for &(tag, needed) in NEEDS {
            let deletion = (Bytes::from(&[tag, 1]), None);
            let put = (Bytes::from(&[tag, 2]), Some(Bytes::default()));
            assert_eq!(versions_after(first, &[deletion.clone()].into()), first);
            let changes = [deletion, put].into();
            assert_eq!(versions_after(first, &changes), needed);
            assert_eq!(versions_after(LATEST, &changes), LATEST);
        }
    }
}
