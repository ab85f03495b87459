//! An empty disk among full ones strands room, until shards move onto it.

use crate::machine::{MIB, Machine};
use crate::rig::*;
use crate::site::*;

#[test]
fn empty_disks_that_join_a_full_pool_show_their_room_as_stranded_and_then_give_it() {
    let site = Machine::with_tmpfs(12, "size=8M");
    site.ok(&format!("init pool {} --ladder 6+3", disk_names(0..9)));
    site.ok("mount pool mnt");
    let mut files = site.fill(0, MIB);
    site.ok("pause pool");
    (9..12).for_each(|number| drop(site.ok(&format!("disk add pool {}", disk(number)))));
    // On 6+3 the three disks hold 16 MiB of data.
    assert!(site.metric("stranded_bytes").unwrap() >= 8.0 * MIB as f64, "{}", site.status());
    site.assert_prints("status pool", &["stranded"]);

    site.settle("resume pool");
    let more = site.fill(1000, MIB);
    assert!(more.len() >= 8, "{} MiB more", more.len());
    files.extend(more);
    site.remount();
    site.assert_holds(&files);
}

#[test]
fn a_disk_that_returns_to_a_full_pool_after_it_was_rebuilt_is_filled_again() {
    let site = Machine::with_tmpfs(4, "size=12M");
    site.make_pool(4, "--ladder 2+1", "");
    let mut files = vec![site.put(1, 6 * MIB)];
    site.sh("mv d0/ebbfs.label d0/away");
    eventually(|| site.disk_status(0)["state"] == "missing");
    site.assert_heals(1);
    files.extend(site.fill(1000, MIB));

    site.sh("mv d0/away d0/ebbfs.label");
    eventually(|| site.disk_status(0)["state"] == "online");
    site.assert_heals(1);
    // On 2+1 the disk holds 8 MiB of data.
    let more = site.fill(2000, MIB);
    assert!(more.len() >= 4, "{} MiB more", more.len());
    assert!(number(&site.disk_status(0)["used_bytes"]) >= 6 * MIB as u64);
    files.extend(more);
    site.remount();
    site.assert_holds(&files);
}
