//! Writing the stream of one snapshot.

use std::ops::Range;

use serde::{Deserialize, Serialize};

use super::copies::Copies;
use super::each_change;
use super::stream::{DATA_BYTES, Header, Message, Writer};
use crate::engine::Engine;
use crate::error::{Error, Result};
use crate::fs::{Change, Difference, Source, Token, View};
use crate::meta::schema::{Ino, Position, SnapshotId};
use crate::store::Encoding;

/// The stream is handed on in pieces of about this size.
const PIECE_BYTES: usize = 256 << 10;
const ZSTD_LEVEL: i32 = 3;

/// How far a stream has come, in bytes of file data before compression.
#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
pub struct Sent {
    pub done_bytes: u64,
    pub total_bytes: u64,
}

/// Takes each piece of a stream.
pub type Sink<'a> = &'a mut dyn FnMut(&[u8], Sent) -> std::io::Result<()>;

/// Sends the snapshot `name`, or what has changed in it `since` another. With `resume`, it leaves out
/// what the receiver that gave that token has.
pub fn send(
    engine: &Engine,
    name: &str,
    since: Option<&str>,
    resume: Option<Token>,
    sink: Sink,
) -> Result<()> {
    let fs = engine.fs();
    let hold = fs.snapshots().hold(name)?;
    let base_hold = since.map(|name| fs.snapshots().hold(name)).transpose()?;
    let (id, base) = (hold.id, base_hold.as_ref().map(|hold| hold.id));
    if base >= Some(id) {
        return Err(Error::Refused(
            "--since takes a snapshot that is older than the one to send".into(),
        ));
    }
    let header = header(engine, id, base, resume)?;
    let (old, new, start) = (base.map(View::of), View::of(id), header.start);
    let (writer, copies) = (Writer::new(), Copies::new(&engine.store));
    let mut sender = Sender { engine, snapshot: id, writer, copies, sent: Sent::default(), sink };
    // A receiver that has to refuse the stream can do so at once.
    sender.write(&Message::Begin(header), &[])?;
    sender.flush()?;

    each_change(engine, Difference::of_inodes(old, new), |change| sender.survey(&change, start))?;
    base.map_or(Ok(()), |base| sender.copies.search_base(base))?;
    each_change(engine, Difference::from(old, new, start), |change| match change {
        Change::Data { range, source: Source::File { ino, .. }, .. } => {
            sender.send_range(ino, range)
        }
        change => sender.write(&Message::Change(change), &[]),
    })?;
    sender.write(&Message::End, &[])?;
    sender.flush()
}

fn header(
    engine: &Engine,
    id: SnapshotId,
    base: Option<SnapshotId>,
    resume: Option<Token>,
) -> Result<Header> {
    let all = engine.fs().snapshots().inventory()?;
    let find = |id| all.iter().find(|it| it.id == id).expect("the snapshot is held");
    let (snapshot, base) =
        (find(id), base.map(find).map(|it| (it.origin.identity, it.name.clone())));
    let pair = Token::pair(snapshot.origin.identity, base.as_ref().map(|it| it.0));
    if resume.is_some_and(|token| token.pair != pair) {
        return Err(Error::Refused(
            "the token is for another stream; name the same snapshots as before, or leave out --resume"
                .into(),
        ));
    }
    let (name, start) = (snapshot.name.clone(), resume.map(|it| it.position).unwrap_or_default());
    Ok(Header { name, taken_at: snapshot.taken_at, origin: snapshot.origin, base, start })
}

struct Sender<'a, 'b> {
    engine: &'a Engine,
    snapshot: SnapshotId,
    writer: Writer,
    copies: Copies<'a>,
    sent: Sent,
    sink: Sink<'b>,
}

