use ratatui::Terminal;
use ratatui::backend::TestBackend;

use super::*;
use crate::report::{Conversions, DiskCondition, DiskStatus, Progress, TunerStatus};

fn status(disks: u32, stripes: [u64; 3]) -> Status {
    let disk = |id| DiskStatus {
        id,
        path: format!("/srv/d{id:02}"),
        afr: 0.005,
        afr_source: "set".to_owned(),
        used_bytes: 42,
        free_bytes: 58,
        ..DiskStatus::default()
    };
    Status {
        tolerance: 3,
        stripes: ["6+3", "12+3", "24+3"].map(str::to_owned).into_iter().zip(stripes).collect(),
        disks: (0..disks).map(disk).collect(),
        conversions: Conversions {
            read_bytes: 1 << 20,
            reencode_read_bytes: 2 << 20,
            ..Conversions::default()
        },
        tuner: TunerStatus {
            target_rung: "24+3".to_owned(),
            reason: "the rate is low".to_owned(),
            work: Some(Progress {
                activity: "merging".to_owned(),
                task: None,
                done: 5,
                total: 20,
                seconds_left: None,
            }),
            ..TunerStatus::default()
        },
        ..Status::default()
    }
}

fn merge(time: u64) -> Event {
    Event { time, kind: "merge".to_owned(), what: "4 x 6+3 -> 24+3".to_owned(), ..Event::default() }
}

/// The screen's text, without colour, after the given updates.
fn screen(updates: &[Status], width: u16, height: u16) -> String {
    let mut view = View::new(Duration::from_secs(1));
    for status in updates {
        view.update((status.clone(), vec![merge(97)]), 100);
    }
    render(&view, width, height)
}

fn render(view: &View, width: u16, height: u16) -> String {
    let mut terminal = Terminal::new(TestBackend::new(width, height)).unwrap();
    terminal.draw(|frame| screen::draw(frame, view)).unwrap();
    let rows = terminal.backend().buffer().content.chunks(width.max(1).into());
    rows.map(|row| row.iter().map(|cell| cell.symbol()).collect::<String>() + "\n").collect()
}

fn options(count: u64) -> Options {
    Options { interval: Duration::ZERO, count: Some(count), plain: true }
}

#[test]
fn every_panel_and_every_disk_fits_80_by_24() {
    for disks in [3, 27, 60] {
        let text = screen(&[status(disks, [60, 0, 5])], 80, 24);
        for part in [
            "HEALTHY  3 more disks may fail",
            "Target 24+3: the rate is low",
            "5/20 groups",
            "60 × 6+3",
            "Failure rate 0.5%",
            "Overhead 1.406×",
            "re-encoding would read    2 MiB",
            "3s ago merge 4 x 6+3 -> 24+3",
        ] {
            assert!(text.contains(part), "{part:?} is not in\n{text}");
        }
        let grid = text.split("Disks").nth(1).unwrap().split("Stripes").next().unwrap();
        assert_eq!(grid.matches("0.5%").count(), disks as usize, "{text}");
    }
}

#[test]
fn a_larger_screen_names_the_disks_and_their_sources() {
    let text = screen(&[status(27, [80, 0, 0])], 160, 50);
    assert!(text.contains("d26 ok ■■■■······ 42% 0.5% set"), "{text}");
}

#[test]
fn a_merge_changes_the_map_and_the_charts_without_colour() {
    let before = status(27, [8, 0, 0]);
    assert!(
        screen(std::slice::from_ref(&before), 80, 24).contains(&format!("\n{} ", "░░░ ".repeat(8)))
    );
    let text = screen(&[before, status(27, [4, 0, 1])], 80, 24);
    assert!(text.contains(&format!("\n{} {} ", "▇".repeat(15), "░░░ ".repeat(4))), "{text}");
    assert!(text.contains("Overhead 1.312×, peak 1.500×"), "{text}");
}

#[test]
fn one_narrow_stripe_among_millions_stays_on_the_map() {
    assert!(screen(&[status(27, [1, 0, 9_000_000])], 80, 24).contains("▇░\n"));
}

#[test]
fn a_lost_disk_stays_in_sight_however_many_there_are() {
    for (disks, shown) in [(27, "26 GONE"), (60, "59 X"), (500, "499 X")] {
        let mut status = status(disks, [1, 0, 0]);
        status.disks.last_mut().unwrap().state = DiskCondition::Missing;
        let text = screen(&[status], 80, 24);
        assert!(text.contains(shown), "{text}");
    }
}

