//! `ebbfs.toml`: reading it as people save it, and rewriting it with their comments kept.
//!
//! Every rewrite is atomic and durable. The layout keys only repeat what the disks say.

mod mistakes;
mod replication;
pub mod saved;
pub mod values;

use std::fmt::Display;
use std::fs::{self, File, OpenOptions};
use std::io::{Read, Write};
use std::os::unix::fs::OpenOptionsExt;
use std::path::{Path, PathBuf};

use serde::Deserialize;
use toml::{Spanned, Value};
use toml_edit::{Array, DocumentMut};

use super::paths::{self, shown};
use super::{Context, Failure, Result};
use crate::codes::{Construction, Ladder};
use crate::engine::{Description, Settings};
use crate::fs::Retention;
use crate::risk::rates::RateConfig;
use crate::units::{self, printable};
pub use replication::Schedule;
use values::{compression, delay, design_afr, domains, hours, interval, period, rate_cap};

/// The version of this file. The labels say which version the disks need.
const FORMAT_VERSION: u32 = 1;
const MAX_FILE_BYTES: u64 = 1 << 20;

const LAYOUT_TEMPLATE: &str = "\
# An ebbfs pool. If this directory is lost, `ebbfs recover` rebuilds it from the disks.

# How the data is stored. These repeat what the disks say, and an edit is refused.
# `ebbfs ladder` changes the ladder.
format_version = 0
pool_id = ''
ladder = ''
construction = ''
shard_size = ''

# Where to look for disks, which are known by their labels. Edit a path if its drive has moved.
# `ebbfs disk add`, `replace` and `remove` change which disks belong to the pool.
disks = []

";

pub struct Config {
    pub pool_id: String,
    pub ladder: Ladder,
    pub construction: Construction,
    pub shard_size_bytes: u64,
    pub disks: Vec<PathBuf>,
    pub is_encrypted: bool,
    pub settings: Settings,
    /// A program and its arguments; empty for none.
    pub alert_command: Vec<String>,
    pub replication: Option<Schedule>,
}

/// The file as written. Values keep their place, so that an error can name its line.
#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Written {
    #[serde(rename = "format_version")]
    _format_version: i64,
    pool_id: String,
    ladder: Spanned<Value>,
    construction: Spanned<Value>,
    shard_size: Spanned<Value>,
    disks: Vec<PathBuf>,
    #[serde(default)]
    encrypted: bool,
    compression: Option<Spanned<Value>>,
    design_afr: Option<Spanned<Value>>,
    repair_hours: Option<Spanned<Value>>,
    min_age: Option<Spanned<Value>>,
    rate_cap: Option<Spanned<Value>>,
    scrub_interval: Option<Spanned<Value>>,
    disk_timeout: Option<Spanned<Value>>,
    domain_tolerance: Option<Spanned<Value>>,
    repair_delay: Option<Spanned<Value>>,
    swap_delay: Option<Spanned<Value>>,
    alert_command: Option<Spanned<Value>>,
    #[serde(default)]
    rates: RateConfig,
    #[serde(default)]
    snapshots: Retention,
    replication: Option<replication::Written>,
}

/// The text of a configuration and where it came from.
struct Source<'a> {
    path: &'a Path,
    text: &'a str,
}

impl Config {
    pub fn read(path: &Path) -> Result<Config> {
        let text = &read_text(path)?;
        Source { path, text }.parse()
    }

    /// Settings that have no effect.
    pub fn warnings(&self) -> Vec<String> {
        let rates = &self.settings.rates;
        let has_source = rates.source != RateConfig::default().source
            || rates.disk.iter().any(|disk| disk.source.is_some());
        let is_idle = rates.trace.is_some() && !has_source;
        Vec::from_iter(is_idle.then(|| "`trace` has no effect without source = \"trace\"".into()))
    }

    pub fn check_layout(&self, disks: &Description, path: &Path) -> Result<()> {
        let check = |key: &str, written: String, stored: String| {
            if written == stored {
                return Ok(());
            }
            Err(format!(
                "{} says {key} = \"{written}\", but the data is stored with \"{stored}\", and an \
                 edit cannot change that; put back {key} = \"{stored}\"{}",
                shown(path),
                match key {
                    "ladder" => ", then use `ebbfs ladder`",
                    _ => "",
                }
            ))
        };
        check("ladder", self.ladder.to_string(), disks.ladder.to_string())?;
        let construction = disks.construction.to_string();
        check("construction", self.construction.to_string(), construction)?;
        let shard_size = exact_size(disks.shard_size_bytes);
        Ok(check("shard_size", exact_size(self.shard_size_bytes), shard_size)?)
    }
}

