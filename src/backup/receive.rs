//! Making a snapshot from a stream, which is not trusted.
//!
//! The files get the sender's inode numbers, so the two pools need no table to relate theirs. That is
//! why a pool takes a stream only while its files are those of a snapshot that it has in common with the
//! sender, or of one that it has received.

use std::io::Read;
use std::time::{Duration, Instant};

use super::Work;
use super::stream::{DATA_BYTES, Header, Message, Reader};
use crate::engine::Engine;
use crate::error::{Error, Result};
use crate::fs::{
    Change, Difference, Fs, Hold, Listed, ROOT, Source, Token, Transaction, View,
    check_snapshot_name,
};
use crate::meta::schema::{Position, Receiving, SnapshotId};
use crate::units::{format_size, quoted};

/// A pool that is not mounted has no thread that commits.
const COMMIT_INTERVAL: Duration = Duration::from_secs(10);
/// The end of the year 9999, after which no time can be printed.
const LAST_SECOND: i64 = 253_402_300_800;

/// Returns the name of the new snapshot. If that is taken, `may_rename` lets it have another.
pub fn receive(engine: &Engine, input: impl Read, may_rename: bool) -> Result<String> {
    let fs = engine.fs();
    let mut reader = Reader::new(input)?;
    let (Message::Begin(header), _) = reader.read()? else {
        return Err(Error::Refused("the stream is not valid: it lacks its header".into()));
    };
    if header.taken_at.nanos >= 1_000_000_000
        || !(0..LAST_SECOND).contains(&header.taken_at.seconds)
    {
        return Err(Error::Refused(
            "the stream is not valid: its snapshot has no possible time".into(),
        ));
    }
    engine.store.check_takes_version_3("it can receive")?;
    let known = fs.snapshots().inventory()?;
    choose_name(&header, &known, may_rename)?;
    let base = hold_base(&fs, &header, &known)?;
    let base_id = base.as_ref().map(|hold| hold.id);
    let (work, position) = start(engine, &fs, &header, base_id)?;

    let mut receiver = Receiver { work, base: base_id, skipped_to: position, plain: Vec::new() };
    let result = receiver.take_all(reader).and_then(|()| receiver.commit(&header, may_rename));
    let result = result.map_err(|error| receiver.stop(error));
    receiver.work.end(result)
}

/// Drops what an interrupted receive has left. Returns its size, or `None` if there is none.
pub fn abort(engine: &Engine) -> Result<Option<u64>> {
    let fs = engine.fs();
    let Some((transaction, receiving)) = Transaction::resume(&fs, |_| true)? else {
        return Ok(None);
    };
    transaction.set_receiving(None)?;
    drop(transaction);
    fs.intents.finish_owed()?;
    engine.sync().map(|()| Some(receiving.bytes))
}

fn choose_name(header: &Header, known: &[Listed], may_rename: bool) -> Result<String> {
    check_snapshot_name(&header.name)?;
    if let Some(same) = known.iter().find(|it| it.origin.identity == header.origin.identity) {
        return Err(Error::Refused(format!(
            "the pool has this snapshot already, as {}",
            quoted(&same.name)
        )));
    }
    let is_free = |name: &String| known.iter().all(|it| it.name != *name);
    if !may_rename && !is_free(&header.name) {
        return Err(Error::Refused(format!(
            "the pool has another snapshot named {}; delete that, or add --rename",
            quoted(&header.name)
        )));
    }
    let stem = &header.name[..header.name.floor_char_boundary(240)];
    let others = (2..).map(|number| format!("{stem}-{number}"));
    Ok([header.name.clone()].into_iter().chain(others).find(is_free).expect("few are taken"))
}

fn hold_base(fs: &Fs, header: &Header, known: &[Listed]) -> Result<Option<Hold>> {
    let Some((identity, name)) = &header.base else { return Ok(None) };
    let base = known.iter().find(|it| it.origin.identity == *identity).ok_or_else(|| {
        Error::Refused(format!(
            "the stream builds on the snapshot {}, which this pool lacks; send that one first, or give \
             --since one that both pools have",
            quoted(name)
        ))
    })?;
    fs.snapshots().hold(&base.name).map(Some)
}

/// Takes up the transaction of this stream, or begins one. Returns how far it has come.
fn start<'a>(
    engine: &'a Engine,
    fs: &'a Fs,
    header: &Header,
    base: Option<SnapshotId>,
) -> Result<(Work<'a>, Position)> {
    let (identity, base_identity) = (header.origin.identity, header.base.as_ref().map(|it| it.0));
    let fits = |it: &Receiving| {
        (it.identity, it.base) == (identity, base_identity) && header.start <= it.position
    };
    if let Some((transaction, receiving)) = Transaction::resume(fs, fits)? {
        return Ok((Work { engine, transaction }, receiving.position));
    }
    if header.start != Position::default() {
        return Err(Error::Refused(
            "the stream resumes from a place that this pool has not come to; send it without --resume"
                .into(),
        ));
    }
    // The first check spares a pool that refuses the stream any change. The second cannot be overtaken.
    check_unchanged(engine, View::NEXT_SNAPSHOT, base)?;
    let work = Work { engine, transaction: engine.with_room(|_| Transaction::begin(fs))? };
    let prepare = || {
        check_unchanged(engine, View::of(work.transaction.before()), base)?;
        if let Some(base) = base {
            work.make_all(Difference::new(Some(View::LIVE), View::of(base)), |_| {})?;
        }
        let receiving =
            Receiving { identity, base: base_identity, position: header.start, bytes: 0 };
        work.transaction.set_receiving(Some(receiving))
    };
    match prepare() {
        Ok(()) => Ok((work, header.start)),
        Err(error) => work.end(Err(error)),
    }
}

