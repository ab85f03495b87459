//! Where credentials come from: the environment, or a profile in the shared credentials file.
//! Nothing else is ever asked for them.

use std::path::PathBuf;

use rusty_s3::Credentials;
use zeroize::Zeroizing;

use crate::disk::address::{Address, variable};

/// A profile or a file that the address names comes first, then the environment, then the default
/// profile.
pub fn load(address: &Address) -> Result<Credentials, String> {
    let is_named = address.profile.is_some() || address.credentials.is_some();
    let keys = variable(&["AWS_ACCESS_KEY_ID"]).zip(variable(&["AWS_SECRET_ACCESS_KEY"]));
    if let Some((key, secret)) = keys.filter(|_| !is_named) {
        return Ok(assemble(key, secret, variable(&["AWS_SESSION_TOKEN"])));
    }
    let home = || Some(std::env::home_dir()?.join(".aws/credentials"));
    let path = variable(&["AWS_SHARED_CREDENTIALS_FILE"]).map(PathBuf::from).or_else(home);
    let path = address.credentials.clone().or(path).unwrap_or_default();
    let profile = address.profile.clone().or_else(|| variable(&["AWS_PROFILE"]));
    let name = profile.as_deref().unwrap_or("default");
    // The environment's profile may be meant for another file than the one that the address names.
    let may_fall_back = address.credentials.is_some() && address.profile.is_none();
    let found = match std::fs::read_to_string(&path).map(Zeroizing::new) {
        Ok(text) => find(&text, name)
            .or_else(|| find(&text, "default").filter(|_| may_fall_back))
            .ok_or(format!("{path:?} has no keys for the profile {name}")),
        Err(error) => Err(format!("{path:?} cannot be read: {error}")),
    };
    found.map_err(|cause| match is_named {
        true => format!("there are no credentials, because {cause}"),
        false => format!(
            "there are no credentials, because AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY are not \
             set and {cause}"
        ),
    })
}

fn assemble(key: String, secret: String, token: Option<String>) -> Credentials {
    match token {
        Some(token) => Credentials::new_with_token(key, secret, token),
        None => Credentials::new(key, secret),
    }
}

fn find(text: &str, profile: &str) -> Option<Credentials> {
    let is_heading = |line: &str| {
        let name = line.strip_prefix('[').and_then(|rest| rest.split_once(']'));
        name.is_some_and(|(name, _)| name.trim() == profile)
    };
    let lines = text.trim_start_matches('\u{feff}').split(['\n', '\r']).map(str::trim);
    let section = lines.skip_while(|line| !is_heading(line)).skip(1);
    let pairs = section.take_while(|line| !line.starts_with('['));
    let pairs = pairs.filter_map(|line| line.split_once(['=', ':']));
    let value = |wanted: &str| {
        let (_, value) =
            pairs.clone().find(|(name, _)| name.trim().eq_ignore_ascii_case(wanted))?;
        // No key or token holds a space or a quote, so a comment may follow it.
        Some(value.split_whitespace().next()?.trim_matches(['"', '\'']).to_owned())
    };
    let (key, secret) = (value("aws_access_key_id")?, value("aws_secret_access_key")?);
    Some(assemble(key, secret, value("aws_session_token")))
}

#[test]
fn a_profile_has_only_the_keys_under_its_own_heading() {
    let text = "[a]\naws_access_key_id=one\n[ b ]\n# aws_access_key_id = old\n\
                aws_access_key_id = two\naws_secret_access_key = x=y\n[c]\naws_session_token = t";
    assert!(find(text, "a").is_none() && find(text, "d").is_none());
    let found = find(text, "b").unwrap();
    assert_eq!((found.key(), found.secret(), found.token()), ("two", "x=y", None));
}

#[test]
fn a_file_is_read_as_other_clients_and_editors_write_it() {
    let text = "\u{feff}[default]\r\naws_access_key_id: one # note\r\n\
                aws_secret_access_key = \"x:y\"\r\naws_session_token =\r\n";
    let found = find(text, "default").unwrap();
    assert_eq!((found.key(), found.secret(), found.token()), ("one", "x:y", None));
}
