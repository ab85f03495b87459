//! The pool that is replicated to. It is reached by running `ebbfs` there, on this host too.

use std::io::Read;
use std::os::unix::process::CommandExt;
use std::path::PathBuf;
use std::process::{ChildStdin, Command, Stdio};

use crate::pool::Result;
use crate::pool::paths::{self, as_text};
use crate::report::Inventory;
use crate::units::printable;

/// The most that is read of what the other end prints.
const OUTPUT_BYTES: u64 = 16 << 20;
/// ssh would otherwise wait for ever on a link that has died.
const SSH: &str = "ssh -o ServerAliveInterval=60";

pub struct Target {
    host: Option<String>,
    pool: String,
    rsh: String,
    program: String,
}

/// A word for any POSIX shell.
pub fn shell_word(text: &str) -> String {
    let is_plain = |c: char| c.is_ascii_alphanumeric() || "/._-+:,@=".contains(c);
    match !text.is_empty() && text.chars().all(is_plain) {
        true => text.to_owned(),
        false => format!("'{}'", text.replace('\'', r"'\''")),
    }
}

impl Target {
    /// As with rsync, a colon before any slash ends the name of a host.
    pub fn parse(text: &str, rsh: Option<&str>, program: &str) -> Result<Target> {
        let colon = text.find("]:").map(|at| at + 1).or_else(|| text.find(':'));
        let (host, pool) = match colon.filter(|at| !text[..*at].contains('/')) {
            Some(at) => (Some(text[..at].replace(['[', ']'], "")), text[at + 1..].to_owned()),
            None => (None, as_text(&paths::absolute(&PathBuf::from(text))?)?.to_owned()),
        };
        if pool.is_empty() || host.as_ref().is_some_and(|it| it.is_empty() || it.starts_with('-')) {
            return Err("the target is a pool's directory, or [USER@]HOST:POOL".into());
        }
        if host.is_none() && rsh.is_some() {
            return Err(
                "--rsh is for a target on another host; write it as [USER@]HOST:POOL".into()
            );
        }
        Ok(Target { host, pool, rsh: rsh.unwrap_or(SSH).to_owned(), program: program.to_owned() })
    }

    /// It is the same from any working directory.
    pub fn name(&self) -> String {
        match &self.host {
            Some(host) if host.contains(':') => format!("[{host}]:{}", self.pool),
            Some(host) => format!("{host}:{}", self.pool),
            None => self.pool.clone(),
        }
    }

    /// `ebbfs VERB -- POOL ARGUMENT`, at the other end.
    fn command(&self, verb: &[&str], argument: Option<&str>) -> Command {
        let words = verb.iter().copied().chain(["--", &self.pool]).chain(argument);
        let Some(host) = &self.host else {
            let mut command = Command::new("/proc/self/exe");
            command.arg0("ebbfs").args(words);
            return command;
        };
        let mut command = Command::new("sh");
        command.arg("-c").arg(format!("exec {} \"$@\"", self.rsh)).arg("rsh").arg(host);
        command.arg(format!(
            "{} {}",
            self.program,
            Vec::from_iter(words.map(shell_word)).join(" ")
        ));
        command
    }

    /// Runs a command, with `feed` writing its input. Returns what it printed, and what `feed` gave.
    fn run<T>(
        &self,
        mut command: Command,
        feed: impl FnOnce(&mut ChildStdin) -> Result<T>,
    ) -> Result<(Vec<u8>, T)> {
        let piped = command.stdin(Stdio::piped()).stdout(Stdio::piped()).stderr(Stdio::piped());
        let mut child =
            piped.spawn().map_err(|error| format!("cannot reach {}: {error}", self.name()))?;
        let read = |pipe: &mut dyn Read| {
            let mut bytes = Vec::new();
            pipe.take(OUTPUT_BYTES).read_to_end(&mut bytes).map(|_| bytes).unwrap_or_default()
        };
        let pipes = child.stdin.take().zip(child.stdout.take()).zip(child.stderr.take());
        let ((mut stdin, mut stdout), mut stderr) = pipes.expect("all three are pipes");
        let (fed, printed, errors) = std::thread::scope(|scope| {
            let readers =
                (scope.spawn(move || read(&mut stdout)), scope.spawn(move || read(&mut stderr)));
            let fed = feed(&mut stdin);
            drop(stdin);
            (fed, readers.0.join().unwrap_or_default(), readers.1.join().unwrap_or_default())
        });
        let exit = child.wait()?;
        match fed {
            Ok(fed) if exit.success() => Ok((printed, fed)),
            // A stream that could not be written was refused, and the other end says why.
            Err(failure) if !failure.to_string().starts_with("cannot write the stream") => {
                Err(failure)
            }
            _ => {
                let last =
                    errors.trim_ascii().rsplit(|byte| *byte == b'\n').next().unwrap_or_default();
                let cause = printable(last.strip_prefix(b"error: ").unwrap_or(last));
                let cause = if cause.is_empty() { exit.to_string() } else { cause };
                Err(format!("at the target: {cause}").into())
            }
        }
    }

    pub fn inventory(&self) -> Result<Inventory> {
        let (printed, ()) = self.run(self.command(&["receive", "--list"], None), |_| Ok(()))?;
        serde_json::from_slice(&printed).map_err(|_| {
            "the target's answer makes no sense; make sure that logging in there prints nothing"
                .into()
        })
    }

    pub fn receive<T>(&self, feed: impl FnOnce(&mut ChildStdin) -> Result<T>) -> Result<T> {
        Ok(self.run(self.command(&["receive", "--rename"], None), feed)?.1)
    }

    pub fn delete_snapshot(&self, name: &str) -> Result<()> {
        self.run(self.command(&["snapshot", "delete"], Some(name)), |_| Ok(())).map(drop)
    }
}
