//! Quotas of folders, users, groups and the root.

use serde_json::{Value, json};

use crate::machine::{MIB, Machine, RECORD_ALERTS};
use crate::rig::number;
use crate::shell::STRANGER;
use crate::site::*;

const OVER: &str = "Disk quota exceeded";

/// The bytes and the files of the quota that has `value` in `field`.
fn used(site: &Site, field: &str, value: Value) -> [u64; 2] {
    let list = site.json("quota list pool");
    let quota = list.as_array().unwrap().iter().find(|it| it[field] == value).unwrap();
    [number(&quota["used_bytes"]), number(&quota["used_files"])]
}

#[track_caller]
fn assert_exact(site: &Site, folder: &str) {
    site.ok("wait pool");
    let blocks = site.sh(&format!(
        "find mnt/{folder} -mindepth 1 -printf '%i %b\\n' | sort -u | cut -d ' ' -f 2"
    ));
    let bytes = blocks.lines().map(|blocks| 512 * blocks.parse::<u64>().unwrap()).sum();
    assert_eq!(
        used(site, "path", json!(format!("/{folder}"))),
        [bytes, blocks.lines().count() as u64]
    );
}

#[test]
fn going_over_a_folders_quota_changes_nothing_and_overwriting_and_deleting_still_work() {
    let site = Site::configured(6, "", "");
    site.set_config(&format!("{RECORD_ALERTS}\n{}", site.config()));
    site.remount();
    site.sh("mkdir -p mnt/limited/inner mnt/free/tree; head -c 1M /dev/urandom | tee mnt/limited/a > mnt/free/b");
    site.ok("quota set mnt/limited 2M --files 4");
    assert_eq!(
        site.sh("df -B1 --output=size,used,avail,itotal mnt/limited/inner | tail -n 1 | xargs"),
        "2097152 1048576 1048576 4\n"
    );
    site.sh("cp mnt/free/b mnt/limited/inner");
    for script in [
        "echo more | dd of=mnt/limited/a oflag=append conv=notrunc",
        "mv mnt/free/b mnt/limited/moved",
        "ln mnt/free/b mnt/limited/linked",
        "fallocate -l 2M mnt/limited/a",
        "cp mnt/free/b mnt/limited/empty",
        "mkdir mnt/limited/fifth",
    ] {
        site.sh_fails(script, OVER);
    }
    site.sh("cmp mnt/limited/a mnt/free/b; dd if=/dev/zero of=mnt/limited/a bs=64K count=16 conv=notrunc");
    assert_eq!(site.status()["problems"][0]["kind"], "quota_nearly_full");
    eventually(|| site.has_alerted("quota_nearly_full", "100% used"));
    site.sh("for round in 1 2 3; do rm mnt/limited/a; cp mnt/free/b mnt/limited/a; done");
    site.sh("mv mnt/limited/inner mnt/free; mv mnt/free/tree mnt/limited");
    assert_exact(&site, "limited");
    site.ok("status pool --check");
    site.sh("ebbfs quota set mnt/limited none; head -c 3M /dev/zero > mnt/limited/a");
    assert_eq!(site.json("quota list pool"), json!([]));
}

#[test]
fn a_quota_that_is_set_on_a_folder_in_use_stays_exact_through_a_kill_a_rollback_and_a_recover() {
    let site = Site::mounted();
    site.sh("mkdir -p mnt/a/b mnt/out; cd mnt/a; for n in $(seq 1500); do echo $n > b/$n; done; ln b/1 b/2 ../out");
    site.ok("snapshot create pool old");
    site.sh("(cd mnt/a; for n in $(seq 3 200); do mv b/$n $n; mkdir d$n; mv $n d$n; seq $n > b/$n; done) &
        ebbfs quota set mnt/a 1G; ebbfs quota set mnt/a/b 1G; ebbfs quota set mnt --user 0 1G; wait $!
        rm mnt/a/b/1");
    let assert_all = || ["a", "a/b"].into_iter().for_each(|folder| assert_exact(&site, folder));
    assert_all();
    site.sh("rm mnt/a/b/1??; sync mnt; rm mnt/a/b/2??");
    site.kill();
    site.ok("mount pool mnt");
    assert_all();
    site.ok("snapshot rollback pool old");
    assert_all();
    site.sh(&format!(
        "ebbfs unmount pool; rm -r pool; ebbfs recover pool {DISKS}; ebbfs mount pool mnt"
    ));
    assert_all();
    assert_eq!(used(&site, "kind", json!("user")), [1500 * 512, 1503]);
}

#[test]
fn a_folder_cannot_slip_into_a_quota_while_another_is_being_marked() {
    let site = Site::mounted();
    site.sh("cd mnt; mkdir excluded many large limited; (cd many; touch $(seq 3000))
        head -c 2M /dev/urandom > large/file
        ebbfs snapshot exclude excluded; ebbfs quota set limited 100K");
    let rename = |from: &str, to: &str| std::fs::rename(site.path(from), site.path(to));
    rename("mnt/many", "mnt/excluded/many").unwrap();
    let error = rename("mnt/large", "mnt/limited/large").unwrap_err();
    assert_eq!(error.kind(), std::io::ErrorKind::CrossesDevices);
}

#[test]
fn users_and_groups_have_quotas_that_only_the_pools_owner_sets() {
    let site = Site::open_to_all();
    site.sh(&format!("chmod 777 mnt; head -c 300K /dev/zero > mnt/roots; cp {EBBFS} program"));
    site.ok(&format!("quota set mnt --user {STRANGER} 256K"));
    site.ok("quota set pool --group 7 --files 1");
    let error = |script: &str| text(&site.sh_as_stranger(script).stderr);
    assert!(
        error("head -c 200K /dev/zero > mnt/own; head -c 200K /dev/zero > mnt/more").contains(OVER)
    );
    assert!(error(&format!("./program quota set mnt --user {STRANGER} none")).contains("owner"));
    site.sh_fails(&format!("chown {STRANGER} mnt/roots"), OVER);
    site.sh_fails("chgrp 7 mnt/roots mnt/own", OVER);
    assert_eq!(used(&site, "id", json!(7)), [300 << 10, 1]);
    site.refused("quota set mnt --user no-such-user 1M", 2, "there is no user");
    site.refused("quota set mnt/roots 1M", 1, "not a folder");
    site.refused("quota set d0 1M", 1, "not in a mounted pool");
}

#[test]
fn the_quota_that_status_suggests_for_the_root_keeps_the_room_to_narrow() {
    let machine = Machine::with_tmpfs(6, "size=16m");
    machine.make_pool(6, "", "");
    machine.ok("afr pool 0.1%");
    let status = machine.ok("status pool");
    let line = status.lines().find(|line| line.contains("every stripe to narrow")).unwrap();
    machine.sh(line.split('`').nth(1).unwrap());
    machine.sh_fails("head -c 64M /dev/urandom > mnt/large", OVER);
    assert!(std::fs::metadata(machine.path("mnt/large")).unwrap().len() > 30 * MIB as u64);
    machine.ok("wait pool");
    assert!(machine.rungs().contains("4+2") && !machine.ok("status pool").contains("to narrow"));
    machine.settle("afr pool 30%");
    assert!(!machine.rungs().contains("4+2"), "{}", machine.ok("status pool"));
}