impl Source<'_> {
    fn parse(&self) -> Result<Config> {
        self.check_version()?;
        let mut file: Written = toml::from_str(self.text).map_err(|e| self.toml_failure(&e))?;
        let dir = base_dir(self.path);
        let mut settings = Settings {
            rates: std::mem::take(&mut file.rates),
            base_dir: dir.to_owned(),
            snapshots: file.snapshots,
            ..Settings::default()
        };
        self.set(&mut settings.design_afr, &file.design_afr, design_afr)?;
        self.set(&mut settings.repair_hours, &file.repair_hours, hours)?;
        self.set(&mut settings.min_age, &file.min_age, units::parse_duration)?;
        self.set(&mut settings.rate_cap_bytes_per_s, &file.rate_cap, rate_cap)?;
        self.set(&mut settings.scrub_interval, &file.scrub_interval, interval)?;
        self.set(&mut settings.disk_timeout, &file.disk_timeout, period)?;
        self.set(&mut settings.domain_tolerance, &file.domain_tolerance, domains)?;
        self.set(&mut settings.repair_delay, &file.repair_delay, delay)?;
        self.set(&mut settings.swap_delay, &file.swap_delay, delay)?;
        self.set(&mut settings.compresses, &file.compression, compression)?;
        Ok(Config {
            is_encrypted: file.encrypted,
            pool_id: file.pool_id,
            ladder: self.value(&file.ladder, str::parse)?,
            construction: self.value(&file.construction, str::parse)?,
            shard_size_bytes: self.value(&file.shard_size, units::parse_size)?,
            disks: file.disks.iter().map(|disk| disk_path(dir, disk)).collect(),
            settings,
            alert_command: self.command(file.alert_command)?,
            replication: file.replication.map(|table| table.parse(self)).transpose()?,
        })
    }

    /// Comes first, since a later version may have keys that this one does not know.
    fn check_version(&self) -> Result<()> {
        let table: toml::Table = toml::from_str(self.text).map_err(|e| self.toml_failure(&e))?;
        match table.get("format_version") {
            Some(Value::Integer(version)) if *version != i64::from(FORMAT_VERSION) => Err(format!(
                "{} has the unknown format version {version}, and this ebbfs reads version \
                 {FORMAT_VERSION}; use the release that made the pool, or a later one",
                shown(self.path)
            )
            .into()),
            _ => Ok(()),
        }
    }

    fn value<T, E: Display>(
        &self,
        value: &Spanned<Value>,
        parse: impl Fn(&str) -> std::result::Result<T, E>,
    ) -> Result<T> {
        let parsed = match value.get_ref() {
            Value::String(text) => parse(text),
            other => parse(&other.to_string()),
        };
        parsed.map_err(|cause| self.failure(value.span().start, &cause.to_string()))
    }

    fn set<T>(
        &self,
        setting: &mut T,
        value: &Option<Spanned<Value>>,
        parse: fn(&str) -> std::result::Result<T, String>,
    ) -> Result<()> {
        if let Some(value) = value {
            *setting = self.value(value, parse)?;
        }
        Ok(())
    }

    fn command(&self, value: Option<Spanned<Value>>) -> Result<Vec<String>> {
        let Some(value) = value else {
            return Ok(Vec::new());
        };
        let advice = "no shell reads alert_command, so write it as a list of the program and its \
                      arguments, such as [\"/usr/local/bin/notify\", \"--urgent\"]";
        let offset = value.span().start;
        let command = value.into_inner().try_into();
        command.map_err(|_| self.failure(offset, advice))
    }

    fn toml_failure(&self, error: &toml::de::Error) -> Failure {
        let message = error.message();
        if let Some(key) = message.strip_prefix("missing field ")
            && error.span().is_none_or(|span| span.start == 0)
        {
            return format!(
                "{} lacks the key {key}; put it back, or run `ebbfs recover` to write the file anew",
                shown(self.path)
            )
            .into();
        }
        let offset = error.span().map_or(0, |span| span.start);
        let line = self.text.lines().nth(self.line_number(offset) - 1).unwrap_or_default();
        self.failure(offset, &mistakes::explain(message, line))
    }

    fn line_number(&self, offset: usize) -> usize {
        self.text.bytes().take(offset).filter(|&byte| byte == b'\n').count() + 1
    }

    fn failure(&self, offset: usize, cause: &str) -> Failure {
        let line = self.line_number(offset);
        let cause = printable(cause.trim().as_bytes());
        format!("{}, line {line}: {cause}", shown(self.path)).into()
    }
}

/// A size that reads back as exactly `bytes`.
fn exact_size(bytes: u64) -> String {
    [(20, "MiB"), (10, "KiB")]
        .into_iter()
        .find(|(shift, _)| bytes.trailing_zeros() >= *shift)
        .map_or(bytes.to_string(), |(shift, unit)| format!("{}{unit}", bytes >> shift))
}

fn base_dir(config_path: &Path) -> &Path {
    config_path.parent().unwrap_or(config_path)
}

/// A listed disk's absolute path. The disk is not touched, since it may hang.
fn disk_path(pool_dir: &Path, listed: &Path) -> PathBuf {
    if crate::disk::is_bucket(listed) {
        return listed.to_owned();
    }
    let mut path = pool_dir.to_owned();
    let mut components = listed.components().peekable();
    // The pool directory's path has no links, so leading `..` can be taken off it.
    while components.next_if_eq(&std::path::Component::ParentDir).is_some() {
        path.pop();
    }
    path.extend(components);
    path.components().collect()
}

