//! As much of Markdown as the manual uses.

use std::fs;
use std::path::{Path, PathBuf};

const ROOT: &str = env!("CARGO_MANIFEST_DIR");

pub struct Page {
    pub path: PathBuf,
    /// Everything outside the fenced blocks.
    prose: String,
    pub blocks: Vec<Block>,
}

pub struct Block {
    /// The heading that the block is under, or the bold words that start its step.
    pub step: String,
    pub language: String,
    pub text: String,
}

impl Page {
    pub fn named(name: &str) -> Page {
        Page::read(Path::new(ROOT).join("docs").join(name))
    }

    /// The README, and every page in docs/.
    pub fn all() -> Vec<Page> {
        let mut paths = vec![Path::new(ROOT).join("README.md"), Path::new(ROOT).join("docs")];
        let mut pages = Vec::new();
        while let Some(path) = paths.pop() {
            if path.is_dir() {
                paths.extend(fs::read_dir(path).unwrap().map(|entry| entry.unwrap().path()));
            } else if path.extension().is_some_and(|extension| extension == "md") {
                pages.push(Page::read(path));
            }
        }
        pages
    }

    pub fn read(path: PathBuf) -> Page {
        let source = fs::read_to_string(&path).unwrap();
        let (mut prose, mut blocks, mut step) = (String::new(), Vec::new(), "");
        let mut lines = source.lines();
        while let Some(line) = lines.next() {
            if let Some(language) = line.trim_start().strip_prefix("```") {
                let inside = lines.by_ref().take_while(|line| line.trim() != "```");
                let text = inside.flat_map(|line| [line, "\n"]).collect();
                blocks.push(Block { step: step.into(), language: language.into(), text });
            } else {
                let bold = || line.strip_prefix("**")?.split("**").next();
                step = heading(line).or_else(bold).unwrap_or(step);
                prose.extend([line, "\n"]);
            }
        }
        Page { path, prose, blocks }
    }

    /// The code within sentences and tables.
    pub fn code_spans(&self) -> impl Iterator<Item = &str> {
        self.prose.split('`').skip(1).step_by(2)
    }

    pub fn link_targets(&self) -> impl Iterator<Item = &str> {
        let outside_code = self.prose.split('`').step_by(2);
        let starts = outside_code.flat_map(|text| text.split("](").skip(1));
        starts.filter_map(|start| start.split(')').next())
    }

    /// Whether a heading has this anchor, as GitHub spells it.
    pub fn has_anchor(&self, anchor: &str) -> bool {
        self.prose.lines().filter_map(heading).any(|title| {
            let spelling = title.to_lowercase().replace(' ', "-");
            spelling.replace(|c: char| !c.is_alphanumeric() && !"-_".contains(c), "") == anchor
        })
    }
}

fn heading(line: &str) -> Option<&str> {
    line.strip_prefix('#')?.trim_start_matches('#').strip_prefix(' ')
}
