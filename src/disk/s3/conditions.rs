//! Finding out whether a store's conditional writes can be relied on, and how it wants them spelled.
//!
//! Some stores check a condition first and write afterwards, so writers that race all succeed. One
//! request at a time cannot show that, so several are let go at once. Two winners prove the fault.
//! One winner in every race is only evidence of its absence.

use std::io::{self, ErrorKind};
use std::sync::Barrier;

use super::Client;
use crate::disk::bucket::{Objects, scratch_name};

const ROUNDS: usize = 4;
const RACERS: usize = 8;
/// A write whose answer is lost looks refused, so each form of a tag gets several attempts.
const FORM_ATTEMPTS: usize = 4;

pub const IF_ABSENT: Condition = ("if-none-match", "*");

/// A header and its value.
pub type Condition<'a> = (&'static str, &'a str);

/// How a store wants an ETag in `If-Match`.
#[derive(Clone, Copy)]
pub enum TagForm {
    /// As the standard says.
    Quoted,
    /// Ceph 16 matches no other.
    Bare,
}

impl TagForm {
    pub fn if_unchanged(self, tag: &str) -> Condition<'_> {
        match self {
            TagForm::Quoted => ("if-match", tag),
            TagForm::Bare => ("if-match", tag.trim_matches('"')),
        }
    }
}

/// Tries the store on scratch objects. Fails with `Unsupported` if it cannot be relied on.
pub fn examine(client: &Client) -> io::Result<TagForm> {
    let names = [(); ROUNDS].map(|()| scratch_name());
    let run_races = || {
        names.iter().try_for_each(|name| race(client, name, IF_ABSENT))?;
        let form = find_tag_form(client, &names[0])?;
        for name in &names {
            race(client, name, form.if_unchanged(&client.head(name)?.1))?;
        }
        Ok(form)
    };
    let verdict = run_races();
    if let Err(error) = client.delete(&names) {
        log::warn!("cannot delete the scratch object {}: {error}", client.key(&names[0]));
    }
    verdict
}

/// Writes bytes that the object never had, and returns whether the condition held.
fn succeeds(client: &Client, name: &str, condition: Condition) -> io::Result<bool> {
    match client.upload(name, &fastrand::u128(..).to_le_bytes(), Some(condition)) {
        Err(error) if error.kind() == ErrorKind::AlreadyExists => Ok(false),
        written => written.map(|()| true),
    }
}

fn find_tag_form(client: &Client, name: &str) -> io::Result<TagForm> {
    let mut refusal = "it takes no ETag for the object's own".to_owned();
    for form in [TagForm::Quoted, TagForm::Bare].repeat(FORM_ATTEMPTS) {
        match succeeds(client, name, form.if_unchanged(&client.head(name)?.1)) {
            Ok(true) => return Ok(form),
            Ok(false) => {}
            Err(error) if error.kind() == ErrorKind::InvalidInput => refusal = error.to_string(),
            Err(error) => return Err(error),
        }
    }
    Err(unfit(&format!("the store refuses conditional writes with If-Match ({refusal})")))
}

fn race(client: &Client, name: &str, condition: Condition) -> io::Result<()> {
    let start = Barrier::new(RACERS);
    let run = || {
        start.wait();
        succeeds(client, name, condition)
    };
    let results = std::thread::scope(|scope| {
        [(); RACERS]
            .map(|()| scope.spawn(run))
            .map(|it| it.join().expect("a panic ends the process"))
    });
    match results.iter().filter(|result| matches!(result, Ok(true))).count() {
        0 | 1 => results.into_iter().try_for_each(|result| result.map(drop)),
        winners => Err(unfit(&format!(
            "the store's conditional writes are not atomic: {winners} of {RACERS} writers that \
             raced for one object ({}) succeeded",
            condition.0
        ))),
    }
}

fn unfit(fault: &str) -> io::Error {
    let advice = "upgrade the store or use another; `ebbfs mount -o ro` still reads a pool there";
    io::Error::new(
        ErrorKind::Unsupported,
        format!("{fault}, so two mounts could overwrite each other's commits; {advice}"),
    )
}
