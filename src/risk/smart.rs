//! What the output of `smartctl --json` says about a disk's failure rate.
//!
//! The tables are Backblaze's 2014 rates by raw value, as tabulated by the Scrutiny project. A
//! count between two published bands takes the higher one. The signs overlap, so the worst counts
//! and they are not summed. NVMe and SCSI counters borrow the table of their ATA counterpart.

pub mod probe;
mod self_test;
pub mod sysfs;

use serde_json::Value;

use crate::meta::schema::Identity;
use crate::units::{decode_text, printable};

/// Pairs of the smallest count and its annual failure rate, in rising order.
type Bands = [(u64, f64)];

/// The rate of a disk that says that it is failing.
const FAILING_AFR: f64 = 1.0;
/// A sign with this rate is reason to replace the drive. One sector that cannot be read reaches it.
const REPLACE_AFR: f64 = 0.3;
pub const REALLOCATED: &Bands = &[(1, 0.027), (4, 0.075), (16, 0.236), (70, 0.36), (260, 0.5)];
const UNCORRECTABLE: &Bands = &[(1, 0.34), (2, 0.5), (7, 0.84), (36, FAILING_AFR)];
const PENDING: &Bands = &[(1, 0.34), (2, 0.68), (7, 0.96), (41, FAILING_AFR)];
const OFFLINE_UNCORRECTABLE: &Bands = &[(1, 0.81), (3, FAILING_AFR)];

/// An ATA counter. Vendors reuse ids: on some SSDs 198 counts the gibibytes read. So the name that
/// smartctl's drive database gives the attribute must be one that means this counter.
struct Attribute {
    id: u64,
    names: &'static [&'static str],
    what: &'static str,
    bands: &'static Bands,
}

const ATA_ATTRIBUTES: [Attribute; 4] = [
    Attribute {
        id: 5,
        names: &[
            "Reallocated_Sector_Ct",
            "Reallocated_Block_Count",
            "Reallocate_NAND_Blk_Cnt",
            "Retired_Block_Count",
            "Retried_Blk_Ct",
            "Runtime_Bad_Block",
            "Later_Bad_Block",
            "New_Bad_Blk_Cnt",
        ],
        what: "reallocated sectors",
        bands: REALLOCATED,
    },
    Attribute {
        id: 187,
        names: &[
            "Reported_Uncorrect",
            "Reported_UE_Counts",
            "Uncorrectable_Error_Cnt",
            "Uncorrectable_ECC_Ct",
            "Total_Unc_NAND_Reads",
        ],
        what: "uncorrectable errors",
        bands: UNCORRECTABLE,
    },
    Attribute {
        id: 197,
        names: &["Current_Pending_Sector", "Pending_Sector_Count", "Total_Pending_Sectors"],
        what: "pending sectors",
        bands: PENDING,
    },
    Attribute {
        id: 198,
        names: &[
            "Offline_Uncorrectable",
            "Offline_Scan_UNC_SectCt",
            "Total_Offl_Uncorrectabl",
            "Uncorrectable_Sector_Ct",
            "Uncor_Read_Error_Ct",
        ],
        what: "offline uncorrectable sectors",
        bands: OFFLINE_UNCORRECTABLE,
    },
];

/// Counters of NVMe and SCSI disks, by JSON pointer.
const COUNTERS: [(&str, &str, &Bands); 5] = [
    ("/nvme_smart_health_information_log/media_errors", "media errors", UNCORRECTABLE),
    ("/scsi_grown_defect_list", "grown defects", REALLOCATED),
    ("/scsi_error_counter_log/read/total_uncorrected_errors", "read errors", UNCORRECTABLE),
    ("/scsi_error_counter_log/write/total_uncorrected_errors", "write errors", UNCORRECTABLE),
    ("/scsi_error_counter_log/verify/total_uncorrected_errors", "verify errors", UNCORRECTABLE),
];

#[derive(Clone, Debug, PartialEq)]
pub struct Sign {
    pub afr: f64,
    /// Such as "8 pending sectors".
    pub what: String,
}

impl Sign {
    /// Counters never fall, so the owner may accept a count. No one may accept the gravest signs.
    pub fn calls_for_replacement(&self, accepted: Option<&str>) -> bool {
        self.afr >= FAILING_AFR || self.afr >= REPLACE_AFR && accepted != Some(&self.what)
    }
}

