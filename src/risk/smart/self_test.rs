//! Whether a drive's log of self-tests holds a failure that still counts.
//!
//! Every protocol lists its tests newest first. A failure counts until a newer extended test
//! passes, which is smartctl's rule for ATA. A short test reads too little to clear one, and a
//! test that was aborted or is still running says nothing.

use std::ops::RangeInclusive;

use serde_json::Value;

/// How a protocol's log entries are read. A result of 0 is a pass in all of them.
struct Protocol {
    kind_key: &'static str,
    extended_kinds: &'static [u64],
    result_key: &'static str,
    /// The low bits of an ATA status say how much of the test was left.
    result_shift: u32,
    failures: RangeInclusive<u64>,
}

/// An extended test is 0x02 in the background and 0x82 in captive mode.
const ATA: Protocol = Protocol {
    kind_key: "type",
    extended_kinds: &[0x02, 0x82],
    result_key: "status",
    result_shift: 4,
    failures: 3..=8,
};
const NVME: Protocol = Protocol {
    kind_key: "self_test_code",
    extended_kinds: &[2],
    result_key: "self_test_result",
    result_shift: 0,
    failures: 5..=7,
};
/// An extended test is 2 in the background and 6 in the foreground. Result 3 is a test that could
/// not finish, which smartctl does not count as a failed one.
const SCSI: Protocol = Protocol {
    kind_key: "code",
    extended_kinds: &[2, 6],
    result_key: "result",
    result_shift: 0,
    failures: 4..=7,
};
const SCSI_LOG_ENTRIES: usize = 20;

pub fn has_failed(json: &Value) -> bool {
    // `--all` prints the standard ATA log and `--xall` the extended one, which reaches further back.
    let ata = &json["ata_smart_self_test_log"];
    let ata = if ata["extended"]["table"].is_array() { &ata["extended"] } else { &ata["standard"] };
    let scsi = (0..SCSI_LOG_ENTRIES).map(|index| &json[format!("scsi_self_test_{index}")]);
    ATA.has_failed(table(ata))
        || NVME.has_failed(table(&json["nvme_self_test_log"]))
        || SCSI.has_failed(scsi)
}

fn table(log: &Value) -> impl Iterator<Item = &Value> {
    log["table"].as_array().into_iter().flatten()
}

impl Protocol {
    fn has_failed<'a>(&self, newest_first: impl Iterator<Item = &'a Value>) -> bool {
        let tests = newest_first.filter_map(|entry| {
            let result = entry[self.result_key]["value"].as_u64()? >> self.result_shift;
            Some((entry[self.kind_key]["value"].as_u64()?, result))
        });
        tests
            .take_while(|(kind, result)| *result != 0 || !self.extended_kinds.contains(kind))
            .any(|(_, result)| self.failures.contains(&result))
    }
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    /// Output with a log of (kind, result) pairs, newest first.
    fn output(log: &str, tests: &[(u64, u64)]) -> Value {
        let entries = |kind_key: &str, result_key: &str| -> Vec<Value> {
            let entry = |(kind, result): &(u64, u64)| json!({kind_key: {"value": kind}, result_key: {"value": result}});
            tests.iter().map(entry).collect()
        };
        match log {
            "nvme" => {
                let table = entries("self_test_code", "self_test_result");
                json!({"nvme_self_test_log": {"table": table}})
            }
            "scsi" => (entries("code", "result").into_iter().enumerate())
                .map(|(index, entry)| (format!("scsi_self_test_{index}"), entry))
                .collect(),
            _ => json!({"ata_smart_self_test_log": {log: {"table": entries("type", "status")}}}),
        }
    }

    #[test]
    fn a_failure_counts_until_a_newer_extended_test_passes() {
        let short = 1;
        for (log, extended, failed, aborted) in [
            ("standard", 0x02, 0x79, 0x14),
            ("standard", 0x82, 0x30, 0xf9),
            ("extended", 0x02, 0x80, 0x21),
            ("nvme", 2, 7, 8),
            ("nvme", 2, 5, 4),
            ("scsi", 2, 7, 15),
            ("scsi", 6, 4, 3),
        ] {
            for (tests, counts) in [
                (&[][..], false),
                (&[(extended, aborted), (short, 0)], false),
                (&[(short, failed)], true),
                (&[(short, failed), (extended, 0)], true),
                (&[(short, 0), (extended, failed)], true),
                (&[(extended, aborted), (extended, failed)], true),
                (&[(short, 0), (extended, 0), (extended, failed)], false),
            ] {
                assert_eq!(has_failed(&output(log, tests)), counts, "{log}: {tests:x?}");
            }
        }
    }
}
