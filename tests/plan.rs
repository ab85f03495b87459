//! `ebbfs plan`, run as a user runs it. Expected figures are worked out by hand in each test.

use std::fs;
use std::process::{Command, Output};

use serde_json::Value;
use tempfile::TempDir;

const INSTANT: &str = "--data-per-disk 0";

fn run(dir: &TempDir, name: &str, trace: &str, flags: &str) -> Output {
    fs::write(dir.path().join(name), trace).unwrap();
    let mut command = Command::new(env!("CARGO_BIN_EXE_ebbfs"));
    command.current_dir(dir).args(["plan", "--trace", name]).args(flags.split(' '));
    command.output().unwrap()
}

fn plan(trace: &str, flags: &str) -> Value {
    let output = run(&TempDir::new().unwrap(), "t.csv", trace, &format!("--json {flags}"));
    assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
    serde_json::from_slice(&output.stdout).unwrap()
}

#[track_caller]
fn assert_near(value: &Value, expected: f64) {
    assert!((value.as_f64().unwrap() - expected).abs() < 1e-6, "{value} is not {expected}");
}

#[test]
fn the_bathtub_merges_once_and_splits_once() {
    let report = plan(include_str!("../config/bathtub.csv"), &format!("--disks 27 {INSTANT}"));
    assert_near(&report["space_saved"], 547.0 / 1460.0 * (1.0 - 1.25 / 1.5));
    // For 12 data shards, the merge reads 6 and writes 3; the split reads 9 and writes 6.
    assert_near(&report["io_per_data_byte"]["read"], 15.0 / 12.0);
    assert_near(&report["io_per_data_byte"]["written"], 9.0 / 12.0);
    assert_near(&report["io_per_data_byte"]["reencode_read"], 2.0);
    assert_near(&report["days_below_target"], 0.0);
}

#[test]
fn moves_follow_the_hysteresis_up_to_the_last_row() {
    let report = plan("0,3%\n100,1.4%\n200,0.5%\n300,1.4%\n400,1.6%\n500,10%", "--disks 27");
    let moves = report["moves"].as_array().unwrap().iter();
    let moves: Vec<_> =
        moves.map(|m| (m["day"].as_f64().unwrap(), m["to"].as_str().unwrap())).collect();
    assert_eq!(moves, [(0.0, "12+3"), (200.0, "24+3"), (400.0, "12+3"), (500.0, "6+3")]);
}

#[test]
fn a_sudden_rise_is_below_target_until_the_split_ends_or_while_no_rung_is_enough() {
    // Each disk moves its own data once in 8 days, and the split moves (21 + 12) / 24 of it.
    let flags = "--disks 27 --data-per-disk 691200 --io-per-disk 1";
    let report = plan("0,0.5%\n100,10%\n200,20%\n230,10%\n300,10%", flags);
    assert_near(&report["days_below_target"], 11.0 + 30.0);
    assert_near(&report["days_no_rung_meets_target"], 30.0);
    assert_near(&report["days_on_rung"]["24+3"], 100.0 - 5.0 + 11.0);
}

#[test]
fn one_bad_disk_narrows_only_the_groups_on_it() {
    let report = plan("day,disk,afr\n0,,0.5%\n100,7,80%\n200,,0.5%", "--disks 108");
    assert_near(&report["splits_per_group"], 27.0 / 108.0);
    assert_eq!(report["moves"][1]["to"], "12+3");
}

#[test]
fn ten_thousand_disks_with_rows_of_their_own_match_one_common_curve() {
    let rows: String = (0..10_000)
        .map(|disk| format!("0,d{disk},0.5%\n400,d{disk},3%\n800,d{disk},3%\n"))
        .collect();
    let each = plan(&format!("day,disk,afr\n{rows}"), &format!("--disks 10000 {INSTANT}"));
    assert_near(&each["mean_overhead"], (1.125 + 1.25) / 2.0);
}

#[test]
fn a_piggybacked_ladder_is_costed_by_the_sub_symbols_that_it_reads() {
    let report = plan("0,1%", "--disks 15 --ladder 6+2,12+3");
    assert_near(&report["io_per_data_byte"]["read"], (2.0 + 6.0 / 3.0) / 6.0);
}

#[test]
fn the_default_ladder_is_the_one_that_init_picks() {
    let report = plan("0,1%", &format!("--disks 12 {INSTANT}"));
    assert_eq!(report["ladder"], serde_json::json!(["4+3", "8+3"]));
    assert_near(&report["mean_overhead"], 11.0 / 8.0);
}

#[test]
fn the_chart_keeps_a_file_name_as_text() {
    let dir = TempDir::new().unwrap();
    let output = run(&dir, "a<b>&.csv", "0,0.5%", &format!("--disks 27 --svg c.svg {INSTANT}"));
    assert!(String::from_utf8_lossy(&output.stdout).contains("25% against 6+3"));
    let chart = fs::read_to_string(dir.path().join("c.svg")).unwrap();
    assert!(
        chart.contains("a&lt;b&gt;&amp;.csv on 27 disks") && chart.contains("25% of space saved")
    );
}

#[test]
fn bad_input_is_refused_with_the_cause() {
    for (trace, flags, status, cause) in [
        ("day,afr\n0,0.5", "--disks 27", 1, "line 2"),
        ("0,1%", "--disks 20 --ladder 6+3,24+3", 1, "24+3 needs 27 disks"),
        (
            "day,disk,afr\n0,a,1%\n0,b,1%\n0,c,1%\n0,d,1%",
            "--disks 3 --ladder 2+1",
            1,
            "names 4 disks",
        ),
        ("0,1%", "--disks 27 --svg ./t.csv", 1, "overwrite the trace"),
        ("0,1%", "--disks 27 --design-afr 16", 2, "ambiguous"),
        ("0,1%", "--disks 100001", 2, "100000"),
    ] {
        let output = run(&TempDir::new().unwrap(), "t.csv", trace, flags);
        let message = String::from_utf8_lossy(&output.stderr);
        assert!(
            output.status.code() == Some(status) && message.contains(cause),
            "{flags}: {message}"
        );
    }
}
