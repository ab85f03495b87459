//! What an inode inherits from the folders above it: its project, and whether snapshots show it.
//!
//! Each name gives its directory's *heritage* to its inode, and takes it back when it goes. So an inode
//! knows both without a walk to the root. When a directory's heritage changes, its entries follow in
//! steps, as an intent. A `Marking` record says how far that has come, so each name is counted under
//! exactly one heritage at any time. No snapshot is taken until all have followed.

use crate::error::Result;
use crate::meta::schema::{Heritage, Ino, Inode, Marking, Marks};
use crate::store::{Intent, State, Stepped, Store};

const ENTRIES_PER_STEP: usize = 256;

/// The place of one name.
#[derive(Clone, Copy)]
pub(super) struct Place {
    pub directory: Ino,
    pub position: u64,
    pub heritage: Heritage,
}

impl Heritage {
    /// What a directory's entries have once they have all followed.
    pub fn of(ino: Ino, directory: &Inode, has_quota: bool) -> Heritage {
        let marks = directory.marks;
        Heritage {
            hides: marks.has(Marks::EXCLUDED) || marks.hidden_links > 0,
            project: if has_quota { ino } else { marks.project },
        }
    }

    fn give(self, inode: &mut Inode) {
        let marks = &mut inode.marks;
        marks.hidden_links += u32::from(self.hides);
        if self.project != Ino(0) && self.project == marks.project {
            marks.project_links += 1;
        } else if self.project != Ino(0) || marks.project_links == 0 {
            (marks.project, marks.project_links) = (self.project, (self.project != Ino(0)).into());
        }
    }

    /// An inode that has no link left still counts for its project, until it is deleted.
    fn take_back(self, inode: &mut Inode) {
        let marks = &mut inode.marks;
        marks.hidden_links -= u32::from(self.hides);
        if self.project == marks.project {
            marks.project_links = marks.project_links.saturating_sub(1);
        }
        if marks.project_links == 0 && inode.links > 0 {
            marks.project = Ino(0);
        }
    }
}

pub(super) fn heritage(state: &State, ino: Ino, directory: &Inode) -> Heritage {
    Heritage::of(ino, directory, state.files().quotas().is_project(ino))
}

impl Place {
    pub fn new(state: &State, directory: Ino, holder: &Inode, position: u64) -> Result<Place> {
        let heritage = match state.files().marking(directory)? {
            Some(marking) if position < marking.position => marking.new,
            Some(marking) => marking.old,
            None => heritage(state, directory, holder),
        };
        Ok(Place { directory, position, heritage })
    }

    /// The inode is getting this name.
    pub fn enter(&self, inode: &mut Inode) {
        self.heritage.give(inode);
        inode.parent = self.directory;
        if !inode.is_directory() {
            inode.last_position = self.position;
        }
    }

    /// The inode is losing this name. Its links have been counted already.
    pub fn leave(&self, inode: &mut Inode) {
        self.heritage.take_back(inode);
    }
}

/// Has the entries of a directory follow, if its heritage is no longer `old`.
pub(super) fn hand_down(state: &mut State, ino: Ino, inode: &Inode, old: Heritage) -> Result<()> {
    let (files, new) = (state.files(), heritage(state, ino, inode));
    if inode.is_directory() && new != old && !files.is_empty(ino)? && files.marking(ino)?.is_none()
    {
        state.files_mut().set_marking(ino, Some(Marking { old, new, position: 0 }));
    }
    Ok(())
}

/// Changes an inode, and has the inodes below it follow its marks.
pub(super) fn edit(state: &mut State, ino: Ino, change: impl FnOnce(&mut Inode)) -> Result<Inode> {
    let mut inode = state.files().inode(ino)?;
    let old = heritage(state, ino, &inode);
    change(&mut inode);
    state.files_mut().put_inode(ino, &inode)?;
    hand_down(state, ino, &inode, old).map(|()| inode)
}

/// Gives the entries of each directory that has a `Marking` record their new heritage.
pub(super) struct Marker;

impl Intent for Marker {
    fn name(&self) -> &'static str {
        "mark the files below a folder"
    }

    fn is_owed(&self) -> bool {
        true
    }

    fn is_due(&self, state: &State) -> Result<bool> {
        let Some((_, Marking { old, new, .. })) = state.files().first_marking()? else {
            return Ok(false);
        };
        let snapshots = state.files().snapshots();
        let takes_room = old.hides != new.hides && !snapshots.list().is_empty();
        Ok(snapshots.transaction().is_none() && (!takes_room || state.can_keep()))
    }

    fn step(&mut self, store: &Store) -> Result<Stepped> {
        store.update(|state| match state.files().first_marking()? {
            Some((directory, marking)) if self.is_due(state)? => {
                let next = mark_some(state, directory, marking)?;
                state.files_mut().set_marking(directory, next);
                Ok(Stepped::Advanced)
            }
            _ => Ok(Stepped::Idle),
        })
    }
}

/// Returns what is left to do for the directory.
fn mark_some(state: &mut State, directory: Ino, marking: Marking) -> Result<Option<Marking>> {
    let Some(holder) = state.files().find_inode(directory)? else { return Ok(None) };
    let (Marking { old, new, mut position }, wanted) =
        (marking, heritage(state, directory, &holder));
    let restart = |old| (old != wanted).then_some(Marking { old, new: wanted, position: 0 });
    if position == 0 && new != wanted {
        return Ok(restart(old));
    }
    for _ in 0..ENTRIES_PER_STEP {
        let next = state.files().entries(directory, position..=u64::MAX).next().transpose()?;
        let Some((at, entry)) = next else { return Ok(restart(new)) };
        let mut inode = state.files().inode(entry.ino)?;
        let handed_down = heritage(state, entry.ino, &inode);
        old.take_back(&mut inode);
        new.give(&mut inode);
        match old.hides == new.hides {
            true => state.files_mut().put_unseen_marks(entry.ino, &inode)?,
            false => state.files_mut().put_inode(entry.ino, &inode)?,
        }
        hand_down(state, entry.ino, &inode, handed_down)?;
        position = at + 1;
        if state.is_step_full() {
            break;
        }
    }
    Ok(Some(Marking { position, ..marking }))
}
