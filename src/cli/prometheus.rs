//! The status in Prometheus's text format. Every sample carries the pool directory as a label.

use std::collections::BTreeMap;
use std::path::Path;

use super::wording::DISK_STATES;
use crate::report::{BucketTraffic, DiskStatus, Health, Problem, Status};

struct Metrics {
    pool: String,
    text: String,
}

impl Metrics {
    /// A sample is its further labels and its value. Counters are known by their name's ending.
    fn family(&mut self, name: &str, help: &str, samples: impl IntoIterator<Item = (String, f64)>) {
        let kind = if name.ends_with("_total") { "counter" } else { "gauge" };
        self.text += &format!("# HELP ebbfs_{name} {help}\n# TYPE ebbfs_{name} {kind}\n");
        for (labels, value) in samples {
            self.text += &format!("ebbfs_{name}{{pool=\"{}\"{labels}}} {value}\n", self.pool);
        }
    }

    fn single(&mut self, name: &str, help: &str, value: u64) {
        self.family(name, help, [(String::new(), value as f64)]);
    }
}

fn escape(value: &str) -> String {
    let value = value.replace('\\', r"\\").replace('"', "\\\"").replace('\n', r"\n");
    // The format has no escape for other control characters.
    value.replace(char::is_control, "\u{fffd}")
}

fn label(name: &str, value: &str) -> String {
    format!(",{name}=\"{}\"", escape(value))
}

/// `status` is `None` for a pool that cannot be read, which has no figure but `ebbfs_up`.
pub fn render(dir: &Path, status: Option<&Status>) -> String {
    let mut metrics = Metrics { pool: escape(&dir.to_string_lossy()), text: String::new() };
    metrics.single("up", "1 if the pool's status could be read.", status.is_some().into());
    if let Some(status) = status {
        let help = "When these figures were read, which shows a file of them that has gone stale.";
        metrics.single("status_timestamp_seconds", help, crate::clock::now_s());
        problems(&mut metrics, &status.problems);
        safety(&mut metrics, status);
        times(&mut metrics, status);
        space(&mut metrics, status);
        tuner(&mut metrics, status);
        disks(&mut metrics, &status.disks);
    }
    metrics.text
}

fn problems(metrics: &mut Metrics, problems: &[Problem]) {
    metrics.single("problems", "Problems that need a person.", problems.len() as u64);
    let mut samples = BTreeMap::new();
    for Problem { kind, disk, disk_id, .. } in problems {
        let mut labels = label("kind", kind);
        labels.extend(disk_id.map(|id| label("id", &id.to_string())));
        labels.extend(disk.as_deref().map(|path| label("disk", path)));
        samples.insert(labels, 1.0);
    }
    metrics.family("problem", "1 for each problem that the pool has now.", samples);
}

fn safety(metrics: &mut Metrics, status: &Status) {
    let states = [
        (Health::Healthy, "healthy"),
        (Health::Degraded, "degraded"),
        (Health::Damaged, "damaged"),
    ];
    let health =
        states.map(|(state, name)| (label("state", name), (state == status.health).into()));
    metrics.family("health", "1 for the state that the pool is in.", health);
    for (name, help, value) in [
        ("mounted", "1 while the pool is mounted.", status.mount_point.is_some().into()),
        ("read_only", "1 while the pool takes no writes.", status.read_only.is_some().into()),
        ("cannot_commit", "1 while changes cannot be made durable.", status.cannot_commit.into()),
        ("tolerance", "Disks that may fail with nothing lost.", status.tolerance.into()),
        ("journal_copies", "Copies of the journal.", status.journal_copies.into()),
        ("checkpoint_copies", "Copies of the checkpoint.", status.checkpoint_copies.into()),
        (
            "metadata_below_target",
            "1 while the metadata is under the durability target.",
            status.metadata_below_target.into(),
        ),
        ("degraded_stripes", "Stripes that lack a shard.", status.degraded_stripes),
        ("damaged_stripes", "Stripes with unreadable data.", status.damaged_stripes),
        (
            "stripes_below_target",
            "Stripes under the durability target.",
            status.stripes_below_target,
        ),
    ] {
        metrics.single(name, help, value);
    }
    if let Some(domains) = status.domain_tolerance {
        metrics.single("domain_tolerance", "Failure domains that may fail.", domains.into());
        let wanted = status.domain_tolerance_wanted.into();
        metrics.single("domain_tolerance_wanted", "Domains that should be able to fail.", wanted);
    }
}

/// A time that is not known has no sample.
fn times(metrics: &mut Metrics, status: &Status) {
    if let Some(seconds) = status.rebuild_seconds {
        metrics.single("rebuild_seconds", "Estimated time to rebuild the fullest disk.", seconds);
    }
    let assumed = status.assumed_rebuild_seconds;
    metrics.single("assumed_rebuild_seconds", "The rebuild time that the model assumes.", assumed);
    if let Some(seconds) = status.tuner.work.as_ref().and_then(|work| work.seconds_left) {
        metrics.single("work_left_seconds", "Estimated time left of the work under way.", seconds);
    }
    if let Some(time_s) = status.scrub.last_finished {
        metrics.single("last_scrub_timestamp_seconds", "When a scrub last finished.", time_s);
    }
}

