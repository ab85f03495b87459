//! Making the live files, or those at one path, as a snapshot has them. No data moves: what has to
//! come back is shared with the snapshot.
//!
//! The whole of a pool follows the difference to the snapshot. A path, or a pool with excluded folders,
//! has a border that files may have crossed, and all that is outside must stay as it is. So that takes
//! two walks. The first removes the names that the snapshot does not have, and the second adds those that it
//! has. A file gets its old inode back unless that still has a name elsewhere, and is copied if it has.

use std::collections::HashMap;
use std::os::unix::ffi::OsStrExt;
use std::path::{Component, Path};

use super::Work;
use crate::engine::Engine;
use crate::error::{Error, Result};
use crate::fs::{
    Attributes, Change, Difference, ROOT, Transaction, View, check_snapshot_name, name_for,
};
use crate::meta::schema::{Entry, Ino, Inode, Marks, SnapshotId, Time};
use crate::store::State;
use crate::units::quoted;

/// Returns the name of the snapshot that keeps the state which was replaced.
pub fn rollback(engine: &Engine, name: &str, path: &Path, save_as: Option<&str>) -> Result<String> {
    let fs = engine.fs();
    let hold = fs.snapshots().hold(name)?;
    let names = components(path)?;
    let old = engine.store.view(|state| entries_along(state, hold.id, &names))?;
    choose_name(engine, save_as)?;
    engine.store.check_takes_version_3("it can be rolled back")?;

    let work = Work { engine, transaction: engine.with_room(|_| Transaction::begin(&fs))? };
    let run = || {
        let had_marks = engine.store.peek(|state| state.files().had_marks());
        let mut walk = Walk { work: &work, snapshot: hold.id, numbers: HashMap::new() };
        match old.split_last() {
            Some((last, ancestors)) => walk.restore_path(ancestors, last)?,
            None if had_marks.is_some_and(|it| it.had_exclusions)
                || walk.has_taken_numbers()? =>
            {
                walk.restore_root()?;
            }
            None => work.make_all(Difference::new(Some(View::LIVE), View::of(hold.id)), |_| {})?,
        }
        // No snapshot is taken during a transaction, so the name stays free.
        let (saved, before) = (choose_name(engine, save_as)?, work.transaction.before());
        let reveal = |state: &mut State| {
            state.files_mut().snapshots_mut().reveal(before, saved.as_bytes(), Time::now());
            Ok(())
        };
        work.commit(reveal).map(|()| saved)
    };
    let result = run();
    work.end(result)
}

fn components(path: &Path) -> Result<Vec<&[u8]>> {
    let names = path.components().filter_map(|component| match component {
        Component::Normal(name) => Some(Ok(name.as_bytes())),
        Component::ParentDir => Some(Err(Error::Refused("write the path without `..`".into()))),
        _ => None,
    });
    names.collect()
}

/// A name in a directory, with its position. The inode has its live number.
type Placed = (u64, Entry);

fn find(state: &State, directory: Ino, name: &[u8]) -> Result<Option<Placed>> {
    let Some(found) = state.files().name(directory, name)? else { return Ok(None) };
    let entry = state.files().entry(directory, found.position)?;
    Ok(entry.map(|entry| (found.position, Entry { ino: entry.ino.live(), ..entry })))
}

fn next_entry(state: &State, directory: Ino, first: u64) -> Result<Option<Placed>> {
    let found = state.files().entries(directory, first..=u64::MAX).next().transpose()?;
    Ok(found.map(|(position, entry)| (position, Entry { ino: entry.ino.live(), ..entry })))
}

/// The snapshot's entry for each name of a path.
fn entries_along(state: &State, snapshot: SnapshotId, names: &[&[u8]]) -> Result<Vec<Placed>> {
    let mut entries = Vec::<Placed>::new();
    for name in names {
        let directory = entries.last().map_or(ROOT, |(_, entry)| entry.ino).at(Some(snapshot));
        entries.push(find(state, directory, name)?.ok_or_else(|| {
            let path = quoted(&String::from_utf8_lossy(&names.join(&b'/')));
            Error::Refused(format!(
                "the snapshot has nothing at {path}; give a path from the pool's root"
            ))
        })?);
    }
    Ok(entries)
}

