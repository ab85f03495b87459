//! As much of Markdown as the manual uses.

use std::fs;
use std::path::{Path, PathBuf};

const ROOT: &str = env!("CARGO_MANIFEST_DIR");

pub struct Page {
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

    pub fn read(path: PathBuf) -> Page {
        let source = fs::read_to_string(path).unwrap();
        let (mut blocks, mut step) = (Vec::new(), "");
        let mut lines = source.lines();
        while let Some(line) = lines.next() {
            if let Some(language) = line.trim_start().strip_prefix("```") {
                let inside = lines.by_ref().take_while(|line| line.trim() != "```");
                let text = inside.flat_map(|line| [line, "\n"]).collect();
                blocks.push(Block { step: step.into(), language: language.into(), text });
            } else {
                let bold = || line.strip_prefix("**")?.split("**").next();
                step = heading(line).or_else(bold).unwrap_or(step);
            }
        }
        Page { blocks }
    }
}

fn heading(line: &str) -> Option<&str> {
    line.strip_prefix('#')?.trim_start_matches('#').strip_prefix(' ')
}
