//! The values of the settings, as people write them.

use std::time::Duration;

use crate::units;

pub fn design_afr(text: &str) -> Result<f64, String> {
    match units::parse_rate(text)? {
        0.0 => Err("no code meets a design_afr of 0%; the default is \"16%\"".to_owned()),
        rate => Ok(rate),
    }
}

pub fn hours(text: &str) -> Result<f64, String> {
    units::parse_decimal(text)
        .filter(|hours| (0.01..=8766.0).contains(hours))
        .ok_or_else(|| "repair_hours must be a number from 0.01 to 8766, such as 24".to_owned())
}

pub fn domains(text: &str) -> Result<u32, String> {
    let advice =
        "domain_tolerance must be a whole number of domains, such as 1, or 0 to ignore them";
    text.trim().parse().map_err(|_| advice.to_owned())
}

/// "never" is left out, because it could mean never to wait or never to rebuild.
pub fn delay(text: &str) -> Result<Duration, String> {
    match text.trim().to_lowercase().as_str() {
        "none" | "off" | "0" => Ok(Duration::ZERO),
        _ => units::parse_duration(text),
    }
}

fn is_off(text: &str) -> bool {
    ["none", "never", "off", "false", "0"].contains(&text.trim().to_lowercase().as_str())
}

pub fn rate_cap(text: &str) -> Result<Option<u64>, String> {
    if is_off(text) {
        return Ok(None);
    }
    let bytes = units::parse_size(text.trim().trim_end_matches("/s"))?;
    Ok(Some(bytes).filter(|&bytes| bytes > 0))
}

pub fn interval(text: &str) -> Result<Option<Duration>, String> {
    (!is_off(text)).then(|| period(text)).transpose()
}

pub fn period(text: &str) -> Result<Duration, String> {
    match units::parse_duration(text)? {
        Duration::ZERO => Err("this time must be longer than zero, such as \"30s\"".to_owned()),
        duration => Ok(duration),
    }
}

/// Whether to compress.
pub fn compression(text: &str) -> Result<bool, String> {
    match text.trim().to_lowercase().as_str() {
        "zstd" => Ok(true),
        _ if is_off(text) => Ok(false),
        _ => Err(format!("compression is \"zstd\" or \"none\", and not {}", units::quoted(text))),
    }
}
