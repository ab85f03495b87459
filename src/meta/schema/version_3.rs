//! The records of quotas, flags, excluded folders, rollbacks and received snapshots.

use serde::de::{Deserializer, Error, SeqAccess, Visitor};
use serde::{Deserialize, Serialize, Serializer};

use super::{Ino, Key, SnapshotId};

/// What few inodes have. It ends an inode's record, and takes no bytes there if it is all zeros.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Marks {
    pub flags: u8,
    /// The nearest folder above it that has a quota, or 0.
    pub project: Ino,
    /// How many of its names are in that project.
    pub project_links: u32,
    /// How many of its names are in or below excluded folders.
    pub hidden_links: u32,
}

impl Marks {
    /// Snapshots show this folder empty.
    pub const EXCLUDED: u8 = 0x01;
    /// These two have the values that Linux gives them.
    pub const IMMUTABLE: u8 = 0x10;
    pub const APPEND_ONLY: u8 = 0x20;
    pub const CHATTR: u8 = Marks::IMMUTABLE | Marks::APPEND_ONLY;

    /// Whether it has any of `flags`.
    pub fn has(self, flags: u8) -> bool {
        self.flags & flags != 0
    }

    pub fn set(&mut self, flag: u8, is_set: bool) {
        self.flags = if is_set { self.flags | flag } else { self.flags & !flag };
    }
}

impl Serialize for Marks {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        match *self == Marks::default() {
            true => serializer.serialize_unit(),
            false => (self.flags, (self.project, self.project_links, self.hidden_links))
                .serialize(serializer),
        }
    }
}

impl<'de> Deserialize<'de> for Marks {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        struct Fields;

        impl<'de> Visitor<'de> for Fields {
            type Value = Marks;

            fn expecting(&self, f: &mut std::fmt::Formatter) -> std::fmt::Result {
                f.write_str("marks, or nothing")
            }

            fn visit_seq<A: SeqAccess<'de>>(self, mut fields: A) -> Result<Marks, A::Error> {
                // The record may end here. Any other byte is a valid `u8`.
                let Ok(Some(flags)) = fields.next_element::<u8>() else {
                    return Ok(Marks::default());
                };
                let (project, project_links, hidden_links) =
                    fields.next_element()?.ok_or_else(|| Error::invalid_length(1, &self))?;
                Ok(Marks { flags, project, project_links, hidden_links })
            }
        }

        deserializer.deserialize_tuple(2, Fields)
    }
}

/// Some inode has had marks.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct HadMarks {
    pub had_exclusions: bool,
    pub had_flags: bool,
}

/// What a directory gives to the inodes that it has entries for.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Heritage {
    pub hides: bool,
    pub project: Ino,
}

/// The entries of a directory are being given a new heritage. Those before `position` have it.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub struct Marking {
    pub old: Heritage,
    pub new: Heritage,
    pub position: u64,
}

/// Lists a folder whose marks say that it is excluded.
#[derive(Debug, Serialize, Deserialize)]
pub struct Excluded;

/// A snapshot was received from another pool.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub struct Origin {
    /// What every pool that has the snapshot knows it by.
    pub identity: u128,
    /// A schedule took it, so a retention setting may delete it.
    pub is_scheduled: bool,
}

/// The files are being changed as a whole. Until that ends, they are shown as `before` has them.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Transaction {
    pub before: SnapshotId,
    /// Without this, the changes are undone if their command ends early.
    pub receiving: Option<Receiving>,
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub struct Receiving {
    pub identity: u128,
    /// The identity of the snapshot that the stream builds on.
    pub base: Option<u128>,
    /// All changes before this have been made.
    pub position: Position,
    /// The file data that has been written.
    pub bytes: u64,
}

/// A place in the order in which the changes between two trees are listed.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Position {
    pub stage: u8,
    pub ino: Ino,
    pub offset: u64,
}

/// What can have a quota.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum Account {
    Pool,
    Folder(Ino),
    User(u32),
    Group(u32),
}

impl Key for Account {
    fn write(&self, out: &mut Vec<u8>) {
        let key: (u64, u64) = match *self {
            Account::Pool => (0, 0),
            Account::Folder(ino) => (1, ino.0),
            Account::User(id) => (2, id.into()),
            Account::Group(id) => (3, id.into()),
        };
        key.write(out);
    }

    fn read(bytes: &mut &[u8]) -> Option<Self> {
        match <(u64, u64)>::read(bytes)? {
            (0, 0) => Some(Account::Pool),
            (1, ino) => Some(Account::Folder(Ino(ino))),
            (2, id) => id.try_into().ok().map(Account::User),
            (3, id) => id.try_into().ok().map(Account::Group),
            _ => None,
        }
    }

    fn limits() -> (Self, Self) {
        (Account::Pool, Account::Group(u32::MAX))
    }
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Quota {
    pub bytes: Option<u64>,
    pub files: Option<u64>,
}

/// What the inodes of an account add up to. For a folder, those are the ones whose project it is.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Used {
    pub bytes: u64,
    pub files: u64,
}

/// The inodes before `next` are counted for the pool, their users and their groups.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub struct Tally {
    pub next: Ino,
}

impl Tally {
    pub const COMPLETE: Tally = Tally { next: Ino(u64::MAX) };
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::encoding::{decode, encode};
    use crate::meta::schema::Inode;

    #[test]
    fn an_inode_without_marks_has_the_bytes_of_format_1_and_marks_only_add_to_its_end() {
        let plain = Inode::default();
        assert_eq!(encode(&plain), [0; 18]);
        let marks =
            Marks { flags: Marks::CHATTR, project: Ino(7), project_links: 1, hidden_links: 2 };
        let marked = Inode { marks, ..Inode::default() };
        let bytes = encode(&marked);
        assert_eq!(bytes[18..], [0x30, 7, 1, 2]);
        assert_eq!([decode(&bytes[..18]), decode(&bytes)], [Some(plain), Some(marked)]);
        assert_eq!([decode::<Inode>(&bytes[..19]), decode(&bytes[..20])], [None, None]);
    }
}
