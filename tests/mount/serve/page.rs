//! The live page, as a browser shows it.

use std::collections::HashSet;
use std::fs;

use serde_json::json;

use super::browser::Browser;
use super::server::Server;
use crate::rig::{SHARD, disk_of, flip};
use crate::shell::succeed;
use crate::site::*;

const MARKUP: &str = "<img src=x onerror=alert(1)>";

/// Runs the first command on the page that starts with `start`, as it would be copied.
#[track_caller]
fn paste(site: &Site, browser: &mut Browser, selector: &str, start: &str) {
    let mut command = None;
    eventually(|| {
        let shown = browser.text(selector);
        command = shown.split('|').find(|it| it.starts_with(start)).map(str::to_owned);
        command.is_some()
    });
    let script = format!("ebbfs() {{ \"$0\" \"$@\"; }}; {}", command.unwrap());
    succeed(site.command("bash", "-c").args([&script, EBBFS]));
}

#[test]
fn the_page_follows_a_pool_through_a_merge_a_lost_disk_and_an_unmount() {
    let site = Site::new();
    let mut init = site.command(EBBFS, "init pool a/d0 a/d1 b/d2 b/d3 c/d4 --shard-size 64K");
    init.arg(format!("c/{MARKUP}")).args(["--domain", "left=a", "--domain", "middle=b"]);
    succeed(init.args(["--domain", "right=c"]));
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
    // The time until the repair counts down beside the command, which has to stay selected.
    browser.await_text("#problems li:first-child", "unless it comes back");
    let before = browser.text("#problems li:first-child");
    browser.eval("getSelection().selectAllChildren(document.querySelector('#problems code'))");
    eventually(|| browser.text("#problems li:first-child") != before);
    assert_eq!(browser.eval("getSelection().toString().startsWith('ebbfs disk replace')"), true);
    assert_eq!(browser.eval("document.querySelectorAll('main img').length"), 0);

    browser.resize(340, 700);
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
    browser.await_text("#stale", "how the pool was");
    paste(&site, &mut browser, "#problems code", "ebbfs mount");
    browser.await_text("#verdict h2", "Your data is");

    // The page doubts a server that hangs before any request has failed.
    let frozen = server.freeze();
    browser.await_text("#verdict h2", "This page is out of date");
    assert_eq!(browser.text("#pulse"), "Not live");
    drop(frozen);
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
fn sixty_disks_with_long_paths_can_be_told_apart_and_the_lost_ones_fit_a_phone() {
    let site = Site::new();
    let family = "👩‍👩‍👧";
    let path = |number: usize| match number {
        58 => format!("right/by-id/{}", family.repeat(9)),
        59 => "right/by-id/it's `a`  $b".to_owned(),
        ..30 => format!("left/by-id/ata-WDC_WD140EDGZ-11B1PA0_9MGX{number:04}-part1"),
        _ => format!("right/by-id/ata-ST16000NM001G-2KK103_ZL2A{number:04}-part1"),
    };
    let mut init = site.command(EBBFS, "init pool --ladder 6+3 --shard-size 64K");
    succeed(init.args((0..60).map(path)).args([
        "--domain",
        "left=left",
        "--domain",
        "right=right",
    ]));
    site.ok("mount pool mnt");
    let server = Server::of(&site, "pool");
    let mut browser = Browser::open(&server.address);
    browser.resize(360, 640);
    browser.await_text("#disk-counts", "60 online");
    let tiles = browser.text(".disk b");
    let names = Vec::from_iter(tiles.split('|'));
    assert_eq!(HashSet::<&&str>::from_iter(&names).len(), 60, "{tiles}");
    assert_eq!((names[7], names[58]), ("…MGX0007", &*format!("…{}", family.repeat(7))));
    assert!(browser.holds_for_all(".disk b", "it.scrollWidth <= it.clientWidth"));
    assert!(browser.text(".disk .number").ends_with("#58|#59"));
    browser.eval("document.querySelector('#disks details').open = true");
    browser.await_text("#disk-rows tr", "#31\tright\tonline");
    assert!(browser.holds_for_all("html, #disks .scroll", "it.scrollWidth <= it.clientWidth"));

    for number in [7, 59] {
        fs::rename(site.path(&path(number)), site.path(&format!("away{number}"))).unwrap();
    }
    browser.await_text("#troubled li", "_9MGX0007-part1 in left missing|#59 it's `a` $b in right");
    let is_on_first_screen = "it.getBoundingClientRect().bottom <= innerHeight && scrollY === 0";
    eventually(|| browser.holds_for_all("#troubled li", is_on_first_screen));

    for number in [7, 59] {
        fs::create_dir(site.path(&path(number))).unwrap();
        browser.await_text("#troubled li", &format!("#{number} "));
        paste(&site, &mut browser, "#todo code", "ebbfs disk replace");
        eventually(|| !browser.text("#troubled").contains(&format!("#{number} ")));
    }
    browser.await_text("#disk-counts", "60 online");
    browser.await_text("#events", "was replaced");
    assert!(!browser.text("#events").contains("removed"));
}

#[test]
fn a_past_error_is_not_shown_as_trouble_and_an_offline_disk_not_as_a_failure() {
    let site = Site::configured(6, "", "");
    let known = site.put(1, 16 * SHARD);
    site.ok("wait pool");
    let shard = &site.shards_of(known)[0][0];
    flip(shard, 10_000);
    site.ok("scrub pool");
    let server = Server::of(&site, "pool");
    let mut browser = Browser::open(&server.address);
    browser.await_text("#verdict.good", "1 error, too few to act on");
    assert_eq!(browser.text("#disk-troubles b"), format!("#{} 1 past error", disk_of(shard)));
    assert_eq!(browser.text(".disk.warning"), "");
    assert!(!browser.text("#verdict").contains("nothing to do"));

    site.ok("disk offline pool d3");
    browser.await_text("#troubled .warning", "#3 d3 offline");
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
    browser.await_text("#caption", "Every file was compared with its original, and is whole");
    browser.await_text("#caption", "1 file, 10 MiB");
    browser.await_text("#verdict.good", "Any 3 disks");
    assert_eq!(browser.text("#disk-counts"), "27 online");
    let done = &server.json("/status.json")["conversions"];
    assert!(done["merges"].as_u64() > Some(0) && done["splits"].as_u64() > Some(0), "{done}");
    assert!(!server.get("/view.json").body.contains("private-folder"));

    assert!(server.stop().success());
    assert!(fs::read_to_string(site.path("served")).unwrap().contains("identical: 1 file, 10 MiB"));
    assert_eq!(fs::read_dir(site.path("tmp")).unwrap().count(), 0);
}
