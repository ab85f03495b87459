//! Stores that behave otherwise than the one under test, as the proxy plays them.

use md5::{Digest, Md5};

use super::proxy::{Fault, Message, traffic};
use super::*;
use crate::rig::*;

#[test]
fn a_store_whose_conditional_writes_race_is_refused_and_can_still_be_read() {
    let cloud = Cloud::new(3, 1);
    let init = format!("init pool {} --shard-size 64K", cloud.addresses());
    let race_on = |header| {
        cloud.proxy().set_keen_mischief(move |it| it.header(header).map(|_| Fault::Racy));
    };
    for header in ["if-none-match", "if-match"] {
        race_on(header);
        cloud.refused(&init, 1, "conditional writes are not atomic");
        assert_eq!(cloud.objects(""), []);
    }
    cloud.proxy().rules.lock().mischief = None;
    cloud.ok(&init);
    cloud.mount_with("disk_timeout = '90s'");
    let file = cloud.put(1, SHARD);
    cloud.ok("unmount pool");
    race_on("if-none-match");
    cloud.refused("mount pool mnt", 1, "conditional writes are not atomic");
    cloud.ok("mount pool mnt -o ro");
    cloud.assert_holds(&[file]);
}

/// Does the work of `If-Match` itself, since a signed header cannot be passed on in another form.
fn match_quoted_tags_only(request: &Message) -> Option<Fault> {
    let (tag, (bucket, key)) =
        request.header("if-match").zip(request.path()[1..].split_once('/'))?;
    let digest = Md5::digest(gateway().get(bucket, key));
    let present: String = digest.iter().map(|byte| format!("{byte:02x}")).collect();
    Some(if !tag.starts_with('"') {
        Fault::Error(400, "InvalidArgument")
    } else if tag.trim_matches('"') != present {
        Fault::Error(412, "PreconditionFailed")
    } else {
        gateway().put(bucket, key, &request.body);
        Fault::Done
    })
}

#[test]
fn a_pool_works_on_a_store_that_takes_only_quoted_tags_and_no_announced_upload() {
    let cloud = Cloud::new(3, 1);
    cloud.proxy().set_keen_mischief(|request| match request.header("expect") {
        Some(_) => Some(Fault::Error(417, "")),
        None => match_quoted_tags_only(request),
    });
    cloud.ok(&format!("init pool {} --ladder 2+1 --shard-size 2M", cloud.addresses()));
    cloud.mount_with("disk_timeout = '90s'");
    let file = cloud.put(1, 5 << 20);
    cloud.remount();
    cloud.assert_holds(&[file]);
    assert!(cloud.is_healthy(1));
}

#[test]
fn an_init_that_a_store_makes_fail_at_any_step_leaves_nothing_that_stops_the_next() {
    let cloud = Cloud::new(3, 1);
    let init = format!("init pool {}", cloud.addresses());
    let steps: [fn(&Message) -> bool; 3] = [
        |request| request.header("if-match").is_some(),
        |request| request.header("if-match").is_some() && request.path().ends_with(".label"),
        |request| request.method() == "PUT" && request.path().contains("/log/"),
    ];
    for is_refused in steps {
        let refusal = Fault::Error(501, "NotImplemented");
        cloud.proxy().set_keen_mischief(move |request| is_refused(request).then_some(refusal));
        assert_eq!(cloud.run(&init).status.code(), Some(1));
        assert_eq!(cloud.objects(""), []);
    }
    cloud.proxy().rules.lock().mischief = None;
    cloud.ok(&init);
}

#[test]
fn a_bucket_over_its_quota_is_named_gets_no_shards_and_is_used_again_once_it_has_room() {
    let cloud = Cloud::mounted(4, 1, "--ladder 2+2 --shard-size 2M");
    let full = format!("/{}/", cloud.buckets[0]);
    // The proxy refuses a large upload without reading it, as stores do.
    cloud.proxy().set_keen_mischief(move |request| {
        let is_too_much = request.path().starts_with(&full) && request.is_large();
        is_too_much.then_some(Fault::Error(403, "QuotaExceeded"))
    });
    let file = cloud.put(1, 4_190_208);
    cloud.ok("wait pool");
    let [uploaded_bytes, _] = traffic(&cloud.proxy().take_log());
    assert!(uploaded_bytes < 3 * file.len as u64, "{uploaded_bytes}");
    let said = cloud.ok("status pool");
    assert!(said.contains("4 online") && said.contains("is full for disk 0 (s3://"), "{said}");

    cloud.proxy().rules.lock().mischief = None;
    cloud.assert_heals(2);
    assert!(!cloud.ok("status pool").contains("is full"));
    assert_eq!(cloud.objects("ebbfs.lock."), []);
    cloud.assert_holds(&[file]);
}

#[test]
fn the_profile_in_the_environment_is_looked_for_in_a_file_that_the_address_names() {
    let (cloud, keys) = (Cloud::new(1, 1), tempfile::NamedTempFile::new().unwrap());
    let right = std::fs::read_to_string(&gateway().credentials).unwrap();
    std::fs::write(&keys, right.replace("[default]", "[tank]")).unwrap();
    let named = cloud.address(0).replace(&gateway().credentials, keys.path().to_str().unwrap());
    for line in [format!("init pool a b {named}"), format!("recover pool {}", cloud.address(0))] {
        crate::shell::succeed(cloud.command(EBBFS, &line).env("AWS_PROFILE", "tank"));
    }
}
