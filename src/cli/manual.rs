//! Shell completions and man pages, made from the definitions that `--help` uses.

use std::io::Write;
use std::path::Path;

use clap::CommandFactory;

use super::args::Cli;
use crate::pool::{Context, Result};

pub fn completions(shell: clap_complete::Shell, out: &mut dyn Write) -> Result<()> {
    // The generator panics if a write fails, so it writes to memory.
    let mut script = Vec::new();
    clap_complete::generate(shell, &mut Cli::command(), "ebbfs", &mut script);
    Ok(out.write_all(&script)?)
}

pub fn man(dir: Option<&Path>, out: &mut dyn Write) -> Result<()> {
    let command = Cli::command().disable_help_subcommand(true);
    match dir {
        None => Ok(clap_mangen::Man::new(command).render(out)?),
        Some(dir) => std::fs::create_dir_all(dir)
            .and_then(|()| clap_mangen::generate_to(command, dir))
            .cannot("write man pages to", dir),
    }
}