#[test]
fn the_health_comes_first_on_any_screen_with_room_for_it() {
    for status in [Status::default(), status(3, [1, 1, 1]), status(60, [u64::MAX; 3])] {
        for (width, height) in
            [(0, 0), (1, 1), (1, 40), (9, 1), (20, 5), (40, 12), (79, 17), (300, 90)]
        {
            let text = screen(std::slice::from_ref(&status), width, height);
            assert_eq!(text.starts_with(" HEALTHY"), width >= 9, "{text}");
        }
    }
}

#[test]
fn the_screen_and_the_plain_lines_both_show_every_trouble() {
    let mut status = status(27, [4, 0, 1]);
    (status.cannot_commit, status.read_only) = (true, Some("the index is full".to_owned()));
    (status.domain_tolerance, status.domain_tolerance_wanted) = (Some(0), 1);
    (status.rebuild_seconds, status.assumed_rebuild_seconds) = (Some(7200), 3600);
    (status.metadata_below_target, status.tuner.held_by_domains) = (true, true);
    (status.stranded_bytes, status.disks[3].slow) = (5 << 20, true);
    status.disks[4].repair_delay_seconds = Some(540);
    status.tuner.work.as_mut().unwrap().seconds_left = Some(60);
    crate::problems::list("/p".as_ref(), &mut status);
    let mut lines = Vec::new();
    plain::run(&options(1), &mut || Ok((status.clone(), Vec::new())), &mut lines).unwrap();
    let screen = screen(&[status], 80, 24);
    assert!(screen.contains("3 ~"), "{screen}");
    for text in [screen, String::from_utf8(lines).unwrap()] {
        assert!(!text.to_lowercase().contains("healthy"), "{text}");
        for part in [
            "cannot commit: the index is full",
            "on 24+3 by domain_tolerance",
            "about 1m left",
            "wait 9m for 1 disk",
            "below target for the metadata",
            "domain_tolerance asks for 1",
            "a rebuild would take about 2h, and the model assumes 1h",
            "/srv/d03 is slow",
            "5 MiB stranded",
        ] {
            assert!(text.contains(part), "{part:?} is not in\n{text}");
        }
    }
}

#[test]
fn like_events_in_a_row_share_a_line() {
    let mut view = View::new(Duration::from_secs(1));
    let lost = Event { time: 90, kind: "disk".to_owned(), ..Event::default() };
    view.update((status(3, [1, 0, 0]), vec![lost, merge(91), merge(92), merge(99)]), 100);
    let text = render(&view, 80, 24);
    assert!(text.contains("1s ago [3] merge") && text.contains("10s ago disk"), "{text}");
}

#[test]
fn names_from_the_pool_are_escaped() {
    let mut status = status(3, [1, 0, 0]);
    status.disks[0].path = "/srv/a\x1b[2Jb".to_owned();
    assert!(screen(&[status], 80, 24).contains("a\\u{1b}[2Jb"));
}

#[test]
fn plain_lines_give_each_update_and_each_event_once() {
    let mut histories = [vec![5], vec![5, 5, 5], vec![5, 5, 5], vec![5, 5, 6]].into_iter();
    let mut fetch =
        || Ok((status(27, [4, 0, 1]), histories.next().unwrap().into_iter().map(merge).collect()));
    let mut out = Vec::new();
    plain::run(&options(4), &mut fetch, &mut out).unwrap();
    let text = String::from_utf8(out).unwrap();
    assert_eq!(text.matches("1970-01-01T00:00:05Z merge 4 x 6+3 -> 24+3\n").count(), 3, "{text}");
    assert_eq!(text.matches("00:00:06Z merge").count(), 1, "{text}");
    assert_eq!(text.matches("rate 0.5%; stripes 4 x 6+3, 0 x 12+3, 1 x 24+3").count(), 4, "{text}");
}

#[test]
fn a_closed_pipe_ends_the_lines_quietly() {
    let (reader, mut writer) = io::pipe().unwrap();
    drop(reader);
    let mut fetch = || Ok((Status::default(), Vec::new()));
    plain::run(&options(u64::MAX), &mut fetch, &mut writer).unwrap();
}
