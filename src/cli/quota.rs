//! `ebbfs quota`: setting and listing quotas.

use std::ffi::CString;
use std::io::Write;

use clap::Subcommand;

use super::output::{ask, note, write_json};
use super::shared_args::{FolderArg, PoolArg, examples};
use crate::control::client::unexpected_reply;
use crate::control::protocol::{Limit, QuotaHolder, Reply, Request};
use crate::fs::ROOT;
use crate::pool::paths::shown;
use crate::pool::{Pool, Result};
use crate::report::QuotaStatus;
use crate::units::{format_size, parse_size, printable, quoted};

#[derive(Subcommand)]
pub enum Command {
    /// Set, change or remove a quota
    ///
    /// A call that would go over it fails with EDQUOT. It counts what `du` does, so snapshots take none
    /// of it. The command returns when the files that are there already have been counted.
    #[command(after_help = examples!(
        "ebbfs quota set /mnt/files/downloads 500G",
        "ebbfs quota set /mnt/files --user 1000 2T --files 1000000",
        "ebbfs quota set /mnt/files/downloads none"
    ))]
    Set {
        #[command(flatten)]
        folder: FolderArg,
        /// The most data, such as 500G, or "none". By itself, "none" also lifts the limit on files
        #[arg(value_parser = parse_bytes, required_unless_present = "files")]
        size: Option<Limit>,
        /// The most files, folders and links, or "none"
        #[arg(long, value_name = "N", value_parser = parse_files)]
        files: Option<Limit>,
        /// Limit this user in the whole pool, instead of a folder: a name or a number
        #[arg(long, value_parser = parse_user, conflicts_with = "group")]
        user: Option<u32>,
        /// Limit this group in the whole pool, instead of a folder: a name or a number
        #[arg(long, value_parser = parse_group)]
        group: Option<u32>,
    },

    /// List the quotas, and how much of each is used
    #[command(after_help = examples!("ebbfs quota list /mnt/files"))]
    List {
        #[command(flatten)]
        pool: PoolArg,
        /// Print JSON
        #[arg(long)]
        json: bool,
    },
}

type Parsed<T> = std::result::Result<T, String>;

fn parse_limit(text: &str, parse: impl Fn(&str) -> Parsed<u64>) -> Parsed<Limit> {
    match text.trim().eq_ignore_ascii_case("none") {
        true => Ok(Limit::Unlimited),
        false => parse(text.trim()).map(Limit::AtMost),
    }
}

fn parse_bytes(text: &str) -> Parsed<Limit> {
    parse_limit(text, parse_size)
}

fn parse_files(text: &str) -> Parsed<Limit> {
    parse_limit(text, |text| text.parse().map_err(|_| "write a whole number, or \"none\"".into()))
}

fn parse_id(text: &str, kind: &str, look_up: impl Fn(&CString) -> Option<u32>) -> Parsed<u32> {
    let found = text.parse().ok().or_else(|| look_up(&CString::new(text).ok()?));
    found.ok_or_else(|| format!("there is no {kind} {}; give a name or a number", quoted(text)))
}

fn parse_user(text: &str) -> Parsed<u32> {
    // SAFETY: arguments are parsed before any thread starts, so the entry stays until it is read.
    parse_id(text, "user", |name| unsafe {
        libc::getpwnam(name.as_ptr()).as_ref().map(|it| it.pw_uid)
    })
}

fn parse_group(text: &str) -> Parsed<u32> {
    // SAFETY: as for a user.
    parse_id(text, "group", |name| unsafe {
        libc::getgrnam(name.as_ptr()).as_ref().map(|it| it.gr_gid)
    })
}

pub fn run(command: Command, out: &mut dyn Write) -> Result<()> {
    let (folder, size, files, owner) = match command {
        Command::List { pool, json } => return list(&pool.find()?, json, out),
        Command::Set { folder, size, files, user, group } => {
            (folder, size, files, user.map(QuotaHolder::User).or(group.map(QuotaHolder::Group)))
        }
    };
    let (pool, ino) = folder.find()?;
    if owner.is_some() && ino != ROOT.0 {
        return Err(format!(
            "a user's or a group's quota is for the whole pool; name the mount point instead of {}",
            shown(&folder.path)
        )
        .into());
    }
    let holder = owner.unwrap_or(QuotaHolder::Folder(ino));
    let files = files.or(size.filter(|size| *size == Limit::Unlimited));
    ask(&pool, &Request::SetQuota { holder, bytes: size, files })?;

    let key = match holder {
        QuotaHolder::Folder(ino) => ("folder", ino),
        QuotaHolder::User(id) => ("user", id.into()),
        QuotaHolder::Group(id) => ("group", id.into()),
    };
    let Some(quota) = quotas(&pool)?.into_iter().find(|it| (&*it.kind, it.id) == key) else {
        return Ok(writeln!(out, "There is no quota now.")?);
    };
    let exceeds = |used, limit: Option<u64>| limit.is_some_and(|limit| used > limit);
    if exceeds(quota.used_bytes, quota.limit_bytes) || exceeds(quota.used_files, quota.limit_files)
    {
        note("warning: more is there than the quota allows; it stays, and nothing can be added");
    }
    write_table(&[quota], out)
}

fn quotas(pool: &Pool) -> Result<Vec<QuotaStatus>> {
    let Reply::Quotas(quotas) = ask(pool, &Request::ListQuotas)? else {
        return Err(unexpected_reply());
    };
    Ok(quotas)
}

fn list(pool: &Pool, json: bool, out: &mut dyn Write) -> Result<()> {
    match quotas(pool)? {
        quotas if json => write_json(&quotas, out),
        quotas if quotas.is_empty() => {
            note("the pool has no quotas");
            Ok(())
        }
        quotas => write_table(&quotas, out),
    }
}

fn write_table(quotas: &[QuotaStatus], out: &mut dyn Write) -> Result<()> {
    writeln!(out, "      used       limit       files       limit  of")?;
    for quota in quotas {
        let holder = quota.path.clone().unwrap_or_else(|| format!("{} {}", quota.kind, quota.id));
        writeln!(
            out,
            "{:>10}  {:>10}  {:>10}  {:>10}  {}",
            format_size(quota.used_bytes),
            quota.limit_bytes.map_or("none".into(), format_size),
            quota.used_files,
            quota.limit_files.map_or("none".into(), |limit| limit.to_string()),
            printable(holder.as_bytes())
        )?;
    }
    Ok(())
}