impl Sender<'_, '_> {
    /// Counts a change before the stream begins. Those before `start` count as done.
    fn survey(&mut self, change: &Change, start: Position) -> Result<()> {
        let Change::Data { range, source: Source::File { ino, .. }, .. } = change else {
            return Ok(());
        };
        let (end, len) = (change.end(), range.end - range.start);
        let is_partly_done = (end.stage, end.ino) == (start.stage, start.ino);
        self.sent.total_bytes += len;
        self.sent.done_bytes += match end <= start {
            true => len,
            false if is_partly_done => len.saturating_sub(end.offset - start.offset),
            false => 0,
        };
        self.copies.note(*ino, range.clone())
    }

    fn write(&mut self, message: &Message, data: &[u8]) -> Result<()> {
        self.writer.write(message, data);
        if self.writer.buffer.len() >= PIECE_BYTES { self.flush() } else { Ok(()) }
    }

    fn flush(&mut self) -> Result<()> {
        let written = (self.sink)(&self.writer.buffer, self.sent);
        self.writer.buffer.clear();
        written.map_err(|error| Error::Refused(format!("cannot write the stream: {error}")))
    }

    fn send_range(&mut self, node: Ino, mut left: Range<u64>) -> Result<()> {
        while !left.is_empty() {
            let mut seen = left.clone();
            for (range, holding) in self.copies.find(node, &mut seen)? {
                self.send_bytes(node, left.start..range.start)?;
                left.start = range.end;
                self.sent.done_bytes += range.end - range.start;
                let is_in_base = holding.ino.snapshot() != Some(self.snapshot);
                let ino = holding.ino.live().at(is_in_base.then_some(SnapshotId(0)));
                let source = Source::File { ino, offset: holding.offset };
                self.write(
                    &Message::Change(Change::Data { ino: node.live(), range, source }),
                    &[],
                )?;
            }
            self.send_bytes(node, left.start..seen.end)?;
            left.start = seen.end;
        }
        Ok(())
    }

    fn send_bytes(&mut self, node: Ino, mut left: Range<u64>) -> Result<()> {
        while !left.is_empty() {
            let end = left.end.min((left.start + 1).next_multiple_of(DATA_BYTES as u64));
            let len =
                self.send_some(node, left.start..end).map_err(|error| self.explain(node, error))?;
            left.start += len;
            self.sent.done_bytes += len;
        }
        Ok(())
    }

    /// Sends the first bytes of `range` in one frame, and returns how many.
    fn send_some(&mut self, node: Ino, range: Range<u64>) -> Result<u64> {
        let (store, start) = (&self.engine.store, range.start);
        let change = |len| Change::Data {
            ino: node.live(),
            range: start..start + len,
            source: Source::Bytes,
        };
        let (len, is_compressed) = match store
            .view(|state| state.resolver().encoding(node, range))?
        {
            Encoding::Other { len, is_compressed } => (len, is_compressed),
            Encoding::Frame(frame) => match store.reader().read_compressed(node, start, frame)? {
                Some(stored) => {
                    return self
                        .write(&Message::Compressed(change(frame.len)), &stored)
                        .map(|()| frame.len);
                }
                None => (frame.len, true),
            },
        };
        let fs = self.engine.fs();
        let bytes = fs.data().finish_read(fs.data().start_read(node, start, len as usize)?)?;
        // What is left of a frame that was partly overwritten has to be compressed anew.
        let packed = is_compressed.then(|| zstd::bulk::compress(&bytes, ZSTD_LEVEL).ok()).flatten();
        match packed.filter(|packed| packed.len() < bytes.len()) {
            Some(packed) => self.write(&Message::Compressed(change(len)), &packed)?,
            None => self.write(&Message::Change(change(len)), &bytes)?,
        }
        Ok(len)
    }

    /// Names the file that cannot be read.
    fn explain(&self, node: Ino, error: Error) -> Error {
        let (Error::Unreadable | Error::Corrupt) = error else { return error };
        let mut path = Vec::new();
        self.engine.fs().paths().find_all(&[node].into(), |_, found| path = found).ok();
        let path = crate::units::quoted(&String::from_utf8_lossy(&path));
        Error::Refused(format!("cannot read {path}: {error}; `ebbfs scrub` lists all such files"))
    }
}
