//! What crosses the socket: on each connection, one line of JSON each way, of bounded size. A
//! stream that is sent comes before the reply, in pieces. One that is received follows `Reply::Ready`.
//! Read `versions.rs` before adding a command or a field.

use std::io::{self, BufRead, Read, Write};
use std::path::PathBuf;

use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

use crate::backup::{Sent, Sink};
use crate::crypto::Passphrase;
use crate::report::{
    CheckReport, Event, Inventory, LadderForecast, Location, PathChange, QuotaStatus, ScrubReport,
    SnapshotStatus, Status,
};

pub const MAX_REQUEST_BYTES: u64 = 64 << 10;
pub const MAX_REPLY_BYTES: u64 = 1 << 30;

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Request {
    /// The status, and up to `events` lines of history.
    Status {
        events: usize,
    },
    /// The path lies below the mount point, and need not be UTF-8.
    Locate {
        path: Vec<u8>,
    },
    SetAfr {
        afr: f64,
        disk: Option<DiskName>,
    },
    EstimateRates,
    Pin {
        rung: Option<String>,
    },
    SetPaused {
        paused: bool,
    },
    Wait,
    Scrub,
    Check,
    AddDisk {
        path: PathBuf,
        domain: Option<String>,
        #[serde(default)]
        force: bool,
    },
    ReplaceDisk {
        old: DiskName,
        path: PathBuf,
        domain: Option<String>,
        #[serde(default)]
        force: bool,
    },
    RemoveDisk {
        disk: DiskName,
    },
    ClearDisk {
        disk: DiskName,
    },
    OfflineDisk {
        disk: DiskName,
    },
    OnlineDisk {
        disk: DiskName,
    },
    SetLadder {
        ladder: String,
    },
    ChangeLadder {
        wish: LadderWish,
        dry_run: bool,
    },
    CreateSnapshot {
        name: Option<String>,
    },
    ListSnapshots,
    DeleteSnapshot {
        name: String,
    },
    DiffSnapshots {
        old: String,
        new: Option<String>,
    },
    /// The path starts at the pool's root.
    RollBack {
        name: String,
        path: Vec<u8>,
        save_as: Option<String>,
    },
    MountSnapshot {
        name: String,
        point: PathBuf,
    },
    /// A folder is named by its inode number, since a bind mount can hide its path.
    SetExcluded {
        folder: u64,
        excluded: bool,
    },
    ListExcluded,
    /// A limit that is not given stays as it is.
    SetQuota {
        holder: QuotaHolder,
        bytes: Option<Limit>,
        files: Option<Limit>,
    },
    ListQuotas,
    Send {
        name: String,
        since: Option<String>,
        resume: Option<String>,
    },
    Receive {
        may_rename: bool,
    },
    AbortReceive,
    Inventory,
    BeginReplication {
        target: String,
        arguments: String,
        overdue_s: Option<u64>,
    },
    KeepForReplication {
        target: String,
        names: Vec<String>,
    },
    EndReplication {
        target: String,
        failure: Option<String>,
    },
    ForgetReplication {
        target: String,
    },
    ChangeKey {
        old: Secret,
        new: Secret,
    },
    ListUpgrades,
    Upgrade,
    Unmount,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum LadderWish {
    Rungs(String),
    Tolerance(u8),
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum QuotaHolder {
    Folder(u64),
    User(u32),
    Group(u32),
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Limit {
    Unlimited,
    AtMost(u64),
}

/// Where the stream of a request comes from, or goes.
pub enum Pipe<'a> {
    None,
    From(&'a mut dyn Read),
    To(Sink<'a>),
}

/// A passphrase, which no message shows.
#[derive(Clone, PartialEq, Serialize, Deserialize)]
#[serde(from = "Vec<u8>", into = "Vec<u8>")]
pub struct Secret(pub Passphrase);

impl From<Vec<u8>> for Secret {
    fn from(bytes: Vec<u8>) -> Self {
        Secret(bytes.into())
    }
}

impl From<Secret> for Vec<u8> {
    fn from(secret: Secret) -> Self {
        secret.0.to_vec()
    }
}

impl std::fmt::Debug for Secret {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str("a passphrase")
    }
}

/// One of the pool's disks, as someone named it.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct DiskName {
    /// Absolute.
    pub path: PathBuf,
    /// Set if the name was a number. It counts only if no disk has the path.
    pub id: Option<u32>,
}

#[derive(Debug, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Reply {
    Done {
        warnings: Vec<String>,
    },
    Status(Box<Overview>),
    Located(Vec<Location>),
    Scrubbed(ScrubReport),
    Checked(CheckReport),
    Ladder(LadderForecast),
    /// With its path below the mount point.
    Snapshotted {
        path: String,
    },
    Snapshots(Vec<SnapshotStatus>),
    Differences(Vec<PathChange>),
    /// The snapshot that a rollback or a receive has added.
    Added {
        name: String,
    },
    Excluded(Vec<String>),
    Quotas(Vec<QuotaStatus>),
    Inventory(Inventory),
    /// What the receive held, if there was one.
    Aborted {
        bytes: Option<u64>,
    },
    /// So many bytes of a stream follow, and then another reply.
    Piece {
        len: u32,
        sent: Sent,
    },
    /// The daemon reads a stream now, and then gives another reply.
    Ready,
    /// What an upgrade would give the pool.
    Upgrades(Vec<String>),
    Failed(String),
    /// The daemon is ending and did nothing: ask again.
    Closing,
}

#[derive(Debug, Serialize, Deserialize)]
pub struct Overview {
    pub status: Status,
    pub events: Vec<Event>,
    /// The daemon's process id.
    pub pid: Option<u32>,
}

impl Request {
    pub fn only_reads(&self) -> bool {
        matches!(
            self,
            Request::Status { .. }
                | Request::Locate { .. }
                | Request::Check
                | Request::ChangeLadder { dry_run: true, .. }
                | Request::ListSnapshots
                | Request::DiffSnapshots { .. }
                | Request::MountSnapshot { .. }
                | Request::ListExcluded
                | Request::ListQuotas
                | Request::Send { .. }
                | Request::Inventory
                | Request::ListUpgrades
        )
    }

    /// The request as the log has it, which is without names and passphrases.
    pub fn for_log(&self) -> serde_json::Result<String> {
        match self {
            Request::CreateSnapshot { .. } => serde_json::to_string("create_snapshot"),
            Request::DeleteSnapshot { .. } => serde_json::to_string("delete_snapshot"),
            Request::RollBack { .. } => serde_json::to_string("roll_back"),
            Request::ChangeKey { .. } => serde_json::to_string("change_key"),
            other => serde_json::to_string(other),
        }
    }
}

pub fn send(mut to: impl Write, message: &impl Serialize) -> io::Result<()> {
    let mut line = serde_json::to_vec(message)?;
    line.push(b'\n');
    to.write_all(&line)?;
    to.flush()
}

pub fn receive<T: DeserializeOwned>(from: impl BufRead, max_bytes: u64) -> io::Result<T> {
    let mut line = Vec::new();
    from.take(max_bytes).read_until(b'\n', &mut line)?;
    if line.ends_with(b"\n") {
        serde_json::from_slice(&line).map_err(io::Error::other)
    } else if line.len() as u64 == max_bytes {
        Err(io::Error::other(format!("it is over {max_bytes} bytes")))
    } else {
        Err(io::ErrorKind::UnexpectedEof.into())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn samples() -> Vec<Request> {
        let disk = DiskName { path: "/srv/é\n1".into(), id: Some(1) };
        vec![
            Request::Status { events: 20 },
            Request::Locate { path: vec![b'a', 0xff] },
            Request::SetAfr { afr: 0.005, disk: Some(disk.clone()) },
            Request::Pin { rung: Some("12+3".into()) },
            Request::SetPaused { paused: true },
            Request::ReplaceDisk { old: disk, path: "/srv/d2".into(), domain: None, force: true },
            Request::SetLadder { ladder: "6+3,12+3".into() },
            Request::Wait,
        ]
    }

    fn encode(request: &Request) -> Vec<u8> {
        let mut bytes = Vec::new();
        send(&mut bytes, request).unwrap();
        bytes
    }

    fn decode(bytes: impl Read) -> io::Result<Request> {
        receive(io::BufReader::new(bytes), MAX_REQUEST_BYTES)
    }

    #[test]
    fn requests_survive_the_wire() {
        for request in samples() {
            assert_eq!(decode(&encode(&request)[..]).unwrap(), request);
        }
    }

    #[test]
    fn mutated_requests_decode_or_fail_without_a_panic() {
        let seeds: Vec<Vec<u8>> = samples().iter().map(encode).collect();
        let mut rng = fastrand::Rng::with_seed(5);
        let (mut accepted, mut refused) = (0, 0);
        for _ in 0..100_000 {
            let mut bytes = rng.choice(&seeds).unwrap().clone();
            for _ in 0..rng.usize(1..4) {
                let at = rng.usize(..bytes.len());
                let other = rng.choice(&seeds).unwrap();
                match rng.u8(..4) {
                    0 => bytes[at] = rng.u8(..),
                    1 => _ = bytes.remove(at),
                    2 => bytes.insert(at, *rng.choice(b"9e-+[{\"\\").unwrap()),
                    _ => _ = bytes.splice(at..at, other[rng.usize(..other.len())..].to_vec()),
                }
            }
            match decode(&bytes[..]) {
                Ok(request) => {
                    accepted += 1;
                    // The handler parses these further.
                    match request {
                        Request::Pin { rung: Some(text) } => _ = text.parse::<crate::codes::Rung>(),
                        Request::SetLadder { ladder } => _ = ladder.parse::<crate::codes::Ladder>(),
                        _ => {}
                    }
                }
                Err(_) => refused += 1,
            }
        }
        assert!(accepted > 1000 && refused > 1000, "{accepted} {refused}");
    }

    #[test]
    fn an_endless_or_deeply_nested_request_is_refused() {
        let error = decode(io::repeat(b' ')).unwrap_err();
        assert!(error.to_string().contains("over 65536 bytes"));
        let nested = format!("{{\"status\":{{\"x\":{}\n", "[".repeat(60_000));
        assert!(decode(nested.as_bytes()).is_err());
    }
}
