//! Keys and signals, for the live screen. They are read here because crossterm's own reader spins
//! for ever once its terminal has been closed.

use std::fs::File;
use std::io::{self, Read};
use std::thread;
use std::time::Duration;

use crossbeam_channel::{Receiver, Sender};
use ratatui::crossterm::{cursor, execute};
use signal_hook::consts::{SIGHUP, SIGINT, SIGTERM, SIGWINCH};
use signal_hook::iterator::Signals;

/// How long a screen that is waiting for the pool may take to quit.
const QUIT_PATIENCE: Duration = Duration::from_secs(2);
const CONTROL_C: u8 = 3;
const ESCAPE: u8 = 27;

pub enum Input {
    Resize,
    Quit,
}

pub fn listen() -> io::Result<Receiver<Input>> {
    let (sender, receiver) = crossbeam_channel::bounded(16);
    let mut signals = Signals::new([SIGHUP, SIGINT, SIGTERM, SIGWINCH])?;
    let from_signals = sender.clone();
    thread::Builder::new().name("signals".into()).spawn(move || {
        for _ in signals.forever().take_while(|&signal| signal == SIGWINCH) {
            let _ = from_signals.try_send(Input::Resize);
        }
        quit(&from_signals);
    })?;
    let mut terminal = File::open("/dev/tty")?;
    thread::Builder::new().name("keys".into()).spawn(move || {
        let mut keys = [0; 64];
        while terminal.read(&mut keys).is_ok_and(|len| len > 0 && !quits(&keys[..len])) {}
        quit(&sender);
    })?;
    Ok(receiver)
}

/// Arrow and function keys start with an escape too, and Q ends that of F2.
fn quits(keys: &[u8]) -> bool {
    match keys {
        [ESCAPE, rest @ ..] => rest.is_empty(),
        _ => keys.iter().any(|key| matches!(*key, b'q' | b'Q' | CONTROL_C)),
    }
}

fn quit(screen: &Sender<Input>) {
    let _ = screen.try_send(Input::Quit);
    thread::sleep(QUIT_PATIENCE);
    let _ = ratatui::try_restore().and_then(|()| execute!(io::stdout(), cursor::Show));
    std::process::exit(0);
}
