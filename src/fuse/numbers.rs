//! The numbers by which the kernel and programs know inodes. fuser sends one number as both the
//! node id and `st_ino`, and this is the only place where it meets an [`Ino`].
//!
//! A live inode has its own number. Some programs hold numbers as doubles, which keep the top 53
//! bits, so an inode in a snapshot has these, from the top: a one, its own number, the low 12 bits
//! of the snapshot's id, and the other 11. Only those last are rounded away.

use fuser::INodeNo;

use crate::meta::schema::{Ino, SnapshotId};

const ID_BITS: u32 = 23;
const ROUNDED_BITS: u32 = 11;

pub fn node_of(ino: Ino) -> INodeNo {
    let Some(SnapshotId(id)) = ino.snapshot() else { return INodeNo(ino.0) };
    INodeNo(Ino::SNAPSHOTS.0 | ino.live().0 << ID_BITS | rotate_id(id, ROUNDED_BITS))
}

pub fn ino_of(INodeNo(node): INodeNo) -> Ino {
    let Some(fields) = node.checked_sub(Ino::SNAPSHOTS.0) else { return Ino(node) };
    let id = rotate_id(fields % (1 << ID_BITS), ID_BITS - ROUNDED_BITS);
    Ino(fields >> ID_BITS).at(Some(SnapshotId(id)))
}

fn rotate_id(id: u64, left_bits: u32) -> u64 {
    (id << left_bits | id >> (ID_BITS - left_bits)) % (1 << ID_BITS)
}

#[cfg(test)]
mod tests {
    use std::collections::HashSet;

    use super::*;

    #[test]
    fn numbers_lead_back_to_their_inodes_and_differ_as_doubles() {
        let own_numbers = [1, 2, 3, 1000, 1 << 32, (1 << 40) - 2];
        for first_id in [1, 5000, (1 << 23) - 4097] {
            let snapshots = (first_id..first_id + 4095).map(|id| Some(SnapshotId(id)));
            let inodes =
                snapshots.chain([None]).flat_map(|id| own_numbers.map(|it| Ino(it).at(id)));
            let mut doubles = HashSet::new();
            for ino in inodes.chain([Ino::SNAPSHOTS]) {
                assert_eq!(ino_of(node_of(ino)), ino);
                assert!(doubles.insert((node_of(ino).0 as f64).to_bits()), "{ino:?}");
            }
        }
    }
}
