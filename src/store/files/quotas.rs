//! The limits of folders, users, groups and the pool, and what each uses.
//!
//! An inode is counted whenever it is put or deleted, in the same update, so the counts are those of
//! the inodes after any crash. A folder counts the inodes whose project it is, and those of the
//! folders with quotas below it. The other accounts are counted only once one of them has had a quota.

use std::collections::BTreeMap;

use crate::error::{Error, Result};
use crate::meta::Tables;
use crate::meta::schema::{Account, Ino, Inode, Quota, Tally, Used};

const MOST_QUOTAS: usize = 10_000;

/// A folder that has a quota.
struct Folder {
    /// Its own project.
    within: Ino,
    total: Used,
}

pub struct Quotas {
    pub(super) tables: Tables,
    limits: BTreeMap<Account, Quota>,
    folders: BTreeMap<Ino, Folder>,
    tally: Option<Tally>,
}

impl Inode {
    /// What it counts for. The bytes are those of `st_blocks`.
    pub fn used(&self) -> Used {
        Used { bytes: self.data_bytes.next_multiple_of(512), files: 1 }
    }

    /// The accounts that do not depend on where it is.
    pub fn owners(&self) -> [Account; 3] {
        [Account::Pool, Account::User(self.uid), Account::Group(self.gid)]
    }
}

impl Used {
    /// A count that is wrong must not stop the pool. `ebbfs check` reports it.
    fn replace(self, old: Used, new: Used) -> Used {
        Used {
            bytes: self.bytes.saturating_add(new.bytes).saturating_sub(old.bytes),
            files: (self.files + new.files).saturating_sub(old.files),
        }
    }
}

impl Quotas {
    /// `inodes` has the records of the folders.
    pub(super) fn new(tables: Tables, inodes: &Tables) -> Result<Self> {
        let limits: BTreeMap<_, _> = tables.first(usize::MAX)?.into_iter().collect();
        let mut folders = BTreeMap::new();
        for account in limits.keys() {
            if let Account::Folder(ino) = account {
                let within = inodes.require::<Inode>(ino)?.marks.project;
                folders.insert(*ino, Folder { within, total: Used::default() });
            }
        }
        let mut quotas = Quotas { tally: tables.get(&())?, tables, limits, folders };
        quotas.add_up_folders().map(|()| quotas)
    }

    pub fn limits(&self) -> &BTreeMap<Account, Quota> {
        &self.limits
    }

    /// Whether `ino` is a folder that has a quota.
    pub fn is_project(&self, ino: Ino) -> bool {
        self.folders.contains_key(&ino)
    }

    pub fn used(&self, account: Account) -> Result<Used> {
        match account {
            Account::Folder(ino) if self.is_project(ino) => Ok(self.folders[&ino].total),
            _ => Ok(self.tables.get(&account)?.unwrap_or_default()),
        }
    }

    /// `project` and the folders with quotas around it, the nearest first.
    pub fn projects(&self, project: Ino) -> impl Iterator<Item = Ino> {
        let known = |ino| Some(ino).filter(|ino| self.is_project(*ino));
        // While marks are being handed down after a move, two folders can each name the other.
        let chain = std::iter::successors(known(project), move |it| known(self.folders[it].within));
        chain.take(self.folders.len())
    }

    /// Fails if putting `new` in the place of `old` would add to an account that it takes past its quota.
    pub fn admit(&self, old: Option<&Inode>, new: &Inode) -> Result<()> {
        if self.limits.is_empty() {
            return Ok(());
        }
        let accounts = |inode: &Inode| {
            inode
                .owners()
                .into_iter()
                .chain(self.projects(inode.marks.project).map(Account::Folder))
        };
        for account in accounts(new) {
            let Some(quota) = self.limits.get(&account) else { continue };
            let counted = old.filter(|old| accounts(old).any(|it| it == account));
            let now = self.used(account)?;
            let then = now.replace(counted.map(Inode::used).unwrap_or_default(), new.used());
            let exceeds =
                |limit: Option<u64>, now, then| limit.is_some_and(|it| then > it.max(now));
            if exceeds(quota.bytes, now.bytes, then.bytes)
                || exceeds(quota.files, now.files, then.files)
            {
                return Err(Error::OverQuota);
            }
        }
        Ok(())
    }