fn space(metrics: &mut Metrics, status: &Status) {
    let stripes = status.stripes.iter().map(|(rung, n)| (label("rung", rung), *n as f64));
    metrics.family("stripes", "Stripes on each rung.", stripes);
    for (name, help, value) in [
        ("files", "Inodes of every kind.", status.files),
        ("logical_bytes", "Live file data.", status.logical_bytes),
        (
            "compression_saved_bytes",
            "File data saved by compression.",
            status.compression_saved_bytes,
        ),
        ("snapshots", "Snapshots of the pool.", status.snapshots),
        ("snapshot_bytes", "File data that only snapshots have.", status.snapshot_bytes),
        ("stored_bytes", "Space taken on the disks.", status.stored_bytes),
        ("available_bytes", "File data that still fits.", status.available_bytes),
        (
            "stranded_bytes",
            "File data that would fit besides after rebalancing.",
            status.stranded_bytes,
        ),
        (
            "free_to_narrow_bytes",
            "Data to delete to make room to narrow.",
            status.free_to_narrow_bytes,
        ),
    ] {
        metrics.single(name, help, value);
    }
    let saved = [(String::new(), status.saved_bytes as f64)];
    metrics.family("saved_bytes", "Space saved against the first rung.", saved);
}

fn tuner(metrics: &mut Metrics, status: &Status) {
    let done = &status.conversions;
    for (name, help, value) in [
        ("tuner_paused", "1 while the tuner is paused.", status.tuner.paused.into()),
        (
            "tuner_pinned",
            "1 while the pool is pinned to a rung.",
            status.tuner.pinned.is_some().into(),
        ),
        (
            "tuner_held_by_domains",
            "1 while domain_tolerance rules out a cheaper rung.",
            status.tuner.held_by_domains.into(),
        ),
        ("tuner_busy", "1 while background work runs.", status.tuner.work.is_some().into()),
        ("merges_total", "Merges done.", done.merges),
        ("splits_total", "Splits done.", done.splits),
        ("conversion_read_bytes_total", "Read by merges and splits.", done.read_bytes),
        ("conversion_written_bytes_total", "Written by merges and splits.", done.written_bytes),
        (
            "reencode_read_bytes_total",
            "What re-encoding would have read.",
            done.reencode_read_bytes,
        ),
    ] {
        metrics.single(name, help, value);
    }
    let target = [(label("rung", &status.tuner.target_rung), 1.0)];
    metrics.family("target_rung", "1 for the rung that the tuner aims for.", target);
}

fn disks(metrics: &mut Metrics, disks: &[DiskStatus]) {
    let labels = |disk: &DiskStatus| label("id", &disk.id.to_string()) + &label("disk", &disk.path);
    let states = disks.iter().flat_map(|disk| {
        DISK_STATES.map(|(state, name)| {
            (labels(disk) + &label("state", name), (state == disk.state).into())
        })
    });
    metrics.family("disk_state", "1 for the state that the disk is in.", states);
    let mut each = |name, help, value: fn(&DiskStatus) -> f64| {
        metrics.family(name, help, disks.iter().map(|disk| (labels(disk), value(disk))));
    };
    each("disk_afr", "Annual failure rate, as a fraction.", |d| d.afr);
    each("disk_used_bytes", "Space taken on the disk.", |d| d.used_bytes as f64);
    each("disk_free_bytes", "Space free on the disk.", |d| d.free_bytes as f64);
    each("disk_errors_total", "Shards found damaged, and hangs.", |d| d.errors as f64);
    each("disk_slow", "1 while the pool avoids the disk for being slow.", |d| d.slow.into());
    each("disk_journal", "1 if the disk holds the journal.", |d| d.journal.into());
    each("disk_checkpoint", "1 if the disk holds the checkpoint.", |d| d.checkpoint.into());
    let delay = |disk| Some((labels(disk), disk.repair_delay_seconds? as f64));
    let help = "Time until an absent disk that may come back is rebuilt.";
    metrics.family("disk_repair_delay_seconds", help, disks.iter().filter_map(delay));
    let until = |disk| Some((labels(disk), disk.awaited_until? as f64));
    let help = "When the wait ends for a disk that is offline, or that wide stripes need.";
    metrics.family("disk_awaited_until_timestamp_seconds", help, disks.iter().filter_map(until));
    let mut each_bucket = |name, help, value: fn(&BucketTraffic) -> u64| {
        let sample = |disk| Some((labels(disk), value(disk.bucket.as_ref()?) as f64));
        metrics.family(name, help, disks.iter().filter_map(sample));
    };
    each_bucket("bucket_requests_total", "Requests made of the bucket.", |b| b.requests);
    each_bucket("bucket_retries_total", "Requests that had to be made again.", |b| b.retries);
    each_bucket("bucket_uploaded_bytes_total", "Sent to the bucket.", |b| b.uploaded_bytes);
    each_bucket("bucket_downloaded_bytes_total", "Received from the bucket.", |b| {
        b.downloaded_bytes
    });
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_time_has_a_sample_only_once_it_is_known() {
        let times = |seconds| {
            let disks = vec![DiskStatus { repair_delay_seconds: seconds, ..DiskStatus::default() }];
            let status = Status { rebuild_seconds: seconds, disks, ..Status::default() };
            let text = render(Path::new("/p"), Some(&status));
            ["\nebbfs_rebuild_seconds{", "\nebbfs_disk_repair_delay_seconds{"]
                .map(|it| text.contains(it))
        };
        assert_eq!([times(None), times(Some(7))], [[false; 2], [true; 2]]);
    }

    #[test]
    fn an_awkward_path_stays_inside_its_label() {
        let status = Status {
            disks: vec![DiskStatus {
                path: "/a\"} 1\n\\b".into(),
                afr: 0.005,
                ..DiskStatus::default()
            }],
            ..Status::default()
        };
        let text = render(Path::new("/p"), Some(&status));
        let sample = r#"ebbfs_disk_afr{pool="/p",id="0",disk="/a\"} 1\n\\b"} 0.005"#;
        assert!(text.lines().any(|line| line == sample), "{text}");
        assert!(text.lines().all(|line| line.starts_with("# ") || line.starts_with("ebbfs_")));
    }
}
