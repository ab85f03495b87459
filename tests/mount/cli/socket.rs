//! Requests that no command would send, made to a running daemon.

use std::fs::File;
use std::io::{BufRead, BufReader, Write};
use std::os::fd::AsRawFd;
use std::os::unix::net::UnixStream;
use std::time::Duration;

use serde_json::{Value, json};

use crate::site::*;

fn ask(pool_dir: &File, request: &[u8]) -> Value {
    let path = format!("/proc/self/fd/{}/control.sock", pool_dir.as_raw_fd());
    let mut stream = UnixStream::connect(path).unwrap();
    stream.set_read_timeout(Some(Duration::from_secs(60))).unwrap();
    // The daemon stops reading a request that is too long.
    let _ = stream.write_all(&[request, b"\n"].concat());
    let mut reply = String::new();
    BufReader::new(stream).read_line(&mut reply).unwrap();
    serde_json::from_str(&reply).unwrap_or_else(|_| panic!("no reply to {}", text(request)))
}

/// Of the right shape, mostly, with extreme values. None names a place that could become a disk.
fn odd_request(site: &Site, rng: &mut fastrand::Rng) -> Value {
    let numbers = json!([0, 1, -1, 0.005, 9.99, 1e308, 1e-320, u32::MAX, u64::MAX, null]);
    let codes = json!([
        "",
        "2+2",
        "4+2",
        "0+0",
        "2+2,4+2",
        "2+2,2+2",
        "2+2,4+0",
        "2+2,256+2",
        "2+2,4+3",
        "\0",
        "18446744073709551615+1",
        "2+2,18446744073709551614+2",
        "2+2,".repeat(5000)
    ]);
    let places = ["pool", "mnt/x", "d0/x", "pool/ebbfs.toml/x", "a\0b", ".", &"x".repeat(5000)];
    let places = Value::from_iter(places.map(|name| json!(site.path(name))));
    let names = json!(["", "/", "..", "../..", "sample", "sample/x", "\0", "a/".repeat(4000)]);
    let shape = rng.usize(..8);
    let mut any = |values: &Value| rng.choice(values.as_array().unwrap()).unwrap().clone();
    let disk = json!({"path": any(&places), "id": any(&json!([null, 6, u32::MAX]))});
    let domain = any(&json!([null, "", "x".repeat(9000)]));
    match shape {
        0 => json!({"status": {"events": any(&numbers)}}),
        1 => json!({"locate": {"path": any(&names).as_str().unwrap().as_bytes()}}),
        2 => json!({"set_afr": {"afr": any(&numbers), "disk": any(&json!([null, disk]))}}),
        3 => json!({"pin": {"rung": any(&codes)}}),
        4 => json!({"set_ladder": {"ladder": any(&codes)}}),
        5 => json!({"add_disk": {"path": any(&places), "domain": domain}}),
        6 => json!({"replace_disk": {"old": disk, "path": any(&places), "domain": domain}}),
        _ => json!({"remove_disk": {"disk": disk}}),
    }
}

#[test]
fn every_odd_or_mangled_request_is_answered_and_harms_nothing() {
    let site = Site::mounted();
    site.write_sample();
    let (daemon, pool_dir) = (site.daemon(), File::open(site.path("pool")).unwrap());
    let mut rng = fastrand::Rng::with_seed(5);
    let (mut accepted, mut refused) = (0, 0);
    for _ in 0..1000 {
        let mut request = odd_request(&site, &mut rng).to_string().into_bytes();
        match rng.u8(..20) {
            0 => request.truncate(rng.usize(..request.len())),
            1 => request = random_bytes(rng.u64(..), rng.usize(..200)),
            2 => request = vec![b'['; rng.usize(..100_000)],
            _ => {}
        }
        match ask(&pool_dir, &request).get("failed") {
            Some(_) => refused += 1,
            None => accepted += 1,
        }
    }
    assert!(accepted > 100 && refused > 100, "{accepted} {refused}");
    site.ok("wait pool");
    assert_eq!(site.daemon(), daemon);
    let status = site.status();
    assert_eq!(status["health"], "healthy");
    assert_eq!(status["disks"].as_array().unwrap().len(), 6);
    site.remount();
    site.assert_sample_intact();
}

#[test]
fn a_request_with_an_option_that_the_daemon_does_not_know_changes_nothing() {
    let site = Site::mounted();
    let pool_dir = File::open(site.path("pool")).unwrap();
    let reply = ask(&pool_dir, br#"{"version_2": {"set_paused": {"paused": true, "hours": 2}}}"#);
    assert!(reply["failed"].as_str().unwrap().contains("unknown option `hours`"), "{reply}");
    assert_eq!(site.status()["tuner"]["paused"], false);
    ask(&pool_dir, br#"{"version_2": {"set_paused": {"paused": true, "hours": null}}}"#);
    assert_eq!(site.status()["tuner"]["paused"], true);
}
