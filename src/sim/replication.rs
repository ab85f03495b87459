//! A received snapshot equals its source, whatever befalls the stream or the pool at either end.

use std::collections::BTreeMap;
use std::sync::Arc;

use fastrand::Rng;

use super::disks::{Disks, Media};
use super::history::{FOLDER_SEEDS, Features, History};
use super::listing::{Listing, first_difference, list};
use super::rig::{Outcome, ROOMY_BYTES, Rig, require};
use super::{audit, faults, mutate, seeds};
use crate::backup;
use crate::backup::stream::{Message, Reader, Writer};
use crate::encoding::{decode, encode};
use crate::engine::Engine;
use crate::fs::{Change, FileOffset, ROOT, Source, Token};
use crate::lock::Mutex;
use crate::meta::schema::{Account, Entry, Ino};
use crate::report::ChangeKind;
use crate::sim::model::Call;

fn stream(
    engine: &Engine,
    name: &str,
    since: Option<&str>,
    resume: Option<Token>,
) -> Outcome<Vec<u8>> {
    let mut bytes = Vec::new();
    backup::send(engine, name, since, resume, &mut |piece, _| {
        bytes.extend_from_slice(piece);
        Ok(())
    })?;
    Ok(bytes)
}

fn in_snapshot(engine: &Engine, name: &str) -> Outcome<Listing> {
    let fs = engine.fs();
    Ok(list(&fs, ROOT.at(Some(fs.snapshots().hold(name)?.id)))?)
}

fn require_same(found: &Listing, expected: &Listing, what: &str) -> Outcome {
    first_difference(found, expected).map_or(Ok(()), |path| Err(format!("{what} at {path}").into()))
}

fn token(engine: &Engine) -> Option<Token> {
    engine.fs().snapshots().receiving().map(|(receiving, _)| Token::of(&receiving))
}

/// The same pool after a power cut with its disks as `media`.
fn after_power_cut(rig: &Rig, mut media: Media, rng: &mut Rng) -> Outcome<(Rig, Arc<Engine>)> {
    media.values_mut().for_each(|medium| medium.cut_power(rng));
    let rig = rig.moved_to(Disks::new(media));
    let engine = rig.open()?;
    Ok((rig, engine))
}

/// Copies the disks at one of the steps from now on.
fn catch_a_moment(rig: &Rig, mut rng: Rng) -> Arc<Mutex<Option<Media>>> {
    let (caught, mut steps) = (Arc::new(<Mutex<_>>::new(None)), 0);
    let kept = caught.clone();
    rig.disks.room().witness = Some(Box::new(move |media| {
        steps += 1;
        if rng.usize(..steps) == 0 {
            *kept.lock() = Some(media.clone());
        }
    }));
    caught
}

/// Commits whenever it is read from, so that a crash finds a receive at any point.
struct Committing<'a>(&'a Engine, &'a [u8]);

impl std::io::Read for Committing<'_> {
    fn read(&mut self, buffer: &mut [u8]) -> std::io::Result<usize> {
        if fastrand::u8(..8) == 0 {
            self.0.sync().map_err(std::io::Error::other)?;
        }
        self.1.read(buffer)
    }
}

struct Pair {
    source: History,
    rig: Rig,
    target: Arc<Engine>,
    /// The last snapshot that was sent. The history does not delete it between two rounds.
    base: Option<String>,
    resumed: usize,
}

impl Pair {
    fn new(seed: u64) -> Outcome<Pair> {
        let source =
            History::on_disks(FOLDER_SEEDS + seed, Features::ALL[1 + (seed % 3) as usize], None);
        let ladder = ["2+1", "3+2", "2+2,4+2"][(seed / 3 % 3) as usize].parse()?;
        let mut rig =
            Rig::format_with(6, ROOMY_BYTES, &ladder, (seed % 4 == 1).then_some("a passphrase"))?;
        rig.settings.compresses = seed.is_multiple_of(2);
        let target = rig.open()?;
        target.fs().quotas().set(Account::User(1), |quota| quota.bytes = Some(1 << 30))?;
        Ok(Pair { source, rig, target, base: None, resumed: 0 })
    }

