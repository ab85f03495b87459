//! `ebbfs serve`: the live page, the metrics and the status over HTTP.
//!
//! One thread asks the daemon and puts the answer on a board. Clients read only the board, so no
//! number of them adds work for the pool or holds it up. The pool itself is never opened: that
//! would take its lock, and would need the key of an encrypted pool.

mod activity;
mod board;
mod history;
mod hosts;
mod http;
mod listener;
mod poller;
mod routes;

use std::io::Write;
use std::net::{SocketAddr, TcpListener, ToSocketAddrs};
use std::sync::Arc;
use std::thread;

use signal_hook::consts::{SIGINT, SIGTERM};
use signal_hook::iterator::Signals;

use super::output::warn;
use crate::control::client::Daemon;
use crate::pool::paths::shown;
use crate::pool::{Pool, Result};
use board::Board;
pub use board::Caption;
use hosts::Hosts;
use poller::Poller;

#[derive(clap::Args, Debug)]
#[group(id = "http")]
pub struct Options {
    /// The address and port to listen on; port 0 picks a free one
    #[arg(long, value_name = "ADDRESS", default_value = "127.0.0.1:9633", value_parser = parse_address)]
    listen: SocketAddr,
    /// Also answer requests for this host name, such as a reverse proxy's; may be repeated
    #[arg(long = "allow-host", value_name = "NAME", value_parser = hosts::parse_name)]
    allowed_hosts: Vec<String>,
}

fn parse_address(text: &str) -> std::result::Result<SocketAddr, String> {
    let advice = "write an address and a port, such as 127.0.0.1:9633 or [::1]:9633";
    let mut found = text.to_socket_addrs().map_err(|cause| format!("{cause}; {advice}"))?;
    found.next().ok_or_else(|| format!("the name has no address; {advice}"))
}

pub fn run(pool: &Pool, options: &Options, out: &mut dyn Write) -> Result<()> {
    let is_awaited = poller::is_awaited(pool);
    // Root may watch another user's pool, which `check_usable` alone would refuse.
    if !is_awaited && !pool.config_path().exists() && Daemon::connect(pool).is_none() {
        pool.check_usable()?;
    }
    let mut signals = Signals::new([SIGINT, SIGTERM])?;
    let server = Server::start(pool, options)?;
    let (dir, url) = (shown(pool.dir()), server.url());
    match is_awaited {
        true => writeln!(out, "Waiting for a pool to be mounted on {dir}, and serving on {url}")?,
        false => writeln!(out, "Serving the pool {dir} on {url}")?,
    }
    out.flush()?;
    signals.forever().next();
    Ok(())
}

/// Its threads last as long as the process.
pub struct Server {
    address: SocketAddr,
    board: Arc<Board>,
    poller: Arc<Poller>,
}

impl Server {
    pub fn start(pool: &Pool, options: &Options) -> Result<Server> {
        let socket = TcpListener::bind(options.listen).map_err(|cause| {
            format!("cannot listen on {}: {cause}; name another with --listen", options.listen)
        })?;
        let address = socket.local_addr()?;
        let is_loopback = address.ip().to_canonical().is_loopback();
        if !is_loopback {
            warn(&[format!(
                "whoever can reach {address} can read the pool's status, with no password"
            )]);
        }
        let hosts = Hosts::new(is_loopback, options.allowed_hosts.clone());
        let board = Arc::new(Board::new(pool.dir()));
        let poller = Poller::start(pool.clone(), Arc::clone(&board))?;
        let read = Arc::clone(&board);
        thread::Builder::new().name("listener".into()).spawn(move || {
            listener::run(&socket, move |request| routes::answer(request, &hosts, &read));
        })?;
        Ok(Server { address, board, poller })
    }

    pub fn url(&self) -> String {
        format!("http://{}/", self.address)
    }

    /// Shows the demo's commentary above the page.
    pub fn narrate(&self, caption: Caption) {
        self.board.narrate(caption);
    }

    /// Keeps the last reading on the page while `work` runs, which may mount the pool afresh.
    pub fn without_polling<T>(&self, work: impl FnOnce() -> T) -> T {
        self.poller.suspended(work)
    }
}
