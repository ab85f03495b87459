use super::*;
use crate::report::{DiskCondition, DiskStatus, Health, Progress};

/// The summary of a mounted and healthy pool, after `change`.
fn summary(change: impl FnOnce(&mut Status)) -> String {
    let mut status = Status {
        mount_point: Some("/mnt".into()),
        tolerance: 1,
        available_bytes: 1 << 30,
        ladder: vec!["2+1".into(), "4+1".into()],
        journal_copies: 2,
        checkpoint_copies: 3,
        assumed_rebuild_seconds: 86_400,
        disks: vec![DiskStatus::default(); 6],
        ..Status::default()
    };
    change(&mut status);
    problems::list(Path::new("/p"), &mut status);
    let mut out = Vec::new();
    write_summary(Path::new("/p"), &status, false, &mut out).unwrap();
    String::from_utf8(out).unwrap()
}

#[track_caller]
fn assert_says(text: &str, parts: &[&str]) {
    parts.iter().for_each(|part| assert!(text.contains(part), "{part:?} is not in\n{text}"));
}

#[test]
fn a_troubled_pool_gets_advice_and_its_paths_stay_text() {
    let mut status = Status {
        health: Health::Damaged,
        free_to_narrow_bytes: 3 << 30,
        ladder: vec!["2+1".into()],
        disks: vec![DiskStatus {
            path: "/srv/\x1b[2Jd0".into(),
            state: DiskCondition::Missing,
            ..DiskStatus::default()
        }],
        ..Status::default()
    };
    problems::list(Path::new("/p"), &mut status);
    let mut out = Vec::new();
    write_summary(Path::new("/p"), &status, false, &mut out).unwrap();
    let text = String::from_utf8(out).unwrap();
    for expected in [
        "damaged",
        "ebbfs disk replace /p",
        "ebbfs scrub /p",
        "free 3 GiB",
        "3 more working disks",
        "[2Jd0",
    ] {
        assert!(text.contains(expected), "{expected} is not in {text}");
    }
    assert!(!text.contains('\x1b'));
}

#[test]
fn a_pool_that_cannot_commit_gives_the_cause_and_never_looks_well() {
    for health in [Health::Healthy, Health::Degraded, Health::Damaged] {
        let text = summary(|status| {
            (status.health, status.cannot_commit) = (health, true);
            status.read_only = Some("the index is full".into());
        });
        assert_says(&text, &["cannot be made durable (the index is full)", "takes no writes"]);
        for untruth in ["healthy", "To do    nothing", "journal to repair", "runs by itself"] {
            assert!(!text.contains(untruth), "{text}");
        }
    }
}

#[test]
fn figures_that_need_no_action_are_shown_without_advice() {
    let text = summary(|status| {
        (status.stranded_bytes, status.rebuild_seconds) = (5 << 20, Some(86_400));
        (status.tuner.held_by_domains, status.tuner.target_rung) = (true, "2+1".into());
        status.tuner.work = Some(Progress { seconds_left: Some(90), ..Progress::default() });
    });
    assert_says(&text, &["5 MiB stranded", "about 1d for the fullest disk", "about 1m 30s left"]);
    assert_says(&text, &["held on 2+1", "checkpoint on 3 disks", "To do    nothing"]);
}

#[test]
fn weak_metadata_a_slow_disk_and_an_awaited_disk_each_get_advice() {
    let text = summary(|status| {
        (status.metadata_below_target, status.disks[0].slow) = (true, true);
        status.disks[1].state = DiskCondition::Missing;
        status.disks[1].repair_delay_seconds = Some(540);
    });
    assert_says(&text, &["below target for the metadata", "1 slow", "is slow", ", slow)"]);
    assert_says(&text, &["another 9m for 1 disk", "starts the repair now\nTo do    ebbfs wait /p"]);
}

#[test]
fn only_a_pin_above_the_first_rung_is_blamed_for_a_lost_domain_tolerance() {
    for (pinned, is_blamed) in [(None, false), (Some("2+1"), false), (Some("4+1"), true)] {
        let text = summary(|status| {
            (status.domain_tolerance, status.domain_tolerance_wanted) = (Some(0), 1);
            status.tuner.pinned = pinned.map(str::to_owned);
        });
        assert_says(&text, &["domain_tolerance asks for 1"]);
        assert_eq!(text.contains("overrides it"), is_blamed, "{text}");
    }
}

#[test]
fn the_suggested_repair_hours_are_those_of_the_first_rung() {
    for (rung, assumed_hours, suggested) in [("2+1", 24, 61), ("4+1", 48, 31)] {
        let text = summary(|status| {
            status.stripes.insert(rung.into(), 10);
            status.assumed_rebuild_seconds = assumed_hours * 3600;
            status.rebuild_seconds = Some(60 * 3600 + 1);
        });
        assert_says(&text, &[&format!("repair_hours = {suggested} ")]);
    }
}

#[test]
fn stripes_that_stay_on_fewer_parities_than_the_target_rung_has_are_reported() {
    let with = |narrow_stripes| {
        summary(|status| {
            (status.ladder[1], status.tuner.target_rung) = ("4+2".into(), "4+2".into());
            status.stripes = [("2+1".into(), narrow_stripes), ("4+2".into(), 9)].into();
        })
    };
    assert_says(&with(1), &["4+2 has 2 parities", "(1 stripe now)", "To do    ebbfs ladder /p"]);
    assert!(!with(1).contains("To do    nothing"));
    assert!(!with(0).contains("ebbfs ladder"));
}