    /// Lets the source live a while, and takes a snapshot of it.
    fn next_snapshot(&mut self) -> Outcome<String> {
        self.source.spared = self.base.as_ref().map(|name| name.parse()).transpose()?;
        (0..self.source.rng.usize(..80)).try_for_each(|_| self.source.step())?;
        self.source.heal()?;
        let id = self.source.model().next_snapshot_id();
        self.source.perform(&Call::Snapshot(id))?;
        Ok(id.to_string())
    }

    fn round(&mut self, rng: &mut Rng) -> Outcome {
        let (name, base) = (self.next_snapshot()?, self.base.clone());
        let (expected, before) =
            (in_snapshot(&self.source.engine, &name)?, list(&self.target.fs(), ROOT)?);
        if let Some(base) = &base {
            check_diff(&self.source.engine, base, &name)?;
        }
        let whole = stream(&self.source.engine, &name, base.as_deref(), None)?;
        let moment = catch_a_moment(&self.rig, rng.fork());
        let cut = &whole[..rng.usize(..whole.len())];
        require(
            backup::receive(&self.target, Committing(&self.target, cut), false).is_err(),
            || "a cut stream passed".into(),
        )?;
        require_same(&list(&self.target.fs(), ROOT)?, &before, "a cut stream changed a file")?;
        if rng.u8(..4) == 0 {
            backup::abort(&self.target)?;
            require_same(&list(&self.target.fs(), ROOT)?, &before, "an abort changed a file")?;
        }
        let resume = token(&self.target).filter(|_| rng.u8(..4) > 0);
        self.resumed += usize::from(resume.is_some());
        let rest = stream(&self.source.engine, &name, base.as_deref(), resume)?;
        backup::receive(&self.target, Committing(&self.target, &rest), false)?;
        self.rig.disks.room().witness = None;
        check_received(&self.target, &name, &expected)?;

        // Both ends lose their power, the target at some moment of all that.
        let source_media = self.source.rig.disks.room().media.clone();
        let media = moment.lock().take();
        let (_rig, target) = after_power_cut(&self.rig, media.ok_or("nothing was written")?, rng)?;
        if target.fs().snapshots().hold(&name).is_err() {
            require_same(&list(&target.fs(), ROOT)?, &before, "a crash left a part of a stream")?;
            let (_rig, source) = after_power_cut(&self.source.rig, source_media, rng)?;
            backup::receive(
                &target,
                &stream(&source, &name, base.as_deref(), token(&target))?[..],
                false,
            )?;
        }
        check_received(&target, &name, &expected)?;

        // A folder's quota on the target has to follow the next stream.
        let folders = expected.values().filter(|it| it.inode.is_directory());
        let folder =
            Account::Folder(rng.choice(Vec::from_iter(folders)).ok_or("there is no root")?.number);
        self.target.fs().quotas().set(folder, |quota| quota.files = Some(1000))?;
        self.base = Some(name);
        Ok(())
    }
}

fn check_received(target: &Engine, name: &str, expected: &Listing) -> Outcome {
    require_same(&in_snapshot(target, name)?, expected, "the received snapshot differs")?;
    require_same(&list(&target.fs(), ROOT)?, expected, "the target's files differ")?;
    target.wait()?;
    audit::check(target)
}

/// Each path whose bytes or type differ is listed, or is below a folder that was renamed. No path that
/// is the same in every way is listed as added, removed or modified.
fn check_diff(engine: &Engine, old: &str, new: &str) -> Outcome {
    let (before, after) = (in_snapshot(engine, old)?, in_snapshot(engine, new)?);
    let changes = backup::diff(engine, old, Some(new))?;
    let raw = |text: &String, bytes: &Option<Vec<u8>>| {
        bytes.clone().unwrap_or_else(|| text.clone().into())
    };
    let (mut exact, mut renamed) = (Vec::new(), Vec::new());
    for change in &changes {
        let path = raw(&change.path, &change.path_bytes);
        renamed.extend(
            change.from.iter().flat_map(|from| [raw(from, &change.from_bytes), path.clone()]),
        );
        exact.extend((change.change != ChangeKind::Renamed).then_some(path));
    }
    for path in before.keys().chain(after.keys()).filter(|path| !path.is_empty()) {
        let [was, is] = [&before, &after].map(|it| it.get(path));
        let essence = |it: Option<&super::listing::Seen>| {
            it.map(|it| (it.inode.mode, it.bytes.clone(), it.xattrs.clone()))
        };
        let has_moved =
            renamed.iter().any(|it| path == it || path.starts_with(&[it, &b"/"[..]].concat()));
        let is_right =
            has_moved || if exact.contains(path) { was != is } else { essence(was) == essence(is) };
        require(is_right, || {
            format!("the difference is wrong at {}: {changes:?}", path.escape_ascii())
        })?;
    }
    Ok(())
}

