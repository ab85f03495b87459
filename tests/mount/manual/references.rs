//! What every page refers to exists. Nothing here runs a command: each ends at `--help`.

use std::collections::BTreeSet;
use std::process::Command;

use super::Page;
use crate::site::{EBBFS, text};

/// Values for the placeholders that have to parse. Any other passes as a name or a path.
const SAMPLES: [(&str, &str); 9] = [
    ("NAME", "auto"),
    ("R", "2"),
    ("N", "2"),
    ("RUNG", "4+2"),
    ("LADDER", "2+2,4+2"),
    ("RATE", "1%"),
    ("SIZE", "1M"),
    ("TIME", "1s"),
    ("ADDRESS", "127.0.0.1:9633"),
];

#[test]
fn every_link_resolves_and_the_index_has_every_page() {
    let (pages, index) = (Page::all(), Page::named("README.md"));
    let mut faults = Vec::new();
    for page in &pages {
        for target in page.link_targets().filter(|target| !target.contains("://")) {
            let (file, anchor) = target.split_once('#').unwrap_or((target, ""));
            let path =
                if file.is_empty() { page.path.clone() } else { page.path.with_file_name(file) };
            if !(path.exists() && (anchor.is_empty() || Page::read(path).has_anchor(anchor))) {
                faults.push(format!("{}: {target} leads nowhere", page.path.display()));
            }
        }
        let is_listed = index.link_targets().any(|to| index.path.with_file_name(to) == page.path);
        if !is_listed && !page.path.ends_with("README.md") {
            faults.push(format!("{} is not in the index", page.path.display()));
        }
    }
    assert!(faults.is_empty(), "{}", faults.join("\n"));
}

#[test]
fn every_command_and_flag_parses() {
    let mut commands = BTreeSet::new();
    for page in Page::all() {
        let scripts =
            page.blocks.iter().filter(|block| ["sh", "console"].contains(&&*block.language));
        let mut lines = Vec::from_iter(page.code_spans().map(|span| span.replace('\n', " ")));
        for script in scripts {
            let joined = script.text.replace("\\\n", " ");
            let typed =
                joined.lines().filter(|line| script.language == "sh" || line.starts_with('$'));
            lines.extend(typed.map(String::from));
        }
        for arguments in lines.iter().flat_map(|line| ebbfs_commands(line)) {
            commands.insert((page.path.clone(), arguments));
        }
    }
    assert!(commands.len() > 100, "only {} commands were found", commands.len());
    let faults = Vec::from_iter(commands.iter().filter_map(|(page, arguments)| {
        let error = parse_error(arguments)?;
        Some(format!("{}: ebbfs {}: {error}", page.display(), arguments.join(" ")))
    }));
    assert!(faults.is_empty(), "{}", faults.join("\n"));
}

#[test]
fn a_wrong_command_flag_or_value_is_noticed() {
    for line in [
        "ebbfs disk swap POOL",
        "for d in a b; do ebbfs disk add POOL $d --forced; done",
        "ebbfs status POOL --disks && ebbfs afr POOL often   # a comment",
    ] {
        assert!(parse_error(ebbfs_commands(line).last().unwrap()).is_some(), "{line}");
    }
}

/// The arguments of each call of `ebbfs` in a line of shell.
fn ebbfs_commands(line: &str) -> Vec<Vec<String>> {
    let code = line.split(" #").next().unwrap().replace(';', " ; ");
    let words = Vec::from_iter(code.split_whitespace());
    let is_operator =
        |word: &&str| [";", "&", "&&", "|", "||", ">", ">>", "<", "2>"].contains(word);
    let commands = words.split(is_operator).filter_map(|mut words| {
        while let [first, rest @ ..] = words
            && (["$", "do", "then", "if", "sudo"].contains(first) || first.contains('='))
        {
            words = rest;
        }
        words.strip_prefix(&["ebbfs"])
    });
    let argument = |word: &&str| {
        let word = word.trim_matches(['"', '\'', '[', ']']);
        SAMPLES.iter().find(|(name, _)| *name == word).map_or(word, |(_, sample)| sample).into()
    };
    commands.map(|words| words.iter().map(argument).collect()).collect()
}

/// The parser checks each argument before it comes to `--help`. A sentence may leave out arguments,
/// and the value of a flag.
fn parse_error(arguments: &[String]) -> Option<String> {
    let output = Command::new(EBBFS).args(arguments).arg("--help").output().unwrap();
    let error = text(&output.stderr).lines().next().unwrap_or_default().to_owned();
    (!output.status.success() && !error.contains("a value is required")).then_some(error)
}
