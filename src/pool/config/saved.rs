//! The copy of the settings that is kept on the disks, from which `ebbfs recover` puts them back.
//!
//! Whoever has had a disk in their hands may have written that copy. So only keys that are known to
//! name no command are put back, and the others are shown to the user.

use std::path::Path;

use toml::{Table, Value};

use super::{Source, read_text};
use crate::pool::Result;
use crate::pool::paths::shown;
use crate::risk::rates::Rates;
use crate::units::printable;

/// The disks keep these in their own way.
const LAYOUT_KEYS: [&str; 7] =
    ["format_version", "pool_id", "ladder", "construction", "shard_size", "disks", "encrypted"];
const HARMLESS_KEYS: &[&str] = &[
    "compression",
    "design_afr",
    "repair_hours",
    "min_age",
    "rate_cap",
    "scrub_interval",
    "disk_timeout",
    "domain_tolerance",
    "repair_delay",
    "swap_delay",
    "snapshots",
    "rates",
];
const HARMLESS_RATE_KEYS: &[&str] =
    &["source", "trace", "speed", "smart_dir", "smart_interval", "smart_max_age", "age", "disk"];
/// The copy is one record, in one commit.
const MAX_BYTES: usize = 64 << 10;

/// The settings in the file at `path`, without comments. It is empty if all are at their defaults.
pub fn extract(path: &Path) -> Result<String> {
    let mut settings: Table = toml::from_str(&read_text(path)?)?;
    settings.retain(|key, _| !LAYOUT_KEYS.contains(&key));
    let text = toml::to_string(&settings)?;
    if text.len() > MAX_BYTES {
        return Err("they take more than 64 KiB".into());
    }
    Ok(text)
}

/// Adds the `saved` settings to `text`, which is a new file for `path`. Each that is left out gets a
/// warning, with the line to put back.
pub fn restore(path: &Path, mut text: String, saved: &str, warnings: &mut Vec<String>) -> String {
    let Ok(saved) = toml::from_str::<Table>(saved) else {
        warnings
            .push("the settings on the disks cannot be read, so all have their defaults".into());
        return text;
    };
    let mut leave_out = |key: &str, value: &Value, place: &str, cause: &str| {
        let [line, cause] = [&format!("{key} = {value}"), cause].map(|it| printable(it.as_bytes()));
        warnings.push(format!(
            "this setting was not restored, since {cause}; if it is right, put it back {place} {}:\n{line}",
            shown(path)
        ));
    };
    let untrusted = "no command is taken from the disks";
    for (key, mut value) in saved {
        if !HARMLESS_KEYS.contains(&key.as_str()) {
            leave_out(&key, &value, "above any [table] in", untrusted);
            continue;
        }
        if let Some(rates) = value.as_table_mut().filter(|_| key == "rates") {
            rates.retain(|key, value| {
                let is_harmless = HARMLESS_RATE_KEYS.contains(&key);
                if !is_harmless {
                    leave_out(key, value, "under [rates] in", untrusted);
                }
                is_harmless
            });
        }
        match with_setting(path, &text, &key, &value) {
            Ok(longer) => text = longer,
            Err(cause) => leave_out(&key, &value, "above any [table] in", &cause.to_string()),
        }
    }
    text
}

/// Fails if a mount would refuse the result, as when a trace was lost with the pool directory.
fn with_setting(path: &Path, text: &str, key: &str, value: &Value) -> Result<String> {
    // A list would be read as a table's values in order, with no keys to check.
    if value.is_array() {
        return Err("it is a list".into());
    }
    let setting = toml::to_string(&Table::from_iter([(key.to_owned(), value.clone())]))?;
    let default = text.lines().find(|line| line.starts_with(&format!("#{key} = ")));
    let text = match default {
        Some(line) => text.replacen(&format!("\n{line}\n"), &format!("\n{setting}"), 1),
        None if value.is_table() => format!("{text}\n{setting}"),
        None => format!("{setting}{text}"),
    };
    let settings = Source { path, text: &text }.parse()?.settings;
    Rates::new(&settings.rates, &settings.base_dir)?;
    Ok(text)
}

#[cfg(test)]
mod tests {
    use super::*;

    const PATH: &str = "/absent/ebbfs.toml";

    fn restored(saved: &str) -> (Table, String) {
        let layout = "format_version = 1\npool_id = 'a'\nladder = '2+1'\nconstruction = 'auto'\n\
                      shard_size = '64KiB'\ndisks = []\n";
        let (new, mut warnings) =
            (format!("{layout}{}", include_str!("../settings.toml")), Vec::new());
        let text = restore(PATH.as_ref(), new, saved, &mut warnings);
        let mut settings: Table = toml::from_str(&text).unwrap();
        toml::from_str::<Table>(layout).unwrap().into_iter().for_each(|(key, value)| {
            assert_eq!(settings.remove(&key), Some(value));
        });
        (settings, warnings.join("\n"))
    }

    #[test]
    fn every_setting_of_the_template_comes_back_but_the_commands() {
        let lines = include_str!("../settings.toml").lines();
        let lines =
            lines.filter_map(|line| line.strip_prefix('#').filter(|it| !it.starts_with(' ')));
        let saved = Vec::from_iter(lines).join("\n") + "\n[[rates.disk]]\npath = 'd0'\nage = '2y'";
        let mut expected: Table = toml::from_str(&saved).unwrap();
        expected.remove("alert_command").unwrap();
        expected.remove("replication").unwrap();
        expected["rates"].as_table_mut().unwrap().remove("smartctl").unwrap();
        let (settings, warnings) = restored(&saved);
        assert_eq!(settings, expected);
        assert!(
            warnings.contains("\nalert_command = []")
                && warnings.contains("\nsmartctl = [\"smartctl\"")
        );
    }

    #[test]
    fn what_is_unknown_wrong_or_part_of_the_layout_is_only_shown() {
        for (saved, shown) in [
            ("disks = ['/other']", "/other"),
            ("later_command = ['x']", "later_command"),
            ("rate_cap = \"1\\nalert_command = ['x']\"", "rate_cap"),
            ("min_age = { alert_command = ['x'] }", "min_age"),
            ("rates = [{ smartctl = ['x'] }]", "smartctl"),
            ("rates = { source = 'trace', trace = 'lost.csv' }", "lost.csv"),
            ("=", "cannot be read"),
        ] {
            let (settings, warnings) = restored(saved);
            assert!(settings.is_empty() && warnings.contains(shown), "{saved}: {warnings}");
        }
    }
}
