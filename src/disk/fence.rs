//! The owner file, which lets a mount find out that another has taken its disks where locks do not
//! reach: between hosts, or through some FUSE filesystems.
//!
//! A new mount writes its claim on every disk before it reads the labels and the journal. A running
//! mount reads the claim after each sync and before each deletion. So either the old mount sees the
//! new claim and acknowledges nothing, or the new mount sees all that the old one acknowledged. A
//! bucket saves the read after each sync: there the new mount seals the journal instead.
//!
//! No claim replaces one of a later generation. A bucket makes sure of that however long a request
//! is held up, since it replaces only the claim that was there when the file was opened.
//!
//! ```text
//! 0    u64  generation: one more than the highest that the mount found
//! 8    u64  a random number
//! 16   64   the host's name, padded with zeros
//! 80   u32  CRC32C of all before it
//! ```

use std::io::{self, ErrorKind, IoSlice};

use super::{Disk, FileName};
use crate::encoding::{Fields, crc32c};

const HOST_BYTES: usize = 64;
const CLAIM_BYTES: usize = 16 + HOST_BYTES + 4;
/// An attempt is refused if another mount wrote in between, or an earlier attempt took effect.
const ATTEMPTS: usize = 16;

/// What to do about another mount's claim of the same generation.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum TiePolicy {
    /// The two mounts are starting at once, and each disk belongs to the first that claims it.
    Respect,
    /// This mount has started, so the other never did.
    Replace,
}

#[derive(Clone, Debug, PartialEq)]
pub(super) struct Claim {
    pub generation: u64,
    nonce: u64,
    pub host: String,
}

impl Claim {
    pub fn new(generation: u64) -> Self {
        let host = rustix::system::uname().nodename().to_string_lossy().into_owned();
        let host = host[..host.floor_char_boundary(HOST_BYTES)].to_owned();
        Claim { generation, nonce: fastrand::u64(..), host }
    }

    /// `None` if the file is absent or damaged, which no mount would have caused.
    pub fn read(disk: &dyn Disk) -> Option<Self> {
        let mut bytes = [0; CLAIM_BYTES];
        disk.read(FileName::Owner, 0, &mut bytes).ok()?;
        Claim::decode(&bytes)
    }

    pub fn decode(bytes: &[u8]) -> Option<Self> {
        let mut fields = Fields(bytes);
        let (generation, nonce, host) = (fields.u64()?, fields.u64()?, fields.bytes(HOST_BYTES)?);
        let host = String::from_utf8_lossy(host).trim_end_matches('\0').to_owned();
        (fields.u32()? == crc32c(&bytes[..CLAIM_BYTES - 4])).then_some(Claim {
            generation,
            nonce,
            host,
        })
    }

    /// Whether this claim must leave `found` where it is.
    pub fn yields_to(&self, found: &Claim, ties: TiePolicy) -> bool {
        let is_peer = found.generation == self.generation && found != self;
        found.generation > self.generation || is_peer && ties == TiePolicy::Respect
    }

    pub fn write(&self, disk: &dyn Disk, ties: TiePolicy) -> io::Result<()> {
        let mut bytes = [self.generation, self.nonce].map(u64::to_le_bytes).concat();
        bytes.extend(self.host.as_bytes());
        bytes.resize(CLAIM_BYTES - 4, 0);
        bytes.extend(crc32c(&bytes).to_le_bytes());
        let attempt = || {
            let file = match disk.reopen(FileName::Owner) {
                Err(error) if error.kind() == ErrorKind::NotFound => {
                    disk.create(FileName::Owner)?
                }
                other => other?,
            };
            if Claim::read(disk).is_some_and(|found| self.yields_to(&found, ties)) {
                return Err(io::Error::other("a later mount has claimed it"));
            }
            file.write(0, &[IoSlice::new(&bytes)])?;
            file.sync()
        };
        for _ in 1..ATTEMPTS {
            match attempt() {
                Err(error) if error.kind() == ErrorKind::AlreadyExists => {}
                written => return written,
            }
        }
        attempt()
    }
}
