//! The live page, as a browser shows it.

use std::fs;

use serde_json::json;

use super::browser::Browser;
use super::server::Server;
use crate::rig::SHARD;
use crate::site::*;

const MARKUP: &str = "<img src=x onerror=alert(1)>";

#[test]
fn the_page_follows_a_pool_through_a_merge_a_lost_disk_and_an_unmount() {
    let site = Site::new();
    let mut init = site.command(EBBFS, "init pool a/d0 a/d1 b/d2 b/d3 c/d4 --shard-size 64K");
    init.arg(format!("c/{MARKUP}")).args(["--domain", "left=a", "--domain", "middle=b"]);
    crate::shell::succeed(init.args(["--domain", "right=c"]));
    site.ok("mount pool mnt");
    let mut server = Server::of(&site, "mnt");
    let mut browser = Browser::open(&server.address);

    browser.await_text("#verdict h2", "Your data is safe");
    browser.await_text("#scale", "no stripes yet");
    site.put(1, 16 * SHARD);
    site.ok("wait pool");
    browser.await_text("#verdict", "Any 2 disks, or 1 whole domain, may fail");
    assert_eq!(browser.text("#domains h3"), "left|middle|right");
    browser.await_text("#rungs .held", "8 stripes|0 stripes");
    assert_eq!(browser.text(".tile span"), ["2 × 2+2"; 4].join("|"));
    let parity_places = "new Set([...document.querySelector('.tile').querySelectorAll('.parity')]\
                         .map(it => it.style.transform)).size";
    assert_eq!(browser.eval(parity_places), 4);
    browser.await_text("#overhead-now", "2×");

    site.settle("afr pool 0.5%");
    browser.await_text("#rungs .held", "0 stripes|4 stripes");
    assert_eq!(browser.text(".tile span"), ["1 × 4+2"; 4].join("|"));
    assert_eq!(browser.eval(parity_places), 2);
    browser.await_text("#afr-now", "0.5%");
    browser.await_text("#overhead-now", "1.5×");
    browser.await_text("#events", "2 × 2+2 → 4+2");
    browser.await_text("#cost", "4 merges and 0 splits");
    let heights = "new Set([...document.querySelectorAll('#overhead-chart polyline')]\
                   .flatMap(line => [...line.points].map(it => it.y))).size";
    assert!(browser.eval(heights).as_u64() >= Some(2));

    let marked = site.path(&format!("c/{MARKUP}"));
    fs::rename(&marked, site.path("away")).unwrap();
    browser.await_text("#disk-troubles", "missing");
    assert_eq!(browser.text("#disk-troubles li:has(.bad) code"), marked.to_str().unwrap());
    browser.await_text("#verdict li", "Reconnect each lost disk");
    assert_eq!(browser.eval("document.querySelectorAll('main img').length"), 0);

    let phone = json!({ "width": 340, "height": 700, "deviceScaleFactor": 1, "mobile": false });
    browser.call("Emulation.setDeviceMetricsOverride", phone);
    let overflow = "document.documentElement.scrollWidth > document.documentElement.clientWidth";
    eventually(|| browser.eval(overflow) == false);
    let backgrounds = ["light", "dark"].map(|scheme| {
        let features = json!([{ "name": "prefers-color-scheme", "value": scheme }]);
        browser.call("Emulation.setEmulatedMedia", json!({ "features": features }));
        browser.eval("getComputedStyle(document.body).backgroundColor")
    });
    assert_ne!(backgrounds[0], backgrounds[1]);
    browser.eval("document.querySelector('button[value=\"30d\"]').click()");
    browser.await_text("#afr-chart", "24 h ago");

    site.ok("unmount pool");
    browser.await_text("#verdict h2", "The pool is not mounted");
    assert!(browser.text("#stale").contains("how the pool was"));
    site.ok("mount pool mnt");
    browser.await_text("#verdict h2", "Your data is");

    let own = format!("http://{}/", server.address);
    let requests = browser.reported("Network.requestWillBeSent");
    let is_own = |it: &&serde_json::Value| it["request"]["url"].as_str().unwrap().starts_with(&own);
    assert!(requests.len() > 10 && requests.iter().all(is_own), "{requests:?}");
    assert_eq!(json!(browser.reported("Log.entryAdded")), json!([]));
    server.stop();
    browser.await_text("#verdict h2", "lost its server");
    assert_eq!(json!(browser.reported("Runtime.exceptionThrown")), json!([]));
}

#[test]
fn the_served_demo_merges_splits_and_heals_and_cleans_up_when_it_is_stopped() {
    let site = Site::new();
    fs::create_dir(site.path("private-folder")).unwrap();
    fs::create_dir(site.path("tmp")).unwrap();
    fs::write(site.path("private-folder/sample"), sample().repeat(5)).unwrap();
    let mut server = Server::start(&site, "demo private-folder --serve --pause 10ms");
    for step in 1..=8 {
        eventually(|| server.json("/view.json")["caption"]["step"].as_u64() >= Some(step));
    }
    let mut browser = Browser::open(&server.address);
    browser.await_text("#caption", "scene 8 of 8");
    browser.await_text("#disk-counts", "3 missing");
    browser.await_text("#verdict", "Any 3 disks");
    let done = &server.json("/status.json")["conversions"];
    assert!(done["merges"].as_u64() > Some(0) && done["splits"].as_u64() > Some(0), "{done}");
    assert!(!server.get("/view.json").body.contains("private-folder"));

    assert!(server.stop().success());
    assert!(fs::read_to_string(site.path("served")).unwrap().contains("identical: 1 file, 10 MiB"));
    assert_eq!(fs::read_dir(site.path("tmp")).unwrap().count(), 0);
}
