//! Follows a page of the manual in a [`System`], whose root directory is its own.
//!
//! | block | what is done with it |
//! | --- | --- |
//! | `sh` | It runs in bash, and every command has to succeed. |
//! | `text` | Each line has to be in the output of the commands before it. |
//! | `toml` | It goes into the file that its first line names: at the end if it has a table, or else at the top. |

use std::fs;

use super::Page;
use crate::boot::System;
use crate::sharing::samba::PASSWORD;

/// The programs that would reach beyond the system. `udevadm` links the labels as udev would.
const STAND_INS: [(&str, &str); 7] = [
    ("ssh", r#"while [ "$1" != backup-box ]; do shift; done; shift; exec sh -c "$*""#),
    ("restic", r#"cmp /tmp/cat.jpg "$2/photos/cat.jpg""#),
    ("smartctl", "exit 2"),
    ("apt", "true"),
    ("systemctl", "true"),
    ("mail", r#"{ echo "$*"; cat; } >> /tmp/mail"#),
    (
        "udevadm",
        r#"for drive in /dev/disk/by-id/*; do
            label=$(blkid -p -o value -s LABEL "$drive") || continue
            ln -sf "$drive" "/dev/disk/by-label/$label"
        done"#,
    ),
];

pub struct Reader<'a>(&'a System);

impl<'a> Reader<'a> {
    pub fn new(system: &'a System) -> Self {
        system.inside("mkdir -p /dev/disk/by-id /dev/disk/by-label; ln -s /proc/self/fd /dev/fd");
        for (name, script) in STAND_INS {
            system.inside(&format!(
                "rm -f /usr/bin/{name} /usr/sbin/{name}; cat > /usr/bin/{name} <<'END'\n#!/bin/sh\n{script}\nEND
                chmod +x /usr/bin/{name}"
            ));
        }
        Reader(system)
    }

    /// Does all that the page says. `prepare` is called as each step begins, to do what the page
    /// asks for in words. It returns false to leave the step out.
    pub fn follow(&self, page: &str, mut prepare: impl FnMut(&str) -> bool) {
        for step in Page::named(page).blocks.chunk_by(|a, b| a.step == b.step) {
            if !prepare(&step[0].step) {
                continue;
            }
            let mut output = String::new();
            for block in step {
                match &*block.language {
                    "sh" => output = self.run(&block.text),
                    "toml" => self.configure(&block.text),
                    "text" => block.text.lines().for_each(|line| {
                        assert!(output.contains(line), "{page}: {line:?} is not in\n{output}");
                    }),
                    other => panic!("{page} has a block of {other:?}"),
                }
            }
        }
    }

    /// Returns standard output. Whoever asks for a password gets one, twice.
    #[track_caller]
    pub fn run(&self, script: &str) -> String {
        // `-e` overlooks a failure on the left of `&&`.
        let strict = script.replace(" &&", ";");
        fs::write(self.0.path("root/tmp/step"), strict).unwrap();
        self.0.inside(&format!("cd /tmp; printf '%s\\n' {PASSWORD} {PASSWORD} | bash -ex step"))
    }

    fn configure(&self, block: &str) {
        let (name, settings) = block.strip_prefix("# /").unwrap().split_once('\n').unwrap();
        let path = self.0.path("root").join(name);
        let old = fs::read_to_string(&path).unwrap();
        let parts = if settings.lines().any(|line| line.starts_with('[')) {
            [&*old, settings]
        } else {
            [settings, &*old]
        };
        fs::write(path, parts.concat()).unwrap();
    }
}
