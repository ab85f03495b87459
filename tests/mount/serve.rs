//! `ebbfs serve`, as Prometheus, scripts and browsers use it.

mod browser;
mod history;
mod page;
mod server;

use std::fs;
use std::io::{Read, Write};
use std::thread;
use std::time::Duration;

use crate::shell::succeed;
use crate::site::*;
use browser::Browser;
use server::{Answer, Frozen, Server};

const RULES: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/packaging/alerts.yml");
const RULE_TESTS: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/mount/serve/alerts-test.yml");

#[track_caller]
fn checked_metrics(site: &Site, server: &Server) -> String {
    let url = format!("http://{}/metrics", server.address);
    site.sh(&format!("curl -fsS --noproxy '*' -o metrics {url}; promtool check metrics < metrics"));
    fs::read_to_string(site.path("metrics")).unwrap()
}

#[test]
fn promtool_accepts_the_metrics_and_the_alert_rules_that_use_them() {
    let site = Site::configured(6, "--domain left=d0", "");
    let server = Server::of(&site, "pool");
    let metrics = checked_metrics(&site, &server);
    succeed(site.command("promtool", "check rules").arg(RULES));
    succeed(site.command("promtool", "test rules").arg(RULE_TESTS));

    let [rules, tests] = [RULES, RULE_TESTS].map(|path| fs::read_to_string(path).unwrap());
    let words = rules.split(|c: char| !c.is_ascii_alphabetic() && c != '_');
    for word in words {
        // This one has no sample while all is well.
        if word.starts_with("ebbfs_") && word != "ebbfs_problem" {
            assert!(metrics.contains(&format!("\n{word}{{")), "{word} is not served");
        } else if word.starts_with("Ebbfs") {
            assert!(tests.contains(&format!("alertname: {word}\n")), "{word} is not tested");
        }
    }
}

#[test]
fn the_status_is_that_of_the_command_and_nothing_names_a_file() {
    let site = Site::mounted();
    fs::write(site.path("mnt/private-name"), sample()).unwrap();
    site.settle("afr pool 0.5%");
    site.delete_disks(0..3);
    assert!(text(&site.run("scrub pool").stdout).contains("private-name"));
    let server = Server::of(&site, "pool");
    let (served, printed) = (server.json("/status.json"), site.status());
    assert!(served.as_object().unwrap().keys().eq(printed.as_object().unwrap().keys()));
    for field in ["pool_id", "pool_dir", "pid", "mount_point", "health", "logical_bytes"] {
        assert_eq!(served[field], printed[field], "{field}");
    }
    assert!(server.get("/view.json").body.contains("the files that a scrub lists"));
    for path in ["/", "/metrics", "/status.json", "/view.json"] {
        assert!(!server.get(path).body.contains("private-name"), "{path}");
    }
}

#[test]
fn an_encrypted_pool_is_served_without_its_key_and_without_its_snapshots_names() {
    let site = Site::new();
    site.sh("umask 077; echo made-up-passphrase > key");
    site.ok(&format!("init pool {DISKS} --encrypt --key-file key --compression zstd"));
    let server = Server::of(&site, "pool");
    assert_eq!(server.json("/status.json")["outage"], "unmounted");
    site.ok("mount pool mnt --key-file key");
    fs::write(site.path("mnt/private-name"), vec![b'a'; 1 << 20]).unwrap();
    site.ok("snapshot create pool private-name");
    eventually(|| server.json("/status.json")["snapshots"] == 1);
    for path in ["/metrics", "/status.json", "/view.json"] {
        assert!(!server.get(path).body.contains("private-name"), "{path}");
    }
    let mut browser = Browser::open(&server.address);
    browser.await_text("#figures", "Files\n1 MiB");
    fs::remove_file(site.path("mnt/private-name")).unwrap();
    site.ok("wait pool");
    browser.await_text("#figures", "Files\n0 B");
    for part in ["Encrypted", "1 MiB more in 1 snapshot", "compression saves", "× its size"] {
        browser.await_text("#extras", part);
    }
}

#[test]
fn it_outlives_an_unmount_a_hang_and_a_crash_and_says_which() {
    let site = Site::mounted();
    let mut server = Server::of(&site, "mnt");
    let await_outage = |kind: &str| {
        eventually(|| server.json("/status.json")["outage"] == kind);
        assert_eq!(server.get("/status.json").code, 503);
        assert!(!server.is_up());
    };
    assert!(server.is_up());
    site.ok("unmount pool");
    await_outage("unmounted");
    assert!(!checked_metrics(&site, &server).contains("ebbfs_health"));

    site.ok("mount pool mnt");
    eventually(|| server.is_up());
    let frozen = Frozen::new(site.daemon());
    await_outage("unresponsive");
    drop(frozen);
    eventually(|| server.is_up());

    site.kill();
    await_outage("crashed");
    assert!(server.stop().success());
}