#[test]
fn a_received_snapshot_equals_its_source_through_cuts_and_crashes_on_either_side() {
    let mut resumed = 0;
    for seed in seeds(0..24) {
        let mut live = || -> Outcome {
            let (mut pair, mut rng) = (Pair::new(seed)?, Rng::with_seed(seed));
            (0..4).try_for_each(|round| {
                pair.round(&mut rng).map_err(|it| format!("round {round}: {it}"))
            })?;
            resumed += pair.resumed;
            Ok(())
        };
        live().unwrap_or_else(|violation| panic!("seed {seed}: {violation}"));
    }
    assert!(resumed > 0);
}

fn messages(stream: &[u8]) -> Vec<(Message, Vec<u8>)> {
    let mut reader = Reader::new(stream).unwrap();
    std::iter::from_fn(|| reader.read().ok().map(|(message, data)| (message, data.to_vec())))
        .collect()
}

/// With checks that are right.
fn framed(messages: &[(Message, Vec<u8>)]) -> Vec<u8> {
    let mut writer = Writer::new();
    messages.iter().for_each(|(message, data)| writer.write(message, data));
    writer.buffer
}

/// Changes a stream as someone would who knows its format.
fn forge(messages: &mut Vec<(Message, Vec<u8>)>, rng: &mut Rng) {
    let (at, ino) = (rng.usize(..messages.len()), Ino(rng.u64(..24)));
    match (rng.u8(..8), &mut messages[at]) {
        (0, _) if at > 0 => drop(messages.remove(at)),
        (1, _) => messages.insert(at, messages[at].clone()),
        (2, (_, data)) => mutate(data, rng),
        (
            3 | 4,
            (Message::Change(Change::Link { entry, .. } | Change::Unlink { entry, .. }), _),
        ) => entry.ino = ino,
        (5, (Message::Change(Change::Link { entry: Entry { name, .. }, .. }), _)) => {
            *name = [&b".."[..], b"a/../../b", b"", b"a", b"\0"][rng.usize(..5)].to_vec();
        }
        (3 | 4, (Message::Change(Change::Inode { is_new, .. }), _)) => *is_new ^= true,
        (3 | 4, (Message::Change(Change::Data { source, .. }), data)) => {
            (*source, *data) =
                (Source::File { ino, offset: rng.u64(..2) * rng.u64(..9000) }, Vec::new());
        }
        (_, (message, _)) => {
            let mut bytes = encode(message);
            let at = rng.usize(..bytes.len());
            match rng.bool() {
                true => bytes[at] = rng.u8(..24),
                false => mutate(&mut bytes, rng),
            }
            *message = decode(&bytes).unwrap_or(message.clone());
        }
    }
}

