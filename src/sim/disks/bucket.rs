//! Buckets in memory, under the real code for buckets.
//!
//! The fault model. A request is atomic, and durable when it returns, so a power cut leaves exactly
//! the requests that were made. A conditional write may be refused because of its own first attempt.
//! A bucket has the ailments of a directory, and a write that fails may have taken effect.

use std::hash::{BuildHasher, BuildHasherDefault, DefaultHasher};
use std::io::{self, ErrorKind};
use std::path::PathBuf;
use std::sync::Arc;

use super::media::{Ailment, File, Medium, Room};
use crate::disk::bucket::{Listing, Objects};
use crate::disk::{FileName, ShardName};
use crate::lock::{Mutex, rank};

pub struct Bucket {
    pub room: Arc<Mutex<Room, rank::SimulatedDisks>>,
    pub path: PathBuf,
}

/// The file that an object is the whole of. Such objects lie among the medium's files, where the
/// faults and the audit of directories find them.
pub fn whole_file(key: &str) -> Option<FileName> {
    let shard = || {
        let (ids, kind) = key.strip_prefix("shards/")?.get(3..)?.split_once('.')?;
        let [segment, id] = [&ids[..16], &ids[17..]].map(|hex| u64::from_str_radix(hex, 16));
        Some(FileName::Shard(ShardName {
            segment: segment.ok()?,
            id: id.ok()?,
            parity: kind == "parity",
        }))
    };
    [FileName::Label, FileName::Owner].into_iter().find(|name| name.path() == key).or_else(shard)
}

fn object<'a>(medium: &'a Medium, key: &str) -> io::Result<&'a [u8]> {
    let found = whole_file(key).map_or(medium.pieces.get(key), |name| medium.files.get(&name));
    found.map(|file| &file.bytes[..]).ok_or(ErrorKind::NotFound.into())
}

fn tag_of(bytes: &[u8]) -> String {
    format!("{:x}", BuildHasherDefault::<DefaultHasher>::new().hash_one(bytes))
}

fn insert(medium: &mut Medium, key: &str, bytes: &[u8]) -> io::Result<()> {
    let mut file = File::default();
    file.tamper(|contents| contents.extend(bytes));
    let failed = || io::Error::from_raw_os_error(libc::EIO);
    let has_failed = medium.ailment == Ailment::FailingSync(0);
    if let Ailment::FailingSync(left) = medium.ailment {
        medium.ailment = left.checked_sub(1).map_or(Ailment::None, Ailment::FailingSync);
    }
    // A request that fails may have taken effect.
    if !has_failed || fastrand::bool() {
        match whole_file(key) {
            Some(name) => medium.files.insert(name, file),
            None => medium.pieces.insert(key.to_owned(), file),
        };
    }
    if has_failed { Err(failed()) } else { Ok(()) }
}

impl Bucket {
    pub fn look<T>(&self, work: impl FnOnce(&mut Medium) -> io::Result<T>) -> io::Result<T> {
        let mut room = self.room.lock();
        let is_up = |medium: &&mut Medium| {
            !matches!(medium.ailment, Ailment::Absent | Ailment::Broken | Ailment::Hanging)
        };
        work(room.media.get_mut(&self.path).filter(is_up).ok_or(ErrorKind::TimedOut)?)
    }

    fn change<T>(&self, work: impl FnOnce(&mut Medium) -> io::Result<T>) -> io::Result<T> {
        if let Room { media, witness: Some(witness), .. } = &mut *self.room.lock() {
            witness(media);
        }
        self.look(|medium| match medium.ailment {
            Ailment::Refusing(errno) => Err(io::Error::from_raw_os_error(errno)),
            _ => work(medium),
        })
    }
}

impl Objects for Bucket {
    fn check_conditions(&self) -> io::Result<()> {
        Ok(())
    }

    fn put(&self, key: &str, bytes: &[u8]) -> io::Result<()> {
        self.change(|medium| insert(medium, key, bytes))
    }

    fn put_if_absent(&self, key: &str, bytes: &[u8]) -> io::Result<()> {
        self.change(|medium| {
            let is_new = object(medium, key).is_err();
            if is_new {
                insert(medium, key, bytes)?;
            }
            if is_new && fastrand::u8(..8) > 0 {
                Ok(())
            } else {
                Err(ErrorKind::AlreadyExists.into())
            }
        })
    }

    fn put_if_unchanged(&self, key: &str, bytes: &[u8], tag: &str) -> io::Result<()> {
        self.change(|medium| match tag_of(object(medium, key)?) == tag {
            true => insert(medium, key, bytes),
            false => Err(ErrorKind::AlreadyExists.into()),
        })
    }

    fn get(&self, key: &str, offset: u64, buffer: &mut [u8]) -> io::Result<usize> {
        self.look(|medium| {
            let mut rest = object(medium, key)?.get(offset as usize..).unwrap_or_default();
            io::Read::read(&mut rest, buffer)
        })
    }

    fn head(&self, key: &str) -> io::Result<(u64, String)> {
        self.look(|medium| object(medium, key).map(|bytes| (bytes.len() as u64, tag_of(bytes))))
    }

    fn list(&self, start: &str, by_folder: bool, _: usize) -> io::Result<Listing> {
        self.look(|medium| {
            let files = medium.files.iter().map(|(name, file)| (name.path(), file));
            let all = files.chain(medium.pieces.iter().map(|(key, file)| (key.clone(), file)));
            let entry = |(mut key, file): (String, &File)| {
                if let Some(slash) = key.strip_prefix(start)?.find('/').filter(|_| by_folder) {
                    key.truncate(start.len() + slash + 1);
                }
                Some((key, file.bytes.len() as u64))
            };
            Ok(all.filter_map(entry).collect())
        })
    }

    fn delete(&self, keys: &[String]) -> io::Result<()> {
        keys.iter().try_for_each(|key| {
            self.change(|medium| {
                medium.deleted_keys.push(key.clone());
                match whole_file(key) {
                    Some(name) => medium.files.remove(&name),
                    None => medium.pieces.remove(key),
                };
                Ok(())
            })
        })
    }
}