/// Fails unless all that the pool has in `present` is empty, or is in a snapshot that it shares.
fn check_unchanged(engine: &Engine, present: View, base: Option<SnapshotId>) -> Result<()> {
    let (store, fs) = (&engine.store, engine.fs());
    if !store.view(|state| state.files().excluded_folders(1))?.is_empty() {
        return Err(Error::Refused(
            "a pool that has excluded folders cannot receive; include them, or use another pool"
                .into(),
        ));
    }
    let Some(base) = base else {
        return match store.view(|state| state.files().is_empty(present.node(ROOT)))? {
            true => Ok(()),
            false => Err(Error::Refused(
                "the pool has files, and a full stream would replace them; receive it into an empty \
                 pool, or send with --since a snapshot that both pools have"
                    .into(),
            )),
        };
    };
    let known = fs.snapshots().inventory()?;
    let shared = Vec::from_iter(known.iter().filter(|it| it.is_received || it.id == base));
    let latest = shared.last().expect("the base is held");
    for id in [base, latest.id] {
        let mut difference = Difference::new(Some(View::of(id)), present);
        let mut next = || store.view(|state| difference.next(state)).transpose();
        match std::iter::from_fn(&mut next).find(|it| !it.as_ref().is_ok_and(Vec::is_empty)) {
            None => return Ok(()),
            Some(changes) => drop(changes?),
        }
    }
    Err(Error::Refused(format!(
        "the files of this pool have changed since its snapshot {0}, and nothing was received; `ebbfs \
         snapshot diff POOL {0}` lists the changes, and `ebbfs snapshot rollback POOL {0}` sets them aside",
        quoted(&latest.name)
    )))
}

struct Receiver<'a> {
    work: Work<'a>,
    base: Option<SnapshotId>,
    /// An earlier receive has made the changes up to here.
    skipped_to: Position,
    /// Data that has been decompressed.
    plain: Vec<u8>,
}

impl Receiver<'_> {
    fn take_all(&mut self, mut reader: Reader<impl Read>) -> Result<()> {
        let (mut last, mut committed_at) = (Position::default(), Instant::now());
        loop {
            let (change, is_compressed, data) = match reader.read()? {
                (Message::Change(change), data) => (change, false, data),
                (Message::Compressed(change), data) => (change, true, data),
                (Message::End, _) => return reader.finish(),
                (Message::Begin(_), _) => return Err(Error::Impossible("it has two headers")),
            };
            change.check()?;
            if change.end() < std::mem::replace(&mut last, change.end()) {
                return Err(Error::Impossible("its changes are out of order"));
            }
            if change.end() > self.skipped_to {
                self.take(change, is_compressed, data)?;
            }
            if committed_at.elapsed() > COMMIT_INTERVAL {
                committed_at = Instant::now();
                self.work.engine.sync()?;
            }
        }
    }

    fn take(&mut self, mut change: Change, is_compressed: bool, data: &[u8]) -> Result<()> {
        let mut len = 0;
        match &mut change {
            Change::Data { range, source: Source::Bytes, .. } => len = range.end - range.start,
            Change::Data { source: Source::File { ino, .. }, .. } if !ino.is_live() => {
                let base = self.base.filter(|_| ino.snapshot() == Some(SnapshotId(0)));
                *ino = ino.live().at(Some(base.ok_or(Error::Impossible("a copy has no source"))?));
            }
            Change::Inode { ino, is_new: true, attributes } => {
                self.work.transaction.check_number_is_free(*ino, attributes.btime)?;
            }
            Change::Xattr { value: Some(value), .. } => {
                let most_bytes = self.work.engine.store.peek(|state| state.most_value_bytes());
                if value.len() > most_bytes {
                    let most = format_size(most_bytes as u64);
                    return Err(Error::Refused(format!(
                        "a file has an attribute of over {most}, which needs larger disks than this pool's"
                    )));
                }
            }
            _ => {}
        }
        let mut data = data;
        if is_compressed {
            // zstd writes into this buffer and allocates no other, whatever its input claims.
            self.plain.resize(DATA_BYTES, 0);
            let written = zstd::bulk::decompress_to_buffer(data, &mut self.plain[..]);
            data = &self.plain
                [..written.map_err(|_| Error::Impossible("its data does not decompress"))?];
        }
        if data.len() as u64 != len {
            return Err(Error::Impossible("data has the wrong length"));
        }
        self.work.make(change, data)
    }

    fn commit(&self, header: &Header, may_rename: bool) -> Result<String> {
        // No snapshot is taken during a transaction, so the name stays free.
        let name =
            choose_name(header, &self.work.engine.fs().snapshots().inventory()?, may_rename)?;
        self.work.commit(|state| {
            let id = state.add_snapshot(name.as_bytes(), header.taken_at, false)?;
            state.files_mut().snapshots_mut().set_origin(id, header.origin);
            Ok(())
        })?;
        Ok(name)
    }

    /// Keeps what has arrived, unless the stream is at fault. Returns the error to report.
    fn stop(&self, error: Error) -> Error {
        let receiving = self.work.engine.fs().snapshots().receiving();
        let Some((receiving, _)) = receiving else { return error };
        if let Error::Impossible(_) = error {
            self.work.transaction.set_receiving(None).ok();
            return Error::Refused(format!(
                "the stream is not valid: {error}; no file was changed"
            ));
        }
        if receiving.position == Position::default() {
            self.work.transaction.set_receiving(None).ok();
            return Error::Refused(format!("{error}; no file was changed"));
        }
        Error::Refused(format!(
            "{error}; no file was changed, and the {} that arrived are kept; send again with --resume {}, \
             or drop them with `ebbfs receive --abort`",
            format_size(receiving.bytes),
            Token::of(&receiving)
        ))
    }
}
