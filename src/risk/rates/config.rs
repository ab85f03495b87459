//! The `[rates]` table of `ebbfs.toml`. Values are checked as they are read, so that an error
//! carries its line.

use std::path::PathBuf;
use std::time::Duration;

use serde::de::Error;
use serde::{Deserialize, Deserializer};

use crate::units::{parse_decimal, parse_duration, quoted};

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Source {
    #[default]
    Set,
    Trace,
    Estimate,
}

#[derive(Clone, Debug, Default, PartialEq, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct RateConfig {
    pub source: Source,
    pub trace: Option<PathBuf>,
    /// Seconds of the trace for each real second.
    #[serde(deserialize_with = "speed")]
    pub speed: Option<f64>,
    /// A program and its arguments; the device is appended.
    pub smartctl: Option<Vec<String>>,
    pub smart_dir: Option<PathBuf>,
    #[serde(deserialize_with = "duration")]
    pub smart_interval: Option<Duration>,
    #[serde(deserialize_with = "duration")]
    pub smart_max_age: Option<Duration>,
    /// The age that a disk had when it joined the pool.
    #[serde(deserialize_with = "duration")]
    pub age: Option<Duration>,
    pub disk: Vec<DiskRateConfig>,
}

#[derive(Clone, Debug, PartialEq, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct DiskRateConfig {
    pub path: PathBuf,
    pub source: Option<Source>,
    pub device: Option<PathBuf>,
    /// What smartctl's `-d` takes, such as `sat` or `megaraid,3`.
    #[serde(default, deserialize_with = "device_type")]
    pub device_type: Option<String>,
    pub smart_file: Option<PathBuf>,
    #[serde(default, deserialize_with = "duration")]
    pub age: Option<Duration>,
}

fn duration<'de, D: Deserializer<'de>>(deserializer: D) -> Result<Option<Duration>, D::Error> {
    parse_duration(&String::deserialize(deserializer)?).map(Some).map_err(D::Error::custom)
}

fn device_type<'de, D: Deserializer<'de>>(deserializer: D) -> Result<Option<String>, D::Error> {
    let text = String::deserialize(deserializer)?;
    if text.starts_with(char::is_alphanumeric) && !text.contains(char::is_whitespace) {
        return Ok(Some(text));
    }
    Err(D::Error::custom(format!(
        "{} is not a device type; write only the word after smartctl's -d, such as \"sat\" or \
         \"megaraid,3\"",
        quoted(&text)
    )))
}

fn speed<'de, D: Deserializer<'de>>(deserializer: D) -> Result<Option<f64>, D::Error> {
    #[derive(Deserialize)]
    #[serde(untagged, expecting = "a speed is a number or text such as \"30d/s\"")]
    enum Speed {
        Factor(f64),
        Text(String),
    }
    let text = match Speed::deserialize(deserializer)? {
        Speed::Factor(factor) => factor.to_string(),
        Speed::Text(text) => text,
    };
    parse_speed(&text).filter(|speed| speed.is_finite() && *speed > 0.0).map(Some).ok_or_else(|| {
        D::Error::custom(format!(
            "{} is not a speed; write trace time over real time, such as \"30d/s\" or \"1y/10m\"",
            quoted(&text)
        ))
    })
}

fn parse_speed(text: &str) -> Option<f64> {
    let Some((played, real)) = text.split_once('/') else {
        return parse_decimal(text);
    };
    let seconds = |text: &str| Some(parse_duration(text).ok()?.as_secs_f64());
    Some(seconds(played)? / seconds(real).or_else(|| seconds(&format!("1{}", real.trim())))?)
}
