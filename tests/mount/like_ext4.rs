//! Seeded calls by root and by ordinary users, made both on a pool and on a real ext4. After each,
//! the results and the whole trees must agree. `EBBFS_EXT4_SEEDS=8..500` runs other histories.

mod calls;
mod tree;

use std::collections::BTreeSet;
use std::path::{Path, PathBuf};

use fastrand::Rng;

use crate::machine::Machine;
use crate::site::DISKS;
use calls::Call;
use tree::Tree;

const CALLS_PER_SEED: usize = 400;

#[derive(Clone, Copy, Debug)]
struct User {
    uid: u32,
    gid: u32,
    other_group: u32,
}

const USERS: [User; 4] = [
    User { uid: 0, gid: 0, other_group: 0 },
    User { uid: 1001, gid: 2001, other_group: 2001 },
    User { uid: 1002, gid: 2002, other_group: 2001 },
    User { uid: 1003, gid: 2003, other_group: 2002 },
];

impl User {
    /// Makes the call in `root`, on a thread that has this user's identity and `umask`.
    fn make(self, call: &Call, root: &Path, umask: u32) -> Result<String, rustix::io::Errno> {
        let User { uid, gid, other_group } = self;
        let as_user = || {
            // SAFETY: the only pointer is to one group. Unlike the C library's functions, these
            // calls change this thread alone.
            unsafe {
                assert_eq!(libc::unshare(libc::CLONE_FS), 0);
                libc::umask(umask);
                assert_eq!(libc::syscall(libc::SYS_setgroups, 1, &raw const other_group), 0);
                assert_eq!(libc::syscall(libc::SYS_setresgid, gid, gid, gid), 0);
                assert_eq!(libc::syscall(libc::SYS_setresuid, uid, uid, uid), 0);
            }
            call.make(root)
        };
        std::thread::scope(|scope| scope.spawn(as_user).join().unwrap())
    }
}

/// Returns the kinds of call in which an ordinary user succeeded.
fn compare_history(seed: u64, roots: [PathBuf; 2]) -> BTreeSet<String> {
    let (mut rng, mut successes) = (Rng::with_seed(seed), BTreeSet::new());
    let mut trees = roots.each_ref().map(|root| Tree::read(root));
    for number in 0..CALLS_PER_SEED {
        let (user, call) = (rng.choice(USERS).unwrap(), Call::random(&mut rng, &trees[0]));
        let umask = rng.choice([0, 0, 0, 0o022, 0o077]).unwrap();
        let [expected, found] = roots.each_ref().map(|root| user.make(&call, root, umask));
        let step = format!("seed {seed}, call {number}: {call:?} by {user:?}");
        assert_eq!(found, expected, "{step}, in\n{:#?}", trees[0].describe(&trees[0]));
        let before = std::mem::replace(&mut trees, roots.each_ref().map(|root| Tree::read(root)));
        let earlier = if found.is_err() && call.leaves_whiteout() { &trees } else { &before };
        let [wanted, seen] = [0, 1].map(|side| trees[side].describe(&earlier[side]));
        assert!(
            wanted == seen,
            "{step} gave {found:?}, and {:#?} after {:#?}",
            Vec::from_iter(wanted.iter().zip(&seen).filter(|(wanted, seen)| wanted != seen)),
            before[0].describe(&before[0])
        );
        successes.extend((expected.is_ok() && user.uid != 0).then(|| call.kind()));
    }
    successes
}

#[test]
fn random_calls_by_root_and_by_ordinary_users_go_as_they_do_on_ext4() {
    let site = Machine::new();
    site.ok(&format!("init pool {DISKS} --shard-size 64K"));
    // The large inodes hold nanoseconds and birth times.
    site.drive("ext4", "1G", "mkfs.ext4 -q -I 256 -b 4096");
    site.sh("chmod 755 . ..");
    let seeds = std::env::var("EBBFS_EXT4_SEEDS").map_or(0..8, |text| {
        let (first, end) = text.split_once("..").expect("the seeds are a range, such as 8..500");
        first.parse().unwrap()..end.parse().unwrap()
    });
    let root = |top: &str, seed| site.path(&format!("{top}/{seed}"));
    let mut successes = BTreeSet::new();
    // Before the first snapshot the kernel opens files by itself, and makes other requests.
    for (parity, snapshot) in ["even", "all"].into_iter().enumerate() {
        site.ok("mount pool mnt -o allow_other");
        for seed in seeds.clone().filter(|seed| seed % 2 == parity as u64) {
            site.sh(&format!("mkdir -m 777 ext4/{seed} mnt/{seed}"));
            successes.extend(compare_history(seed, ["ext4", "mnt"].map(|top| root(top, seed))));
        }
        site.ok(&format!("snapshot create pool {snapshot}"));
        site.ok("unmount pool");
    }
    site.ok("mount pool mnt");
    for seed in seeds {
        let [expected, live, kept] = ["ext4", "mnt", "mnt/.snapshots/all"].map(|top| {
            let tree = Tree::read(&root(top, seed));
            tree.describe(&tree)
        });
        assert_eq!([&live, &kept], [&expected; 2], "seed {seed}");
    }
    assert_eq!(successes.len(), Call::KINDS, "ordinary users succeeded only in {successes:?}");
}
