use std::fs;

use tempfile::TempDir;

use super::*;
use crate::risk::smart::tests::{TAKEN_S, fixture};

struct Bench {
    dir: TempDir,
    disks: Vec<DiskFacts>,
}

impl Bench {
    fn new() -> Self {
        let dir = TempDir::new().unwrap();
        let path = |id| dir.path().join(format!("d{id}"));
        let disk =
            |id| DiskFacts { id, path: path(id), added_s: TAKEN_S as u64, ..Default::default() };
        Self { disks: (0..3).map(disk).collect(), dir }
    }

    fn write(&self, name: &str, text: &str) {
        fs::write(self.dir.path().join(name), text).unwrap();
    }

    fn give_reading(&self, file: &str, name: &str) {
        self.write(file, &fs::read_to_string(fixture(name)).unwrap());
    }

    fn rates(&self, config: &str) -> Result<Rates, String> {
        Rates::new(&toml::from_str(config).map_err(|error| error.to_string())?, self.dir.path())
    }

    fn afrs(&self, rates: &mut Rates, after_s: f64) -> Vec<f64> {
        rates.sample(TAKEN_S + after_s, TAKEN_S, &self.disks).iter().map(|rate| rate.afr).collect()
    }

    /// Samples until the first disk's fetch in the background has had its effect.
    fn settle(&self, rates: &mut Rates, after_s: f64, source: &str) -> f64 {
        for _ in 0..5000 {
            let rate = rates.sample(TAKEN_S + after_s, 0.0, &self.disks).remove(0);
            if rate.source == source {
                return rate.afr;
            }
            std::thread::sleep(std::time::Duration::from_millis(2));
        }
        panic!("the source never became {source:?}");
    }
}

const FROM_FILES: &str = "source = 'estimate'\nsmart_dir = '.'";

#[test]
fn the_set_rate_applies_and_is_ten_percent_until_given() {
    let mut bench = Bench::new();
    bench.disks[1].set_afr = Some(0.005);
    assert_eq!(bench.afrs(&mut bench.rates("").unwrap(), 0.0), [0.1, 0.005, 0.1]);
}

#[test]
fn a_trace_plays_at_its_speed_except_on_a_disk_with_another_source() {
    let bench = Bench::new();
    bench.write("t.csv", "day,disk,afr\n0,,5%\n60,,1%\n90,d1,80%");
    let config = "source = 'trace'\ntrace = 't.csv'\nspeed = '30d/s'\n[[disk]]\npath = 'd2/'\nsource = 'set'";
    let mut rates = bench.rates(config).unwrap();
    assert_eq!(bench.afrs(&mut rates, -5.0), [0.05, 0.05, 0.1]);
    assert_eq!(bench.afrs(&mut rates, 2.0), [0.01, 0.01, 0.1]);
    assert_eq!(bench.afrs(&mut rates, 1e6), [0.01, 0.8, 0.1]);
}

#[test]
fn the_fingerprint_follows_values_and_speed_but_not_spelling() {
    let bench = Bench::new();
    let fingerprint = |trace, speed| {
        bench.write("t.csv", trace);
        let config = format!("source = 'trace'\ntrace = 't.csv'\nspeed = {speed}");
        bench.rates(&config).unwrap().trace_fingerprint().unwrap()
    };
    let original = fingerprint("0,1.5%", "60");
    assert_eq!(fingerprint("Day;AFR\r\n0;1,5 %", "'1h/m'"), original);
    assert_ne!(fingerprint("0,1.6%", "60"), original);
    assert_ne!(fingerprint("0,1.5%", "61"), original);
}

#[test]
fn the_first_sample_already_reflects_the_readings() {
    let bench = Bench::new();
    bench.give_reading("d0.json", "ata-healthy");
    bench.give_reading("d1.json", "nvme-media-errors");
    assert_eq!(bench.afrs(&mut bench.rates(FROM_FILES).unwrap(), 0.0), [0.02, 0.8, 0.1]);
}

