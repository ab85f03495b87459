//! Requests between a command and a daemon of different releases, as after an upgrade. A daemon
//! carries out all of a request or none of it.
//!
//! In version 1 of the protocol a request is sent bare, and a daemon ignores the fields that it does
//! not know. So only what version 1 knows is still sent bare. Anything else is sent as
//! `{"version_2": REQUEST}`, which such a daemon cannot read. From version 2 on, a daemon refuses a
//! request that sets a field which it does not know.
//!
//! A new command or option therefore needs no new version, and no change here. A new field takes
//! `#[serde(default)]`, and its `None`, `false` or empty list must mean what the request meant
//! without it, since an earlier daemon may pass over those. A new field of a reply must not let its
//! absence pass for good news: make it an `Option`, or leave out the default.

use serde::Deserialize;
use serde_json::{Value, json};

use super::protocol::Request;

const ENVELOPE: &str = "version_2";
/// How every daemon begins its answer to a request that it does not understand.
pub const CANNOT_READ: &str = "the daemon cannot read the request";

/// The commands and fields of version 1. This never changes.
fn version_1() -> Value {
    let disk = json!({"path": 0, "id": 0});
    json!({
        "status": {"events": 0},
        "locate": {"path": 0},
        "set_afr": {"afr": 0, "disk": disk},
        "pin": {"rung": 0},
        "set_paused": {"paused": 0},
        "wait": 0,
        "scrub": 0,
        "add_disk": {"path": 0, "domain": 0},
        "replace_disk": {"old": disk, "path": 0, "domain": 0},
        "remove_disk": {"disk": disk},
        "set_ladder": {"ladder": 0},
        "create_snapshot": {"name": 0},
        "list_snapshots": 0,
        "delete_snapshot": {"name": 0},
        "change_key": {"old": 0, "new": 0},
        "unmount": 0,
    })
}

fn is_set(value: &Value) -> bool {
    !matches!(value, Value::Null | Value::Bool(false)) && value.as_array() != Some(&Vec::new())
}

/// The name of a field that `sent` sets and `known` lacks.
fn unknown_field<'a>(sent: &'a Value, known: &Value) -> Option<&'a str> {
    match sent {
        Value::Object(fields) => fields.iter().find_map(|(name, value)| match known.get(name) {
            Some(known) => unknown_field(value, known),
            None => is_set(value).then_some(name.as_str()),
        }),
        Value::Array(items) => {
            items.iter().enumerate().find_map(|(at, item)| unknown_field(item, &known[at]))
        }
        _ => None,
    }
}

pub fn is_beyond_version_1(request: &Value) -> bool {
    match request {
        Value::String(command) => version_1().get(command).is_none(),
        _ => unknown_field(request, &version_1()).is_some(),
    }
}

/// What a command sends for `request`.
pub fn pack(request: &Value) -> Value {
    if is_beyond_version_1(request) { json!({ENVELOPE: request}) } else { request.clone() }
}

/// What a daemon makes of a message, unless that would leave something out.
pub fn unpack(message: &Value) -> serde_json::Result<Request> {
    let sent = message.get(ENVELOPE).unwrap_or(message);
    let request = Request::deserialize(sent)?;
    match unknown_field(sent, &serde_json::to_value(&request)?) {
        Some(name) => Err(serde::de::Error::custom(format!("unknown option `{name}`"))),
        None => Ok(request),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_request_that_version_1_would_carry_out_in_part_is_one_that_it_cannot_read() {
        for (request, name) in [
            (json!({"set_ladder": {"ladder": "6+3", "later": true}}), "later"),
            (json!({"remove_disk": {"disk": {"path": "/d", "id": null, "later": 0}}}), "later"),
            (json!({"set_afr": {"afr": 0.1, "disk": null, "later": ["a"]}}), "later"),
            (json!({"later": {"dry_run": false}}), "later"),
            (json!("later"), "later"),
        ] {
            // This is all that a daemon of version 1 does.
            assert!(Request::deserialize(pack(&request)).is_err());
            for message in [pack(&request), request] {
                assert!(unpack(&message).unwrap_err().to_string().contains(name));
            }
        }
    }

    #[test]
    fn options_that_are_not_used_keep_no_daemon_from_answering() {
        let request = json!({"pin": {"rung": "6+3", "a": null, "b": false, "c": []}});
        assert_eq!(pack(&request), request);
        for message in [json!({ENVELOPE: request}), request] {
            assert_eq!(unpack(&message).unwrap(), Request::Pin { rung: Some("6+3".into()) });
        }
        assert_eq!(pack(&json!(Request::Unmount)), json!("unmount"));
    }
}
