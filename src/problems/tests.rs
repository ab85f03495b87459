use std::process::Command;

use super::*;
use crate::report::{DiskCondition, Health};

const GIB: u64 = 1 << 30;

/// A mounted and healthy pool of five disks on 3+2 after `change`, with its lists.
fn listed(dir: &str, change: impl FnOnce(&mut Status)) -> Status {
    let disk = |id| DiskStatus {
        id,
        path: format!("{dir}-d{id}"),
        free_bytes: 50 * GIB,
        ..DiskStatus::default()
    };
    let mut status = Status {
        mount_point: Some("/mnt".into()),
        tolerance: 2,
        ladder: vec!["3+2".into()],
        shard_size_bytes: 4 << 20,
        logical_bytes: 90 * GIB,
        available_bytes: 150 * GIB,
        disks: (0..5).map(disk).collect(),
        ..Status::default()
    };
    change(&mut status);
    list(Path::new(dir), &mut status);
    status
}

/// The kinds of the problems, each with the number of its disk.
fn kinds(change: impl FnOnce(&mut Status)) -> String {
    let name = |it: &Problem| it.disk_id.map_or(it.kind.clone(), |id| format!("{}:{id}", it.kind));
    Vec::from_iter(listed("/p", change).problems.iter().map(name)).join(" ")
}

fn everything(status: &mut Status) {
    (status.health, status.tolerance, status.available_bytes) = (Health::Degraded, 0, 0);
    (status.stripes_below_target, status.metadata_below_target) = (1, true);
    (status.domain_tolerance, status.domain_tolerance_wanted) = (Some(0), 1);
    (status.tuner.paused, status.free_to_narrow_bytes) = (true, 1);
    status.disks[0].state = DiskCondition::Missing;
    status.disks[0].repair_delay_seconds = Some(1);
    status.disks[1].state = DiskCondition::Failed;
    status.disks[2].slow = true;
    status.rebuild_seconds = Some(1);
}

#[test]
fn a_shell_hands_every_action_the_pools_paths_as_they_are() {
    let dir = "/it's `a` $(b) \"c\" \\ \n\x1b é";
    let status = listed(dir, everything);
    assert!(status.problems.len() > 8 && status.hints.len() > 2);
    for Problem { action, disk, .. } in status.problems.iter().chain(&status.hints) {
        let script = format!(r#"ebbfs() {{ printf '%s\0' "$@"; }}; EDITOR=ebbfs; {action}"#);
        let output = Command::new("bash").args(["-c", &script]).output().unwrap();
        let words = String::from_utf8(output.stdout).unwrap();
        assert!(output.stderr.is_empty() && !action.contains(char::is_control), "{action}");
        assert!(words.split('\0').any(|word| word.starts_with(dir)), "{action}");
        assert!(disk.iter().all(|path| words.split('\0').any(|word| word == path)), "{action}");
    }
}

#[test]
fn what_the_owner_chose_is_a_hint_and_no_problem() {
    let status = listed("/p", |status| {
        (status.tuner.paused, status.free_to_narrow_bytes) = (true, GIB);
        (status.mounted_read_only, status.read_only) = (true, Some("ro".into()));
    });
    assert_eq!((status.problems.len(), status.hints.len()), (0, 3));
}

#[test]
fn room_is_a_problem_before_it_has_run_out() {
    let with_room = |gib| kinds(|status| status.available_bytes = gib * GIB);
    assert_eq!([11, 9, 0].map(with_room), ["", "nearly_full", "full"]);
    let compressed = |status: &mut Status| {
        (status.available_bytes, status.compression_saved_bytes) = (9 * GIB, 45 * GIB);
    };
    assert_eq!(kinds(compressed), "");
}

#[test]
fn a_full_disk_is_named_only_if_it_stops_the_writes_while_others_have_room() {
    let with_full = |full: usize, available_bytes| {
        kinds(|status| {
            status.available_bytes = available_bytes;
            status.disks[..full].iter_mut().for_each(|disk| disk.free_bytes = 9 << 20);
        })
    };
    assert_eq!(with_full(1, 0), "disk_full:0 full");
    assert_eq!(with_full(1, 150 * GIB), "");
    assert_eq!(with_full(5, 0), "full");
}

#[test]
fn a_lost_disk_whose_replacement_has_its_path_is_not_to_be_replaced_again() {
    let status = listed("/p", |status| {
        status.disks.push(DiskStatus { id: 5, ..status.disks[0].clone() });
        status.disks[0].state = DiskCondition::Missing;
    });
    assert_eq!(status.problems[0].action, "ebbfs wait /p");
}

#[test]
fn an_awaited_disk_says_until_when_and_an_offline_one_is_taken_back_if_data_needs_it() {
    let first_problem = |state, damaged_stripes| {
        let status = listed("/p", |status| {
            (status.disks[0].state, status.damaged_stripes) = (state, damaged_stripes);
            status.disks[0].awaited_until = Some(1_800_000_000);
        });
        status.problems[0].clone()
    };
    for (state, kind) in
        [(DiskCondition::Missing, "disk_lost"), (DiskCondition::Offline, "disk_offline")]
    {
        let problem = first_problem(state, 0);
        assert_eq!((&*problem.kind, &*problem.action), (kind, "ebbfs disk replace /p /p-d0 /p-d0"));
        assert!(problem.line().contains("until 2027-01-15T08:00:00Z"), "{}", problem.line());
    }
    assert_eq!(first_problem(DiskCondition::Offline, 1).action, "ebbfs disk online /p /p-d0");
}

#[test]
fn a_scrub_is_overdue_after_half_its_interval_and_one_that_runs_is_given_a_week() {
    let after = |interval_days: u64, days: u64, is_running: bool| {
        kinds(|status| {
            status.scrub.interval_seconds = Some(interval_days * 86_400);
            status.scrub.unscrubbed_seconds = days * 86_400;
            status.scrub.running = is_running.then(Default::default);
        })
    };
    assert_eq!([after(30, 44, false), after(1, 7, true)], ["", ""]);
    assert_eq!([after(30, 46, true), after(1, 2, false), after(1, 9, true)], ["scrub_overdue"; 3]);
    assert_eq!(kinds(|status| status.scrub.unscrubbed_seconds = u64::MAX), "");
}