#[test]
fn a_mutated_stream_is_refused_and_changes_nothing_or_gives_a_valid_tree() {
    let (mut accepted, mut refused) = (0, 0);
    for seed in seeds(0..8) {
        let mut live = || -> Outcome {
            let (mut pair, mut rng) = (Pair::new(seed)?, Rng::with_seed(seed));
            pair.round(&mut rng)?;
            let name = pair.next_snapshot()?;
            let (whole, target) =
                (stream(&pair.source.engine, &name, pair.base.as_deref(), None)?, &pair.target);
            for _ in 0..60 {
                let (before, names) =
                    (list(&target.fs(), ROOT)?, target.fs().snapshots().inventory()?.len());
                let (mut bytes, mut forged, is_forged) =
                    (whole.clone(), messages(&whole), rng.u8(..4) > 0);
                if is_forged {
                    (0..rng.usize(1..3)).for_each(|_| forge(&mut forged, &mut rng));
                    bytes = framed(&forged);
                } else {
                    mutate(&mut bytes, &mut rng);
                }
                if let Ok(name) = backup::receive(target, &bytes[..], false) {
                    require(is_forged || bytes == whole, || "a damaged stream passed".into())?;
                    accepted += 1;
                    target.wait()?;
                    let after = list(&target.fs(), ROOT)?;
                    let born =
                        BTreeMap::from_iter(after.values().map(|it| (it.number, it.inode.btime)));
                    require(born.len() as u64 == target.status()?.files, || {
                        "a file is outside the tree".into()
                    })?;
                    // A forged birth time makes it another file. The first rollback then gives the
                    // old one a new number, and the second gives it its own back.
                    let has_other_file = before
                        .values()
                        .any(|it| born.get(&it.number).is_some_and(|at| *at != it.inode.btime));
                    for _ in 0..=usize::from(has_other_file) {
                        let base = pair.base.as_ref().ok_or("no base")?;
                        let saved = backup::rollback(target, base, "".as_ref(), None)?;
                        target.fs().snapshots().delete(&saved)?;
                        target.wait()?;
                    }
                    target.fs().snapshots().delete(&name)?;
                } else {
                    refused += 1;
                    require_same(
                        &list(&target.fs(), ROOT)?,
                        &before,
                        "a refused stream changed a file",
                    )?;
                    require(target.check()?.disagreements.is_empty(), || {
                        "the records disagree".into()
                    })?;
                    backup::abort(target)?;
                }
                target.wait()?;
                require_same(
                    &list(&target.fs(), ROOT)?,
                    &before,
                    "undoing a stream changed a file",
                )?;
                require(target.fs().snapshots().inventory()?.len() == names, || {
                    "a snapshot is left".into()
                })?;
                audit::check(target)?;
            }
            Ok(())
        };
        live().unwrap_or_else(|violation| panic!("seed {seed}: {violation}"));
    }
    assert!(accepted > 0 && refused > accepted / 2, "{accepted} {refused}");
}

#[test]
fn a_stream_that_would_hide_folders_in_a_circle_or_in_a_folder_without_a_name_is_refused() {
    let source = faults::pool().open().unwrap();
    let mut folder = ROOT;
    for _ in 0..3 {
        let new = crate::fs::NewInode { mode: libc::S_IFDIR, ..Default::default() };
        folder = source.fs().names().create(folder, Some(b"d"), new).unwrap().0;
    }
    source.fs().snapshots().create(Some("s")).unwrap();
    let mut forged = messages(&stream(&source, "s", None, None).unwrap());
    let first =
        forged.iter().position(|it| matches!(it.0, Message::Change(Change::Link { .. }))).unwrap();
    let (Message::Change(Change::Link { entry, .. }), _) = forged.remove(first) else {
        unreachable!()
    };
    let rig = faults::pool();
    let target = rig.open().unwrap();
    let error = |forged: &[_]| {
        backup::receive(&target, &framed(forged)[..], false).unwrap_err().to_string()
    };
    assert!(error(&forged).contains("a folder that has no name"));
    let circle = Change::Link { directory: folder, position: 3, entry };
    forged.insert(forged.len() - 1, (Message::Change(circle), Vec::new()));
    assert!(error(&forged).contains("inside itself"));
    assert_eq!(target.status().unwrap().files, 1);
}

#[test]
fn a_stream_that_copies_a_hole_of_exabytes_is_received_at_once() {
    let source = faults::pool().open().unwrap();
    let size = 1 << 62;
    let [from, to] = ["from", "to"].map(|name| faults::store(&source, name, 0).0);
    for ino in [from, to] {
        let change = crate::fs::AttributeChange { size: Some(size), ..Default::default() };
        source.fs().change_attributes(ino, change).unwrap();
    }
    source.fs().snapshots().create(Some("s")).unwrap();
    let mut forged = messages(&stream(&source, "s", None, None).unwrap());
    let first_link =
        forged.iter().position(|it| matches!(it.0, Message::Change(Change::Link { .. }))).unwrap();
    let copy =
        Change::Data { ino: to, range: 0..size, source: Source::File { ino: from, offset: 0 } };
    forged.insert(first_link, (Message::Change(copy), Vec::new()));
    let rig = faults::pool();
    let target = rig.open().unwrap();
    backup::receive(&target, &framed(&forged)[..], false).unwrap();
    assert_eq!(target.status().unwrap().logical_bytes, 0);
    audit::check(&target).unwrap();
}