#[test]
fn only_a_good_reading_lowers_an_estimate() {
    let bench = Bench::new();
    bench.give_reading("d0.json", "ata-pending");
    let mut rates = bench.rates(FROM_FILES).unwrap();
    assert_eq!(bench.afrs(&mut rates, 0.0)[0], 1.0);
    bench.give_reading("d0.json", "open-failed");
    assert_eq!(bench.settle(&mut rates, 10.0, "no SMART reading"), 1.0);
    bench
        .write("d0.json", r#"{"smart_status":{"passed":true},"local_time":{"time_t":1750000000}}"#);
    assert_eq!(bench.settle(&mut rates, 20.0, "SMART reading is partial"), 1.0);
    bench.give_reading("d0.json", "ata-healthy");
    assert_eq!(bench.settle(&mut rates, 30.0, "age"), 0.02);
}

#[test]
fn after_a_restart_a_missing_or_old_reading_keeps_the_last_estimate_and_a_bad_one_raises_it() {
    let mut bench = Bench::new();
    for disk in &mut bench.disks {
        disk.last_estimate = Some(0.3);
    }
    bench.give_reading("d1.json", "ata-healthy");
    bench.give_reading("d2.json", "ata-failing");
    let a_week_s = 7.0 * SECONDS_PER_DAY;
    assert_eq!(bench.afrs(&mut bench.rates(FROM_FILES).unwrap(), a_week_s), [0.3, 0.3, 1.4]);
}

#[test]
fn disks_with_the_same_name_do_not_share_a_reading() {
    let mut bench = Bench::new();
    bench.disks[1].path = bench.dir.path().join("elsewhere/d0");
    bench.give_reading("d0.json", "ata-healthy");
    assert_eq!(bench.afrs(&mut bench.rates(FROM_FILES).unwrap(), 0.0), [0.1; 3]);
}

#[test]
fn a_command_gets_its_device_as_one_argument_and_may_exit_non_zero() {
    let bench = Bench::new();
    bench.give_reading("a b; $c", "scsi-defects");
    let config = r#"
        source = "estimate"
        age = "6.5y"
        smartctl = ["sh", "-c", "cat \"$0\"; exit 8"]
        [[disk]]
        path = "d0"
        device = "a b; $c"
    "#;
    let rate = bench.rates(config).unwrap().sample(TAKEN_S, 0.0, &bench.disks[..1]).remove(0);
    assert_eq!(
        (rate.afr, rate.source.as_str(), rate.measured),
        (0.3, "SMART: 21 grown defects", true)
    );
}

#[test]
fn disks_behind_one_controller_are_each_read_with_their_own_device_type() {
    let bench = Bench::new();
    bench.give_reading("bus -d megaraid,0", "scsi-defects");
    bench.give_reading("bus -d megaraid,1", "ata-pending");
    let config = r#"
        source = "estimate"
        smartctl = ["sh", "-c", "cat \"$2 $0 $1\""]
        disk = [
            { path = "d0", device = "bus", device_type = "megaraid,0" },
            { path = "d1", device = "bus", device_type = "megaraid,1" },
        ]
    "#;
    let rates = bench.rates(config).unwrap().sample(TAKEN_S, 0.0, &bench.disks[..2]);
    let sources: Vec<&str> = rates.iter().map(|rate| rate.source.as_str()).collect();
    assert_eq!(sources, ["SMART: 21 grown defects", "SMART: 3 pending sectors"]);
}

#[test]
fn a_device_type_cancels_the_one_in_the_common_command() {
    let bench = Bench::new();
    bench.give_reading("bus --device=scsi -d auto -d sat", "ata-pending");
    let config = r#"
        source = "estimate"
        smartctl = ["sh", "-c", "cat \"$5 $0 $1 $2 $3 $4\"", "--device=scsi"]
        disk = [{ path = "d0", device = "bus", device_type = "sat" }]
    "#;
    let rate = bench.rates(config).unwrap().sample(TAKEN_S, 0.0, &bench.disks[..1]).remove(0);
    assert_eq!(rate.source, "SMART: 3 pending sectors");
}

#[test]
fn without_smart_the_estimate_follows_age_and_damage() {
    let mut bench = Bench::new();
    bench.disks[2].errors = 5;
    let mut rates =
        bench.rates("source = 'estimate'\n[[disk]]\npath = 'd1'\nage = '6.5y'").unwrap();
    assert_eq!(bench.afrs(&mut rates, 0.0), [0.025, 0.08, 0.12]);
}

#[test]
fn a_wrong_config_is_refused_with_the_cause() {
    for (config, cause) in [
        ("source = 'trace'", "needs a file"),
        ("source = 'trace'\ntrace = 'gone.csv'", "gone.csv"),
        ("source = 'smart'", "estimate"),
        ("speed = '1d/0'", "not a speed"),
        ("speed = -1", "not a speed"),
        ("smart_max_age = '2'", "no unit"),
        ("smartctl = []", "empty"),
        ("sped = 1", "unknown field"),
        ("[[disk]]\npath = 'd0'\n[[disk]]\npath = 'd0/'", "twice"),
        ("[[disk]]\npath = 'd0'\ndevice = 'a'\nsmart_file = 'b'", "keep one"),
        ("[[disk]]\npath = 'd0'\ndevice_type = 'sat'\nsmart_file = 'b'", "keep one"),
        ("[[disk]]\npath = 'd0'\ndevice_type = '-d sat'", "not a device type"),
    ] {
        let error = Bench::new().rates(config).err().unwrap();
        assert!(error.contains(cause), "{config}: {error}");
    }
}

#[test]
fn a_drive_that_sleeps_keeps_its_reading_and_its_sign_outlasts_a_restart() {
    let mut bench = Bench::new();
    bench.disks[0].device = Some(0);
    bench.give_reading("d0.json", "ata-pending");
    let mut rates = bench.rates(FROM_FILES).unwrap();
    let awake = rates.sample(TAKEN_S, 0.0, &bench.disks).remove(0);
    let standby = r#"{"smartctl":{"messages":[{"string":"Device is in STANDBY mode, exit(2)"}]}}"#;
    bench.write("d0.json", standby);
    // This fetch begins after that of the first disk.
    bench.give_reading("d1.json", "ata-failing");
    let mut now_s = TAKEN_S;
    while rates.sample(now_s, 0.0, &bench.disks)[1].afr < 1.0 || now_s < TAKEN_S + 100.0 {
        now_s += 5.0;
        std::thread::sleep(std::time::Duration::from_millis(2));
    }
    assert_eq!(rates.sample(now_s, 0.0, &bench.disks)[0], awake);

    bench.disks[0].drive = rates.drive(&bench.disks[0]).facts;
    let mut restarted = bench.rates(FROM_FILES).unwrap();
    restarted.sample(now_s, 0.0, &bench.disks);
    let report = restarted.drive(&bench.disks[0]);
    assert_eq!(
        (report.facts.failing.as_deref(), report.smart_error),
        (Some("3 pending sectors"), None)
    );
}

#[test]
fn a_count_can_be_accepted_and_a_failed_health_check_cannot() {
    for (reading, accepted, is_failing) in [
        ("ata-pending", "3 pending sectors", false),
        ("ata-pending", "2 pending sectors", true),
        ("ata-failing", "health check failed", true),
        ("ata-vendor-attributes", "", false),
    ] {
        let mut bench = Bench::new();
        (bench.disks[0].device, bench.disks[0].drive.accepted) = (Some(0), Some(accepted.into()));
        bench.give_reading("d0.json", reading);
        let mut rates = bench.rates("smart_dir = '.'").unwrap();
        assert_eq!(bench.afrs(&mut rates, 0.0)[0], DEFAULT_AFR);
        assert_eq!(rates.drive(&bench.disks[0]).facts.failing.is_some(), is_failing, "{reading}");
    }
}