fn read_text(path: &Path) -> Result<String> {
    let mut bytes = Vec::new();
    File::open(path)
        .and_then(|file| file.take(MAX_FILE_BYTES + 1).read_to_end(&mut bytes))
        .cannot("read", path)?;
    if bytes.len() as u64 > MAX_FILE_BYTES {
        return Err("it is over 1 MiB; `ebbfs recover` writes it anew").cannot("read", path);
    }
    units::decode_text(&bytes).cannot("read", path)
}

/// A new pool's file, with every setting explained.
pub fn render(description: &Description, compresses: bool) -> Result<String> {
    let mut document: DocumentMut = LAYOUT_TEMPLATE.parse()?;
    put_layout(&mut document, description)?;
    let mut settings = include_str!("settings.toml").to_owned();
    if compresses {
        settings = settings.replace("#compression = \"none\"", "compression = \"zstd\"");
    }
    Ok(format!("{document}{settings}"))
}

pub fn write(path: &Path, text: &str) -> Result<()> {
    fs::rename(write_draft(path, text)?, path).cannot("write", path)?;
    paths::sync_parent(path)
}

/// Writes the file beside `path` that [`write`] renames into place, and returns where it is.
pub fn write_draft(path: &Path, text: &str) -> Result<PathBuf> {
    let draft = path.with_extension("toml.new");
    let mut options = OpenOptions::new();
    options.write(true).create(true).truncate(true).mode(0o600);
    let mut file = options.open(&draft).cannot("create", &draft)?;
    file.write_all(text.as_bytes()).and_then(|()| file.sync_all()).cannot("write", path)?;
    Ok(draft)
}

pub fn set_layout(path: &Path, description: &Description) -> Result<()> {
    edit(path, |document| put_layout(document, description))
}

pub fn set_ladder(path: &Path, ladder: &Ladder, construction: Construction) -> Result<()> {
    edit(path, |document| {
        put(document, "ladder", ladder.to_string());
        put(document, "construction", construction.to_string());
        Ok(())
    })
}

pub fn list_disk(path: &Path, disk: &Path) -> Result<()> {
    edit(path, |document| {
        let disks = disks_of(document)?;
        if !disks.iter().any(|entry| names(path, entry, disk)) {
            push_disk(disks, disk)?;
        }
        Ok(())
    })
}

pub fn unlist_disk(path: &Path, disk: &Path) -> Result<()> {
    edit(path, |document| {
        disks_of(document)?.retain(|entry| !names(path, entry, disk));
        Ok(())
    })
}

fn names(config_path: &Path, entry: &toml_edit::Value, disk: &Path) -> bool {
    let listed = entry.as_str().map(Path::new);
    listed.is_some_and(|listed| disk_path(base_dir(config_path), listed) == disk)
}

fn edit(path: &Path, change: impl FnOnce(&mut DocumentMut) -> Result<()>) -> Result<()> {
    let before = read_text(path)?;
    let mut document: DocumentMut = before.parse().cannot("update", path)?;
    change(&mut document).cannot("update", path)?;
    let mut after = document.to_string();
    if before.contains("\r\n") {
        after = after.replace("\r\n", "\n").replace('\n', "\r\n");
    }
    write(path, &after)
}

fn put_layout(document: &mut DocumentMut, description: &Description) -> Result<()> {
    put(document, "format_version", i64::from(FORMAT_VERSION));
    put(document, "pool_id", description.pool_id.as_str());
    put(document, "ladder", description.ladder.to_string());
    put(document, "construction", description.construction.to_string());
    put(document, "shard_size", exact_size(description.shard_size_bytes));
    let mut disks = Array::new();
    disks.set_trailing("\n");
    disks.set_trailing_comma(true);
    for disk in &description.disks {
        push_disk(&mut disks, disk)?;
    }
    put(document, "disks", disks);
    match description.is_encrypted {
        true => put(document, "encrypted", true),
        false => _ = document.remove("encrypted"),
    }
    Ok(())
}

/// Sets a key, keeping the comment on its line.
fn put(document: &mut DocumentMut, key: &str, value: impl Into<toml_edit::Value>) {
    let mut value = value.into();
    if let Some(old) = document.get(key).and_then(|item| item.as_value()) {
        *value.decor_mut() = old.decor().clone();
    }
    document[key] = value.into();
}

fn disks_of(document: &mut DocumentMut) -> Result<&mut Array> {
    let disks = document.get_mut("disks").and_then(|d| d.as_array_mut());
    Ok(disks.ok_or("its list of disks is gone; put it back")?)
}

fn push_disk(disks: &mut Array, disk: &Path) -> Result<()> {
    // A comment after the last entry describes that entry, so it stays before the new one.
    let comment = disks.trailing().as_str().unwrap_or_default().trim_end();
    let prefix = format!("{comment}\n    ");
    disks.set_trailing("\n");
    // JSON's escapes are TOML's too, and keep a line break in a path from ending a line.
    let quoted = serde_json::to_string(paths::as_text(disk)?)?.replace('\x7f', "\\u007f");
    disks.push_formatted(quoted.parse::<toml_edit::Value>()?.decorated(prefix, ""));
    Ok(())
}

#[cfg(test)]
mod tests;