#[derive(Clone, Debug, PartialEq)]
pub struct Reading {
    /// Seconds since the Unix epoch.
    pub taken_s: f64,
    pub power_on_hours: Option<u64>,
    /// The worst sign of failure, if there is any.
    pub worst: Option<Sign>,
    /// Without error counters, the absence of a sign proves nothing.
    pub has_counters: bool,
    pub identity: Identity,
}

impl Reading {
    /// `written_s` is when the output was made, unless it says that it is older. The exit status
    /// is of no use here: a failing disk gives a non-zero one beside valid output. `None` if
    /// smartctl left a sleeping drive alone.
    pub fn parse(output: &[u8], written_s: f64) -> Result<Option<Self>, String> {
        let json: Value = serde_json::from_str(&decode_text(output)?)
            .map_err(|error| format!("it is not the output of smartctl --json: {error}"))?;
        let number = |pointer| json.pointer(pointer).and_then(Value::as_u64);
        let counters = counters(&json);
        let alarm = alarm(&json).map(|what| Sign { afr: FAILING_AFR, what: what.to_owned() });
        if counters.is_empty() && alarm.is_none() && json["smart_status"]["passed"].is_null() {
            let messages = json["smartctl"]["messages"].as_array().into_iter().flatten();
            let mut messages = messages.filter_map(|message| message["string"].as_str());
            if messages.clone().any(|text| text.contains("is in ") && text.contains("mode, exit("))
            {
                return Ok(None);
            }
            return Err(printable(messages.next().unwrap_or("it holds no health data").as_bytes()));
        }
        let counted = counters.iter().filter_map(|&(count, name, bands)| {
            Some(Sign { afr: band_afr(bands, count)?, what: format!("{count} {name}") })
        });
        let text = |pointer| name(json.pointer(pointer)?.as_str()?.as_bytes());
        Ok(Some(Self {
            taken_s: number("/local_time/time_t").map_or(written_s, |s| written_s.min(s as f64)),
            power_on_hours: number("/power_on_time/hours")
                .or_else(|| number("/nvme_smart_health_information_log/power_on_hours")),
            worst: counted.chain(alarm).max_by(|a, b| a.afr.total_cmp(&b.afr)),
            has_counters: !counters.is_empty(),
            identity: Identity {
                model: text("/model_name").or_else(|| text("/scsi_model_name")),
                serial: text("/serial_number"),
                device: text("/device/name"),
            },
        }))
    }
}

/// A model, a serial number or a device, as it may be stored and shown. `None` if it is blank.
fn name(bytes: &[u8]) -> Option<String> {
    const MAX_BYTES: usize = 128;
    let bytes = bytes.trim_ascii();
    (!bytes.is_empty()).then(|| printable(&bytes[..bytes.len().min(MAX_BYTES)]))
}

/// `None` for a count of zero.
pub fn band_afr(bands: &Bands, count: u64) -> Option<f64> {
    bands.iter().rfind(|band| count >= band.0).map(|band| band.1)
}

fn ata_table(json: &Value) -> &[Value] {
    json["ata_smart_attributes"]["table"].as_array().map_or(&[], Vec::as_slice)
}

fn counters(json: &Value) -> Vec<(u64, &'static str, &'static Bands)> {
    let ata = ATA_ATTRIBUTES.iter().filter_map(|&Attribute { id, names, what, bands }| {
        let is_counter = |row: &&Value| {
            row["id"] == id && row["name"].as_str().is_none_or(|name| names.contains(&name))
        };
        let raw = &ata_table(json).iter().find(is_counter)?["raw"];
        // Some vendors pack more counters into the high bytes; the text starts with the real one.
        let shown =
            raw["string"].as_str().and_then(|text| text.split([' ', '/']).next()?.parse().ok());
        Some((shown.or(raw["value"].as_u64())?, what, bands))
    });
    let others = COUNTERS.iter().filter_map(|&(pointer, name, bands)| {
        // NVMe counters have 128 bits.
        Some((json.pointer(pointer)?.as_f64()? as u64, name, bands))
    });
    ata.chain(others).collect()
}

