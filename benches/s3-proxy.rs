//! The tests' proxy as a program, for `scripts/bench buckets`: `s3-proxy GATEWAY_PORT`.
//!
//! It prints its own port. Each line of input then sets the delay in milliseconds, and is answered
//! with the requests, uploaded bytes and downloaded bytes since the last line.

#[allow(dead_code, reason = "the benchmark adds no faults")]
#[path = "../tests/mount/buckets/proxy.rs"]
mod proxy;

use std::time::Duration;

fn main() -> Result<(), Box<dyn std::error::Error>> {
    let gateway_port = std::env::args().nth(1).ok_or("usage: s3-proxy GATEWAY_PORT")?.parse()?;
    let proxy = proxy::Proxy::start(gateway_port, None);
    println!("{}", proxy.port);
    for line in std::io::stdin().lines() {
        proxy.rules.lock().delay = Duration::from_millis(line?.parse()?);
        let log = proxy.take_log();
        let [uploaded_bytes, downloaded_bytes] = proxy::traffic(&log);
        println!("{} {uploaded_bytes} {downloaded_bytes}", log.len());
    }
    Ok(())
}