fn choose_name(engine: &Engine, given: Option<&str>) -> Result<String> {
    let is_free = |name: &String| {
        engine.store.peek(|state| state.files().snapshots().find(name.as_bytes()).is_none())
    };
    let Some(given) = given else {
        let times = (Time::now().seconds as u64..).map(name_for);
        return Ok(times
            .map(|it| format!("before-rollback-{it}"))
            .find(is_free)
            .expect("few are taken"));
    };
    check_snapshot_name(given)?;
    Some(given.to_owned()).filter(is_free).ok_or_else(|| {
        Error::Refused(format!("the name {} is taken; choose another", quoted(given)))
    })
}

struct Walk<'a> {
    work: &'a Work<'a>,
    snapshot: SnapshotId,
    /// The live inode of each of the snapshot's files that has several names, once one is restored.
    numbers: HashMap<Ino, Ino>,
}

/// A live directory that the first walk is in.
struct Pruning {
    directory: Ino,
    next_position: u64,
    /// Its own directory and entry, if the snapshot does not have it there.
    doomed: Option<(Ino, Placed)>,
}

impl Walk<'_> {
    fn look<T>(&self, look: impl FnOnce(&State) -> Result<T>) -> Result<T> {
        self.work.transaction.look(look)
    }

    fn view(&self) -> View {
        View::of(self.snapshot)
    }

    /// Whether a file of the snapshot has the number of another live one, as it can in a pool that has
    /// received. Programs that have that one open must not get the snapshot's in its place.
    fn has_taken_numbers(&self) -> Result<bool> {
        let mut difference = Difference::of_inodes(Some(View::LIVE), self.view());
        while let Some(changes) = self.look(|state| difference.next(state))? {
            for change in changes {
                if let Change::Inode { ino, attributes, .. } = change
                    && let Some(live) = self.look(|state| state.files().find_inode(ino))?
                    && ino != ROOT
                    && live.btime != attributes.btime
                {
                    return Ok(true);
                }
            }
        }
        Ok(false)
    }

    fn restore_root(&mut self) -> Result<()> {
        self.prune(Pruning { directory: ROOT, next_position: 0, doomed: None })?;
        self.restore_inode(ROOT, ROOT)?;
        self.graft(ROOT, ROOT)
    }

    /// Folders on the way that are gone come back, with nothing else in them.
    fn restore_path(&mut self, ancestors: &[Placed], last: &Placed) -> Result<()> {
        let mut directory = ROOT;
        for (depth, old) in ancestors.iter().chain([last]).enumerate() {
            let present = self.look(|state| find(state, directory, &old.1.name))?;
            let is_excluded = |ino| self.look(|state| self.is_excluded(state, ino));
            let was_excluded = self.look(|state| self.was_excluded(state, old.1.ino))?;
            if present.as_ref().map_or(Ok(was_excluded), |(_, it)| is_excluded(it.ino))? {
                return Err(Error::Refused(
                    "the path is in a folder that is or was excluded from snapshots, and a rollback \
                     leaves those alone"
                        .into(),
                ));
            }
            let (is_last, parent) = (depth == ancestors.len(), directory);
            match &present {
                Some((_, entry)) if !is_last && entry.kind == libc::S_IFDIR => {
                    directory = entry.ino;
                    continue;
                }
                Some(present) if is_last => {
                    let below = self.prune_entry(parent, present.clone(), Some(&old.1))?;
                    below.map_or(Ok(()), |below| self.prune(below))?;
                }
                _ => {}
            }
            if let Some(below) = self.graft_entry(parent, old.clone())? {
                directory = below;
                if is_last {
                    self.graft(below, old.1.ino)?;
                }
            }
            if self.look(|state| find(state, parent, &old.1.name))? != present {
                self.touch(parent)?;
            }
        }
        Ok(())
    }

    fn touch(&self, ino: Ino) -> Result<()> {
        let old = self.look(|state| Attributes::of(state, ino, &state.files().inode(ino)?))?;
        let attributes = Attributes { mtime: Time::now(), ctime: Time::now(), ..old };
        self.work.make(Change::Inode { ino, is_new: false, attributes }, &[])
    }

    fn was_excluded(&self, state: &State, ino: Ino) -> Result<bool> {
        Ok(self.view().inode(state, ino)?.is_some_and(|it| it.marks.has(Marks::EXCLUDED)))
    }

    /// The snapshot knows nothing of what is in a folder that was excluded when it was taken.
    fn is_excluded(&self, state: &State, ino: Ino) -> Result<bool> {
        let inode = state.files().inode(ino)?;
        Ok(inode.is_directory()
            && (inode.marks.has(Marks::EXCLUDED) || self.was_excluded(state, ino)?))
    }

    /// Whether a live file is as the snapshot has it, apart from what its links do to its `ctime`.
    fn is_unchanged(&self, ino: Ino) -> Result<bool> {
        let mut difference = Difference::of_inode(Some(View::LIVE), self.view(), ino);
        let present = self.look(|state| Attributes::of(state, ino, &state.files().inode(ino)?))?;
        let is_harmless = |change: &Change| {
            matches!(change, Change::Inode { attributes, .. }
                if Attributes { ctime: present.ctime, ..attributes.clone() } == present)
        };
        while let Some(changes) = self.look(|state| difference.next(state))? {
            if !changes.iter().all(is_harmless) {
                return Ok(false);
            }
        }
        Ok(true)
    }

    /// The first walk.
    fn prune(&self, top: Pruning) -> Result<()> {
        let mut stack = vec![top];
        while let Some(Pruning { directory, next_position, doomed }) = stack.last_mut() {
            let (directory, is_kept) = (*directory, doomed.is_none());
            let next = self.look(|state| {
                let Some(placed) = next_entry(state, directory, *next_position)? else {
                    return Ok(None);
                };
                let old = self.view().node(directory);
                let old = if is_kept { find(state, old, &placed.1.name)? } else { None };
                Ok(Some((placed, old)))
            })?;
            if let Some((placed, old)) = next {
                *next_position = placed.0 + 1;
                stack.extend(self.prune_entry(directory, placed, old.as_ref().map(|it| &it.1))?);
            } else if let Some((parent, (position, entry))) = stack.pop().and_then(|it| it.doomed)
                // It stays if it leads to an excluded folder.
                && self.look(|state| state.files().is_empty(directory))?
            {
                self.work.make(Change::Unlink { directory: parent, position, entry }, &[])?;
            }
        }
        Ok(())
    }

    /// `old` is the snapshot's entry of that name. Returns the directory to walk next, if any.
    fn prune_entry(
        &self,
        parent: Ino,
        placed: Placed,
        old: Option<&Entry>,
    ) -> Result<Option<Pruning>> {
        let (ino, is_same) = (placed.1.ino, old == Some(&placed.1));
        if placed.1.kind == libc::S_IFDIR {
            let is_excluded = self.look(|state| self.is_excluded(state, ino))?;
            let doomed = (!is_same).then_some((parent, placed));
            return Ok((!is_excluded).then_some(Pruning {
                directory: ino,
                next_position: 0,
                doomed,
            }));
        }
        // A file with several names is restored where it is only if none of them can be outside.
        let is_alone = |state: &State| {
            let links = |ino| state.files().inode(ino).map(|it| it.links);
            Ok(!state.files().has_changed(ino, self.snapshot)?
                || (links(ino)?, links(self.view().node(ino))?) == (1, 1))
        };
        if !is_same || !(self.look(is_alone)? || self.is_unchanged(ino)?) {
            let (position, entry) = placed;
            self.work.make(Change::Unlink { directory: parent, position, entry }, &[])?;
        }
        Ok(None)
    }

    /// The second walk. It fills the live directory `top` from the snapshot's directory `old`.
    fn graft(&mut self, top: Ino, old: Ino) -> Result<()> {
        let mut stack = vec![(top, old, 0)];
        while let Some((directory, old, first)) = stack.pop() {
            let node = self.view().node(old);
            let Some(placed) = self.look(|state| next_entry(state, node, first))? else { continue };
            let child = placed.1.ino;
            stack.push((directory, old, placed.0 + 1));
            stack.extend(self.graft_entry(directory, placed)?.map(|below| (below, child, 0)));
        }
        Ok(())
    }

    /// Gives a live directory one of the snapshot's entries. Returns the directory to fill next, if any.
    fn graft_entry(&mut self, directory: Ino, (position, old): Placed) -> Result<Option<Ino>> {
        let is_directory = old.kind == libc::S_IFDIR;
        let (present, has_changed) = self.look(|state| {
            let present = find(state, directory, &old.name)?.map(|(_, entry)| entry);
            Ok((present, state.files().has_changed(old.ino, self.snapshot)?))
        })?;
        let ino = match present {
            Some(present) if present == old && !is_directory && !has_changed => return Ok(None),
            Some(present) if self.look(|state| self.is_excluded(state, present.ino))? => {
                return Ok(None);
            }
            Some(present) if present == old || is_directory && present.kind == old.kind => {
                self.restore_inode(present.ino, old.ino)?;
                present.ino
            }
            Some(_) => {
                return Err(Error::Refused(format!(
                    "the snapshot has something else at {}, where a file or a folder has to stay; move \
                     that aside, and try again",
                    quoted(&String::from_utf8_lossy(&old.name))
                )));
            }
            None => {
                let Some(ino) = self.bring_back(old.ino)? else { return Ok(None) };
                self.work
                    .make(Change::Link { directory, position, entry: Entry { ino, ..old } }, &[])?;
                ino
            }
        };
        Ok(is_directory.then_some(ino))
    }

    /// A live inode that is as the snapshot has `old`. `None` for an excluded folder that has moved.
    fn bring_back(&mut self, old: Ino) -> Result<Option<Ino>> {
        if let Some(ino) = self.numbers.get(&old) {
            return Ok(Some(*ino));
        }
        let (inode, present, unused) = self.look(|state| {
            let files = state.files();
            Ok((files.inode(self.view().node(old))?, files.find_inode(old)?, files.next_ino()?))
        })?;
        let has_links = !inode.is_directory() && inode.links + inode.marks.hidden_links > 1;
        let is_free = |it: &Inode| !it.has_name() && it.btime == inode.btime;
        let ino = match present {
            Some(present) if present.has_name() && inode.marks.has(Marks::EXCLUDED) => {
                return Ok(None);
            }
            Some(present) if !(is_free(&present) || has_links && self.is_unchanged(old)?) => unused,
            _ => old,
        };
        self.numbers.extend(has_links.then_some((old, ino)));
        self.restore_inode(ino, old).map(|()| Some(ino))
    }

    /// Makes the live inode `ino` as the snapshot has `old`. If their numbers differ, it is either a
    /// directory or not there yet.
    fn restore_inode(&self, ino: Ino, old: Ino) -> Result<()> {
        let present = self.look(|state| state.files().find_inode(ino))?.filter(|_| ino != old);
        if let Some(present) = &present {
            for name in self.look(|state| state.files().xattr_names(ino, present))? {
                self.work.make(Change::Xattr { ino, name, value: None }, &[])?;
            }
        }
        let difference = Difference::of_inode((ino == old).then_some(View::LIVE), self.view(), old);
        self.work.make_all(difference, |change| match change {
            Change::Inode { ino: own, is_new, .. } => {
                (*own, *is_new) = (ino, *is_new && present.is_none())
            }
            Change::Xattr { ino: own, .. } | Change::Data { ino: own, .. } => *own = ino,
            Change::Link { .. } | Change::Unlink { .. } => {}
        })
    }
}
