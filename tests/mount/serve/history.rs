//! What the live page remembers: peaks, outages and the totals of events.

use std::fs;

use super::browser::Browser;
use super::server::Server;
use crate::rig::SHARD;
use crate::site::*;

#[test]
fn every_span_shows_a_short_peak_a_lost_disk_and_an_outage() {
    let site = Site::mounted();
    site.ok("afr pool 1%");
    let server = Server::of(&site, "pool");
    let mut browser = Browser::open(&server.address);
    browser.await_text("#afr-now", "1%");
    site.ok("afr pool 30%");
    fs::rename(site.path("d5"), site.path("away")).unwrap();
    browser.await_text("#afr-now", "30%");
    browser.await_text("#disk-counts", "1 missing");
    site.ok("afr pool 2%");
    fs::rename(site.path("away"), site.path("d5")).unwrap();
    browser.await_text("#afr-now", "2%");
    site.ok("unmount pool");
    browser.await_text("#record", "in 1 outage");
    site.ok("mount pool mnt");
    browser.await_text("#disk-counts", "6 online");
    browser.await_text("#verdict h2", "Your data is");

    for (span, axis) in [("30d", "24 h ago"), ("24h", "60 min ago"), ("10m", " s ago")] {
        browser.eval(&format!("document.querySelector('button[value=\"{span}\"]').click()"));
        browser.await_text("#afr-chart", axis);
        for part in ["Recorded since", "peaked at 30%", "Up to 1 disk lost", "No reading for"] {
            browser.await_text("#record", part);
        }
        assert_eq!(browser.text("#afr-now"), "2%", "{span}");
        for band in ["#afr-chart .gap", "#afr-chart .lost"] {
            assert!(browser.holds_for_all(band, "it.getBBox().width >= 3"), "{span}: {band}");
        }
        let heights = "[...document.querySelectorAll('#afr-chart polyline')]\
                       .map(line => Math.min(...[...line.points].map(it => it.y)))";
        let tops: Vec<u32> = serde_json::from_value(browser.eval(heights)).unwrap();
        // The line is broken at the outage, and only the part before it reaches the peak.
        assert!(tops.len() >= 2 && tops[0..tops.len() - 1].iter().min() < tops.last(), "{tops:?}");
    }
}

#[test]
fn more_events_than_one_reading_holds_are_all_counted() {
    let site = Site::configured(6, "", "");
    site.put(1, 4 * 310 * SHARD);
    site.ok("wait pool");
    let server = Server::of(&site, "pool");
    site.settle("afr pool 0.5%");
    let merges = site.status()["conversions"]["merges"].as_u64().unwrap();
    assert!(merges > 300, "{merges}");
    let mut browser = Browser::open(&server.address);
    browser.await_text("#events small", &format!("{merges} times"));
    assert!(!browser.text("#events").contains("least"));
}