fn alarm(json: &Value) -> Option<&'static str> {
    /// Bit 1 of an NVMe critical warning is only about temperature.
    const NVME_TEMPERATURE: u64 = 0b10;
    /// The additional sense code and qualifier with which a SCSI drive says that it is hot.
    const SCSI_TEMPERATURE: [u64; 2] = [0x0b, 0x01];
    let status = &json["smart_status"];
    let nvme = |field: &str| json["nvme_smart_health_information_log"][field].as_u64();
    let nvme_warning = nvme("critical_warning").or(status["nvme"]["value"].as_u64());
    // smartctl fails the health check for any warning, but heat passes and is no damage.
    let is_only_hot = nvme_warning == Some(NVME_TEMPERATURE)
        || ["asc", "ascq"].map(|key| status["scsi"][key].as_u64()) == SCSI_TEMPERATURE.map(Some);
    let is_failing = |attribute: &Value| {
        attribute["when_failed"] == "now" && attribute["flags"]["prefailure"] != false
    };
    let alarms = [
        (status["passed"] == false && !is_only_hot, "health check failed"),
        (ata_table(json).iter().any(is_failing), "an attribute is failing"),
        (nvme_warning.is_some_and(|bits| bits & !NVME_TEMPERATURE != 0), "critical warning"),
        (nvme("percentage_used").is_some_and(|used| used >= 100), "worn out"),
        (self_test::has_failed(json), "self-test failed"),
    ];
    alarms.into_iter().find(|alarm| alarm.0).map(|alarm| alarm.1)
}

#[cfg(test)]
pub mod tests {
    use super::*;

    /// When every fixture was taken.
    pub const TAKEN_S: f64 = 1_750_000_000.0;

    pub fn fixture(name: &str) -> String {
        format!("{}/tests/fixtures/smart/{name}.json", env!("CARGO_MANIFEST_DIR"))
    }

    fn read(name: &str) -> Result<Reading, String> {
        Reading::parse(&std::fs::read(fixture(name)).unwrap(), TAKEN_S + 5000.0).map(Option::unwrap)
    }

    #[test]
    fn a_healthy_disk_shows_its_age_and_no_sign_despite_packed_counters() {
        let identity = read("ata-healthy").unwrap().identity;
        let expected = Reading {
            identity,
            taken_s: TAKEN_S,
            power_on_hours: Some(13_000),
            worst: None,
            has_counters: true,
        };
        assert_eq!(read("ata-healthy"), Ok(expected));
    }

    #[test]
    fn the_worst_sign_counts_on_every_protocol() {
        for (name, afr, what) in [
            ("ata-pending", 0.68, "3 pending sectors"),
            ("ata-failing", 1.0, "health check failed"),
            ("ata-self-test-failed", 1.0, "self-test failed"),
            ("ata-vendor-attributes", 0.075, "6 reallocated sectors"),
            ("nvme-media-errors", 0.5, "4 media errors"),
            ("scsi-defects", 0.236, "21 grown defects"),
        ] {
            assert_eq!(read(name).unwrap().worst, Some(Sign { afr, what: what.to_owned() }));
        }
    }

    #[test]
    fn heat_alone_is_no_sign_and_hides_no_other() {
        let sign = |output: &str| {
            Reading::parse(output.as_bytes(), TAKEN_S).unwrap().unwrap().worst.map(|sign| sign.what)
        };
        let failed = Some("health check failed".to_owned());
        let hot = std::fs::read_to_string(fixture("nvme-hot")).unwrap();
        assert_eq!(sign(&hot), None);
        assert_eq!(sign(&hot.replace("_warning\": 2", "_warning\": 6")), failed);
        assert_eq!(sign(&hot.replace("_errors\": 0", "_errors\": 3")).unwrap(), "3 media errors");
        assert_eq!(sign(r#"{"smart_status":{"passed":false,"nvme":{"value":2}}}"#), None);
        assert_eq!(sign(r#"{"smart_status":{"passed":false,"scsi":{"asc":11,"ascq":1}}}"#), None);
        assert_eq!(sign(r#"{"smart_status":{"passed":false,"scsi":{"asc":93,"ascq":1}}}"#), failed);
    }

    #[test]
    fn output_without_health_data_is_no_reading() {
        assert!(read("open-failed").unwrap_err().contains("Permission denied"));
        for output in ["", "{\"smart_status\":", "[]", "{}"] {
            assert!(Reading::parse(output.as_bytes(), 0.0).is_err(), "{output}");
        }
        assert!(
            !Reading::parse(br#"{"smart_status":{"passed":true}}"#, 0.0)
                .unwrap()
                .unwrap()
                .has_counters
        );
    }
}