#[test]
fn a_read_that_an_unmount_overtakes_does_not_claim_that_data_is_lost() {
    let rig = faults::pool();
    let engine = rig.open().unwrap();
    let (ino, fs) = (faults::store(&engine, "file", 200_000).0, engine.fs());
    faults::set(&rig, [0], super::disks::Ailment::Absent);
    let reading = fs.data().start_read(ino, 0, 200_000).unwrap();
    engine.close().unwrap();
    assert!(matches!(fs.data().finish_read(reading).err(), Some(crate::error::Error::Stopping)));
}

#[test]
fn copies_stay_shared_in_the_stream_and_on_the_target() {
    let (source_rig, target_rig) = (faults::pool(), faults::pool());
    let (source, target) = (source_rig.open().unwrap(), target_rig.open().unwrap());
    let (original, _) = faults::store(&source, "original", 200_000);
    for (name, since, most_bytes) in [("full", None, 202_000), ("later", Some("full"), 1000)] {
        let (copy, mut done) = (faults::store(&source, name, 0).0, 0);
        while done < 200_000 {
            let [from, to] = [original, copy].map(|ino| FileOffset::new(ino, done));
            done += source.fs().data().copy(from, to, u64::MAX >> 2).unwrap();
        }
        source.fs().snapshots().create(Some(name)).unwrap();
        let bytes = stream(&source, name, since, None).unwrap();
        assert!(bytes.len() < most_bytes, "{}", bytes.len());
        backup::receive(&target, &bytes[..], false).unwrap();
        check_received(&target, name, &in_snapshot(&source, name).unwrap()).unwrap();
        assert_eq!(target.status().unwrap().logical_bytes, 200_000);
    }
}

#[test]
fn a_receive_that_runs_out_of_room_changes_nothing_and_gives_its_room_back_to_a_program() {
    let source_rig = faults::pool();
    let source = source_rig.open().unwrap();
    (0..20).for_each(|number| _ = faults::store(&source, &number.to_string(), 200_000));
    source.fs().snapshots().create(Some("s")).unwrap();
    let rig = Rig::format(6, 1 << 20, &"2+2,4+2".parse().unwrap()).unwrap();
    let target = rig.open().unwrap();
    let error = backup::receive(&target, &stream(&source, "s", None, None).unwrap()[..], false)
        .unwrap_err();
    assert!(error.to_string().contains("no room"), "{error}");
    assert!(target.status().unwrap().receive.unwrap().bytes > 1 << 20);
    let new = crate::fs::NewInode { mode: libc::S_IFREG, ..Default::default() };
    let (ino, _) = target.with_room(|fs| fs.names().create(ROOT, Some(b"mine"), new)).unwrap();
    assert_eq!(
        target.with_room(|fs| fs.data().write(ino, 0, &[1; 900_000], false)).unwrap(),
        900_000
    );
    assert_eq!(list(&target.fs(), ROOT).unwrap().len(), 2);
}

#[test]
fn a_diff_and_an_incremental_stream_look_at_no_more_records_in_a_pool_of_ten_times_the_files() {
    let lookups = |files: usize| {
        let rig = faults::pool();
        let engine = rig.open().unwrap();
        let inos = Vec::from_iter(
            (0..files).map(|number| faults::store(&engine, &number.to_string(), 9).0),
        );
        engine.fs().snapshots().create(Some("a")).unwrap();
        engine.fs().data().write(inos[50], 9, b"more", false).unwrap();
        engine.fs().names().remove(ROOT, b"60", false).unwrap();
        faults::store(&engine, "new", 9);
        engine.fs().snapshots().create(Some("b")).unwrap();
        let before = crate::meta::Tables::lookups();
        assert_eq!(backup::diff(&engine, "a", Some("b")).unwrap().len(), 3);
        stream(&engine, "b", Some("a"), None).unwrap();
        crate::meta::Tables::lookups() - before
    };
    let (few, many) = (lookups(100), lookups(1000));
    assert!(many <= few + few / 10, "{few} and {many}");
}
