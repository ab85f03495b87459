//! `ebbfs upgrade`: gives a pool what needs a newer format, once its owner has agreed.

use std::io::{self, IsTerminal, Write};

use super::output::{ask, note, warn};
use crate::control::client::unexpected_reply;
use crate::control::protocol::{Reply, Request};
use crate::pool::paths::shown;
use crate::pool::{Pool, Result};

pub fn run(pool: &Pool, is_agreed: bool, out: &mut dyn Write) -> Result<()> {
    let Reply::Upgrades(upgrades) = ask(pool, &Request::ListUpgrades)? else {
        return Err(unexpected_reply());
    };
    let dir = shown(pool.dir());
    if upgrades.is_empty() {
        return Ok(writeln!(out, "The pool {dir} needs no upgrade.")?);
    }
    note(&format!(
        "The upgrade gives the pool {dir} {}.\nIt then has format 3, for good. ebbfs 0.1.0 knows \
         only formats 1 and 2, and can no longer open it.",
        upgrades.join(", and ")
    ));
    if !is_agreed {
        confirm()?;
    }
    let Reply::Done { warnings } = ask(pool, &Request::Upgrade)? else {
        return Err(unexpected_reply());
    };
    warn(&warnings);
    Ok(writeln!(out, "The pool is upgraded.")?)
}

fn confirm() -> Result<()> {
    if !io::stdin().is_terminal() {
        return Err("there is no terminal to ask on, so nothing was changed; add --yes".into());
    }
    write!(io::stderr(), "Upgrade it? [y/N] ")?;
    let mut answer = String::new();
    io::stdin().read_line(&mut answer)?;
    match answer.trim().to_lowercase().as_str() {
        "y" | "yes" => Ok(()),
        _ => Err("the upgrade was declined, and nothing was changed".into()),
    }
}