#[test]
fn it_waits_for_a_pool_on_a_mount_point_that_is_still_empty() {
    let site = Site::with_pool();
    let server = Server::of(&site, "mnt");
    let waiting = server.json("/status.json");
    assert_eq!(waiting["outage"], "unmounted");
    assert!(waiting["error"].as_str().unwrap().ends_with("/mnt yet"), "{waiting}");
    for _ in 0..2 {
        site.ok("mount pool mnt");
        eventually(|| server.is_up());
        assert_eq!(server.json("/status.json")["pool_dir"], site.status()["pool_dir"]);
        site.ok("unmount pool");
        eventually(|| !server.is_up());
    }
}

#[test]
fn it_only_reads_and_refuses_other_hosts_and_oversized_requests() {
    let site = Site::mounted();
    let server = Server::of(&site, "pool --allow-host nas.test");
    let long = format!("Host: localhost\r\nCookie: {}", "x".repeat(20_000));
    let many = format!("Host: localhost{}", "\r\nA: b".repeat(200));
    for (line, headers, code) in [
        ("GET /status.json", "Host: localhost:1", 200),
        ("GET /metrics?x=1", "host: nas.test", 200),
        ("GET /status.json", "Host: other.test", 403),
        ("GET /status.json", "Accept: */*", 403),
        ("GET /status.json", "Host: localhost\r\nHost: other.test", 400),
        ("GET http://localhost:1/status.json?x=1", "Host: other.test", 200),
        ("GET HTTP://nas.test/metrics", "Accept: */*", 200),
        ("GET http://other.test/status.json", "Host: localhost", 403),
        ("GET http://localhost@other.test/status.json", "Host: localhost", 403),
        ("GET ftp://localhost/status.json", "Host: localhost", 404),
        ("POST /status.json", "Host: localhost", 405),
        ("DELETE /", "Host: localhost", 405),
        ("GET /../ebbfs.toml", "Host: localhost", 404),
        ("GET /view.json?span=1y", "Host: localhost", 400),
        ("GET", "Host: localhost", 400),
        ("GET /", &long, 431),
        ("GET /", &many, 431),
    ] {
        let answer = server.send(&format!("{line} HTTP/1.1\r\n{headers}\r\n\r\n"));
        assert_eq!(answer.code, code, "{line}: {}", answer.body);
        assert_eq!(answer.body.contains("healthy"), code == 200, "{line}");
        let date = answer.head.lines().find_map(|line| line.strip_prefix("Date: ")).unwrap();
        assert!(date.ends_with(" GMT") && jiff::fmt::rfc2822::parse(date).is_ok(), "{date}");
    }
    let rootless = server.send("GET http://localhost HTTP/1.1\r\nHost: localhost\r\n\r\n");
    assert_eq!(rootless.body, server.get("/").body);
    let head = server.send("HEAD / HTTP/1.1\r\nHost: localhost\r\n\r\n");
    let length = format!("Content-Length: {}\r\n", server.get("/").body.len());
    assert!(head.body.is_empty() && head.head.contains(&length), "{}", head.head);
    assert!(head.head.contains("default-src 'none'"));

    site.refused(&format!("serve pool --listen {}", server.address), 1, "cannot listen on");
    site.refused("serve pool --listen 9633", 2, "an address and a port");
    site.refused("serve pool --allow-host http://nas.test", 2, "no scheme");
    site.refused("serve d0", 1, "not a pool");
    site.refused("serve absent", 1, "does not exist");
    site.refused("demo --listen 127.0.0.1:0", 2, "--serve");
}

#[test]
fn idle_and_trickling_clients_are_cut_off_and_hold_up_nobody() {
    let site = Site::mounted();
    let server = Server::of(&site, "pool");
    let mut idle = Vec::from_iter((0..100).map(|_| server.connect()));
    site.write_sample();
    assert!(server.is_up());
    // Each is cut without a word to make room, or told that it is late.
    for stream in &mut idle {
        let mut said = String::new();
        stream.read_to_string(&mut said).unwrap();
        assert!(said.is_empty() || said.starts_with("HTTP/1.1 408"), "{said}");
    }

    let mut trickling = server.connect();
    let reader = trickling.try_clone().unwrap();
    let answer = thread::spawn(move || Answer::read(reader));
    trickling.write_all(b"GET / HTTP/1.1\r\nA: ").unwrap();
    while !answer.is_finished() && trickling.write_all(b"a").is_ok() {
        thread::sleep(Duration::from_millis(100));
    }
    assert_eq!(answer.join().unwrap().code, 408);
}