    /// Sets a quota, or removes it if it limits nothing. `within` is a folder's own project.
    pub fn set(&mut self, account: Account, quota: Quota, within: Ino) -> Result<()> {
        let is_limit = quota != Quota::default();
        if !is_limit {
            self.limits.remove(&account);
            self.tables.delete::<Quota>(&account);
        } else if self.limits.len() < MOST_QUOTAS || self.limits.contains_key(&account) {
            self.limits.insert(account, quota);
            self.tables.put(&account, &quota);
        } else {
            let problem = format!("a pool has at most {MOST_QUOTAS} quotas; remove some");
            return Err(Error::Refused(problem));
        }
        match account {
            Account::Folder(ino) if is_limit => {
                self.folders.insert(ino, Folder { within, total: Used::default() });
            }
            Account::Folder(ino) => _ = self.folders.remove(&ino),
            _ if is_limit && self.tally.is_none() => self.set_tally(Tally { next: Ino::ROOT }),
            _ => {}
        }
        self.add_up_folders()
    }

    fn add_up_folders(&mut self) -> Result<()> {
        self.folders.values_mut().for_each(|folder| folder.total = Used::default());
        for ino in Vec::from_iter(self.folders.keys().copied()) {
            let own = self.tables.get(&Account::Folder(ino))?.unwrap_or_default();
            self.change_totals(ino, Used::default(), own);
        }
        Ok(())
    }

    fn change_totals(&mut self, project: Ino, old: Used, new: Used) {
        for ino in Vec::from_iter(self.projects(project)) {
            self.folders.entry(ino).and_modify(|it| it.total = it.total.replace(old, new));
        }
    }

    pub(super) fn counts_owners(&self) -> bool {
        self.tally.is_some()
    }

    pub fn is_tallied(&self) -> bool {
        self.tally == Some(Tally::COMPLETE)
    }

    /// The first inode that has yet to be counted for its owners, while that is under way.
    pub fn next_uncounted(&self) -> Option<Ino> {
        self.tally.filter(|it| *it != Tally::COMPLETE).map(|it| it.next)
    }

    pub(super) fn set_tally(&mut self, tally: Tally) {
        self.tally = Some(tally);
        self.tables.put(&(), &tally);
    }

    /// Counts the inode that is next in the tally.
    pub(super) fn count(&mut self, ino: Ino, inode: &Inode) -> Result<()> {
        self.set_tally(Tally { next: Ino(ino.0 + 1) });
        let mut owners = inode.owners().into_iter().filter(|_| ino != Ino::ROOT);
        owners.try_for_each(|owner| self.change(owner, Used::default(), inode.used()))
    }

    /// Is told of each inode that is put or deleted. The root counts for nothing.
    pub(super) fn follow(
        &mut self,
        ino: Ino,
        old: Option<&Inode>,
        new: Option<&Inode>,
    ) -> Result<()> {
        let is_tallied = ino != Ino::ROOT && self.tally.is_some_and(|tally| ino < tally.next);
        let charges = |inode: Option<&Inode>| {
            let [pool, user, group] = inode?.owners().map(|it| is_tallied.then_some(it));
            let project = Some(inode?.marks.project).filter(|it| *it != Ino(0));
            Some(([pool, user, group, project.map(Account::Folder)], inode?.used()))
        };
        let [(from, old_used), (to, new_used)] =
            [old, new].map(|it| charges(it).unwrap_or_default());
        for (from, to) in from.into_iter().zip(to) {
            if from == to {
                from.map_or(Ok(()), |it| self.change(it, old_used, new_used))?;
            } else {
                from.map_or(Ok(()), |it| self.change(it, old_used, Used::default()))?;
                to.map_or(Ok(()), |it| self.change(it, Used::default(), new_used))?;
            }
        }
        let Some(folder) = self.folders.get_mut(&ino) else { return Ok(()) };
        match new.filter(|it| it.kind() == libc::S_IFDIR).map(|it| it.marks.project) {
            None => self.set(Account::Folder(ino), Quota::default(), Ino(0)),
            Some(within) if within == std::mem::replace(&mut folder.within, within) => Ok(()),
            Some(_) => self.add_up_folders(),
        }
    }

    fn change(&mut self, account: Account, old: Used, new: Used) -> Result<()> {
        if old == new {
            return Ok(());
        }
        match self.tables.get::<Used>(&account)?.unwrap_or_default().replace(old, new) {
            Used { files: 0, bytes: 0 } => self.tables.delete::<Used>(&account),
            used => self.tables.put(&account, &used),
        }
        if let Account::Folder(project) = account {
            self.change_totals(project, old, new);
        }
        Ok(())
    }
}
