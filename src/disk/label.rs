//! The label: which pool a disk belongs to, and where that pool's metadata is.
//!
//! The file holds two slots of 8 KiB. An update goes to the older one, so a torn write leaves the
//! other whole, and it needs neither free space nor a new name. This envelope is the same in every
//! format version:
//!
//! ```text
//! 0      "ebbfs\0lb"
//! 8      u32   format version
//! 12     u32   n
//! 16     n     the encoded `Label`, from version 2 on the wrapped key, and from 3 on the tag
//! 16+n   u32   CRC32C of all before it
//! ```

use std::fmt;
use std::io::{self, IoSlice};

use serde::{Deserialize, Serialize};

use super::{Disk, DiskId, FileName};
use crate::crypto::{Key, LabelTag, WrappedKey};
use crate::encoding::{Fields, crc32c, decode, encode};

/// The latest format that this release can read, and the latest that it can write. It is a
/// limit to check against. A pool is only ever given the versions that its features need.
pub const LATEST: Versions = Versions::to_read(3);
const MAGIC: &[u8; 8] = b"ebbfs\0lb";
const SLOT_BYTES: usize = 8192;
const MOUNTS_KEPT: usize = 64;

/// The least versions of the format that a program must know to read a pool, and to write it. They
/// rise only when the pool first uses a feature that needs them.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub struct Versions {
    /// It is stored in the label's envelope, which every release can open.
    #[serde(skip)]
    pub reader: u32,
    pub writer: u32,
}

impl Default for Versions {
    fn default() -> Self {
        Versions::to_read(1)
    }
}

impl Versions {
    /// For a feature that earlier versions would misread.
    pub const fn to_read(version: u32) -> Versions {
        Versions { reader: version, writer: version }
    }

    /// For a feature that earlier versions can read past, and would break by writing.
    pub const fn to_write(version: u32) -> Versions {
        Versions { reader: 1, writer: version }
    }

    /// Whether an encrypted pool of these versions is authenticated. That is no option which a label
    /// could drop, and whatever takes a pool to version 3 brings it along.
    pub fn has_authentication(self) -> bool {
        self.reader >= 3
    }

    pub fn max(self, other: Versions) -> Versions {
        Versions { reader: self.reader.max(other.reader), writer: self.writer.max(other.writer) }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct PoolId(pub u128);

impl fmt::Display for PoolId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:032x}", self.0)
    }
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Label {
    pub pool: PoolId,
    pub disk: DiskId,
    pub domain: Option<String>,
    /// Rises whenever `log` changes. The highest on any disk is the pool's state.
    pub epoch: u64,
    pub log: LogMap,
}

/// The files that hold the metadata: a checkpoint, and the journals that follow it.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct LogMap {
    /// Drawn anew by each mount, which ties an index to the history that it reflects.
    pub session: u64,
    pub checkpoint: Option<LogFile>,
    pub journals: Vec<LogFile>,
    /// After a clean stop, the number that the next commit will have.
    pub closed_at: Option<u64>,
    /// The first epoch and the session of each of the latest mounts, oldest first.
    pub mounts: Vec<(u64, u64)>,
    pub least: Versions,
    /// Present if the pool is encrypted. It is stored after the rest, from version 2 on.
    #[serde(skip)]
    pub key: Option<WrappedKey>,
    /// Present if the pool is authenticated. It is stored after the key, from version 3 on.
    #[serde(skip)]
    pub tag: Option<LabelTag>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct LogFile {
    pub id: u64,
    /// A journal's first commit; for a checkpoint, the first commit to replay over it.
    pub first_commit: u64,
    /// The disks that hold a copy.
    pub disks: Vec<DiskId>,
}

impl LogMap {
    pub fn files(&self) -> impl Iterator<Item = &LogFile> {
        self.checkpoint.iter().chain(&self.journals)
    }

    /// Whether the pool's labels have tags, and its commits links.
    pub fn is_authenticated(&self) -> bool {
        self.key.is_some() && self.least.has_authentication()
    }

    /// All that a label says of the pool. It leaves out which disk the label is on, which only
    /// tells where to look for files, so every disk gets the same tag.
    fn tagged_bytes(&self, pool: PoolId, epoch: u64) -> Vec<u8> {
        encode(&(self.least.reader, pool, epoch, self, &self.key))
    }

    /// Sets the tag for the labels of `epoch`, if they need one.
    pub fn sign(&mut self, pool: PoolId, epoch: u64, key: Option<&Key>) {
        let key = key.filter(|_| self.is_authenticated());
        self.tag = key.map(|key| key.label_tag(&self.tagged_bytes(pool, epoch)));
    }

    /// Notes that `session` writes `epoch`.
    pub fn note_mount(&mut self, epoch: u64, session: u64) {
        if self.mounts.last().is_none_or(|(_, last)| *last != session) {
            self.mounts.push((epoch, session));
            self.mounts.drain(..self.mounts.len().saturating_sub(MOUNTS_KEPT));
        }
    }

    fn session_at(&self, epoch: u64) -> Option<u64> {
        self.mounts.iter().rfind(|(first, _)| *first <= epoch).map(|(_, session)| *session)
    }

