//! Shell completions and man pages, made from the definitions that `--help` uses.

use std::fs;
use std::io::{self, Write};
use std::path::Path;

use clap::{Command, CommandFactory};
use clap_mangen::Man;
use clap_mangen::roff::{Roff, roman};

use super::args::Cli;
use crate::pool::{Context, Result};

pub fn completions(shell: clap_complete::Shell, out: &mut dyn Write) -> Result<()> {
    // The generator panics if a write fails, so it writes to memory.
    let mut script = Vec::new();
    clap_complete::generate(shell, &mut Cli::command(), "ebbfs", &mut script);
    Ok(out.write_all(&script)?)
}

pub fn man(dir: Option<&Path>, out: &mut dyn Write) -> Result<()> {
    let mut command = Cli::command().disable_help_subcommand(true);
    command.build();
    match dir {
        None => Ok(write_page(&command, out)?),
        Some(dir) => fs::create_dir_all(dir)
            .and_then(|()| write_pages(&command, dir))
            .cannot("write man pages to", dir),
    }
}

fn write_pages(command: &Command, dir: &Path) -> io::Result<()> {
    let name = Man::new(command.clone()).get_filename();
    write_page(command, &mut fs::File::create(dir.join(name))?)?;
    command.get_subcommands().try_for_each(|command| write_pages(command, dir))
}

/// The examples get a section of their own, in which lines are not refilled.
fn write_page(command: &Command, out: &mut dyn Write) -> io::Result<()> {
    let page = Man::new(command.clone().after_help(None::<&str>));
    page.source(concat!("ebbfs ", env!("CARGO_PKG_VERSION"))).render(out)?;
    let examples = command.get_after_help().map(ToString::to_string).unwrap_or_default();
    let mut section = Roff::new();
    section.control("SH", ["EXAMPLES"]).control("nf", []);
    for line in examples.lines().skip(1) {
        section.text([roman(line.trim())]);
    }
    section.control("fi", []).to_writer(out)
}
