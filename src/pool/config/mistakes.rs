//! The TOML reader's complaints, reworded to say what to change.

use serde::de::DeserializeOwned;

use super::Written;
use crate::fs::Retention;
use crate::risk::rates::RateConfig;

/// `line` is the line that `message` is about.
pub fn explain(message: &str, line: &str) -> String {
    let setting = line.split('#').next().unwrap_or_default();
    if let Some(advice) = unknown_key(message) {
        advice
    } else if setting.contains(['\u{a0}', '\u{202f}']) {
        format!("{message}; the line has a no-break space, so type its spaces again")
    } else if setting.contains(['“', '”', '„', '‘', '’']) {
        format!("{message}; use straight quotes")
    } else if message.contains("expected u32") {
        format!("{message}; write a whole number without quotes, such as 7")
    } else if ["invalid float", "invalid integer", "expected a string"]
        .iter()
        .any(|sign| message.contains(sign))
    {
        format!("{message}; put the value in quotes")
    } else {
        message.replace("unknown variant", "unknown value")
    }
}

/// Rewords serde's "unknown field `a`, expected one of `b`, `c`".
fn unknown_key(message: &str) -> Option<String> {
    let (key, known) = message.strip_prefix("unknown field `")?.split_once("`, ")?;
    if knows::<Written>(key) {
        return Some(format!(
            "the key `{key}` belongs above the [rates] line, and above [snapshots]"
        ));
    }
    if knows::<RateConfig>(key) {
        return Some(format!("the key `{key}` belongs directly under a [rates] line"));
    }
    if knows::<Retention>(key) {
        return Some(format!("the key `{key}` belongs directly under a [snapshots] line"));
    }
    let lower = key.to_lowercase();
    let likeness = |name: &&str| (strsim::jaro_winkler(&lower, name) * 1000.0) as u32;
    let nearest = known.split('`').skip(1).step_by(2).max_by_key(likeness)?;
    Some(format!("unknown key `{key}`; the nearest known key here is `{nearest}`"))
}

fn knows<Table: DeserializeOwned>(key: &str) -> bool {
    let probe = toml::Table::from_iter([(key.to_owned(), 0.into())]).try_into::<Table>();
    !probe.is_err_and(|error| error.message().starts_with("unknown field"))
}