    /// Whether `other` has a history that this map, of `epoch`, does not continue. Its last epoch
    /// does not count: a crash can leave one on a single disk, with nothing acknowledged under it.
    pub fn has_parted_from(&self, epoch: u64, other: &Label) -> bool {
        let settled = other.epoch.saturating_sub(1);
        let sessions = self.session_at(settled).zip(other.log.session_at(settled));
        settled > epoch || sessions.is_some_and(|(ours, theirs)| ours != theirs)
    }
}

#[derive(Debug, thiserror::Error)]
pub enum LabelError {
    #[error("its label is damaged")]
    Damaged,
    #[error(
        "it has format version {0}, and this ebbfs knows only those up to {latest}; use a newer ebbfs",
        latest = LATEST.reader
    )]
    UnknownVersion(u32),
    #[error(transparent)]
    Io(#[from] io::Error),
}

impl Label {
    pub fn is_signed_with(&self, key: &Key) -> bool {
        let bytes = self.log.tagged_bytes(self.pool, self.epoch);
        self.log.tag.is_some_and(|tag| key.is_label_tag(&bytes, &tag))
    }

    pub fn to_slot(&self) -> io::Result<Vec<u8>> {
        let version = self.log.least.reader;
        let body = match version {
            1 => encode(self),
            2 => encode(&(self, &self.log.key)),
            _ => encode(&(self, &self.log.key, &self.log.tag)),
        };
        let mut slot = MAGIC.to_vec();
        slot.extend(version.to_le_bytes());
        slot.extend((body.len() as u32).to_le_bytes());
        slot.extend(body);
        slot.extend(crc32c(&slot).to_le_bytes());
        if slot.len() > SLOT_BYTES {
            return Err(io::Error::other("the label outgrew its slot"));
        }
        slot.resize(SLOT_BYTES, 0);
        Ok(slot)
    }

    pub fn from_slot(slot: &[u8]) -> Result<Self, LabelError> {
        let open_envelope = || {
            let mut fields = Fields(slot);
            let (magic, version, len) = (fields.bytes(8)?, fields.u32()?, fields.u32()? as usize);
            let (body, checksum) = (fields.bytes(len)?, fields.u32()?);
            (magic == MAGIC && checksum == crc32c(&slot[..16 + len])).then_some((version, body))
        };
        let (version, body) = open_envelope().ok_or(LabelError::Damaged)?;
        let decoded: Option<(Label, _, _)> = match version {
            1 => decode(body).map(|label| (label, None, None)),
            2 => decode(body).map(|(label, key)| (label, key, None)),
            3 => decode(body),
            _ => return Err(LabelError::UnknownVersion(version)),
        };
        let (mut label, key, tag) = decoded.ok_or(LabelError::Damaged)?;
        (label.log.least.reader, label.log.key, label.log.tag) = (version, key, tag);
        Ok(label)
    }

    pub fn read(disk: &dyn Disk) -> Result<Self, LabelError> {
        use LabelError::UnknownVersion;
        match read_slots(disk) {
            [Err(UnknownVersion(version)), _] | [_, Err(UnknownVersion(version))] => {
                Err(UnknownVersion(version))
            }
            [Ok(a), Ok(b)] => Ok(if a.epoch >= b.epoch { a } else { b }),
            [a, b] => b.or(a),
        }
    }

    /// Replaces the older slot, and the other too if that one is not valid. If the other holds a key
    /// that is wrapped under an earlier passphrase, it is replaced once the first is durable.
    pub fn write(&self, disk: &dyn Disk) -> io::Result<()> {
        if !disk.capabilities().appends {
            // An object is replaced whole or not at all, so it needs no second slot.
            let file = disk.create(FileName::Label)?;
            return file.write(0, &[IoSlice::new(&self.to_slot()?)]).and_then(|()| file.sync());
        }
        let slots = read_slots(disk).map(Result::ok);
        let epochs = slots.each_ref().map(|slot| slot.as_ref().map(|label| label.epoch));
        let older = usize::from(epochs[1] < epochs[0]);
        let (bytes, file) = (self.to_slot()?, disk.reopen(FileName::Label)?);
        let write = |slot: usize| file.write((slot * SLOT_BYTES) as u64, &[IoSlice::new(&bytes)]);
        (0..2).filter(|slot| *slot == older || epochs[*slot].is_none()).try_for_each(write)?;
        file.sync()?;
        match &slots[1 - older] {
            Some(other) if other.log.key != self.log.key => {
                write(1 - older).and_then(|()| file.sync())
            }
            _ => Ok(()),
        }
    }
}

fn read_slots(disk: &dyn Disk) -> [Result<Label, LabelError>; 2] {
    [0, SLOT_BYTES as u64].map(|offset| {
        let mut slot = [0; SLOT_BYTES];
        match disk.read(FileName::Label, offset, &mut slot) {
            Err(error) if error.kind() == io::ErrorKind::UnexpectedEof => Err(LabelError::Damaged),
            Err(error) => Err(error.into()),
            Ok(()) => Label::from_slot(&slot),
        }
    })
}
