//! Stores, addresses and credentials that are wrong, and secrets that must stay secret.

use std::fs;
use std::sync::Arc;

use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer};

use super::gateway::{KEY, SECRET};
use super::proxy::Fault;
use super::*;
use crate::rig::*;
use crate::shell::succeed;

#[test]
fn init_names_the_cause_when_a_bucket_cannot_be_a_disk_and_leaves_nothing_behind() {
    let cloud = Cloud::new(3, 1);
    let (bucket, port) = (&cloud.buckets[2], cloud.proxy().port);
    let refused = |last: &str, cause| {
        let (objects, files) = (cloud.objects(""), cloud.listing());
        cloud.refused(&format!("init pool d0 {} {last}", cloud.address(0)), 1, cause);
        assert_eq!((cloud.objects(""), cloud.listing()), (objects, files));
    };
    gateway().put(bucket, "photos/cat.jpg", b"cat");
    refused(&gateway().address(&format!("{bucket}/photos"), port), "it holds \"cat.jpg\"");
    refused(&gateway().address(bucket, port), "is not empty");
    refused(&gateway().address("absent/pool", port), "the bucket does not exist");
    refused(&format!("{}&size=1G", cloud.address(0)), "same disk twice");
    refused(&cloud.address(0).replace("/pool?", "/pool/inner?"), "nested");
    refused(&format!("{}&secret=x", cloud.address(2)), "its options are");
    refused(&format!("{}&profile=absent", cloud.address(2)), "no keys for the profile absent");
    cloud.refused(&format!("init {} d0 d1 d2", cloud.address(0)), 1, "only a disk can be a bucket");

    let wrong = tempfile::NamedTempFile::new().unwrap();
    fs::write(&wrong, format!("[default]\naws_access_key_id={KEY}\naws_secret_access_key=x"))
        .unwrap();
    let address = cloud.address(2).replace(&gateway().credentials, wrong.path().to_str().unwrap());
    refused(&address, "refused the credentials");

    let last = format!("/{bucket}/");
    let disturb = |fault| {
        let last = last.clone();
        cloud.proxy().set_mischief(move |_, path| path.starts_with(&last).then_some(fault));
    };
    disturb(Fault::Unconditional);
    refused(&cloud.address(2), "ignores conditional writes");
    disturb(Fault::Error(307, "TemporaryRedirect"));
    refused(&cloud.address(2), "follows no redirect");
    // To a store whose clock is ahead, a signature looks expired.
    cloud.proxy().rules.lock().date = Some("Thu, 01 Jan 2099 00:00:00 GMT");
    disturb(Fault::Error(403, "AccessDenied"));
    refused(&cloud.address(2), "clock differs");

    cloud.proxy().rules.lock().mischief = None;
    cloud.ok(&format!("init pool {}", cloud.addresses()));
    cloud.refused(&format!("init again {}", cloud.addresses()), 1, "already belongs to the pool");
    disturb(Fault::Unconditional);
    cloud.refused("mount pool mnt", 1, "ignores conditional writes");
}

#[test]
fn the_environment_gives_the_endpoint_and_the_keys_and_no_secret_is_kept_or_shown() {
    let (cloud, trap) = (Cloud::new(3, 1), Proxy::start(gateway().port, None));
    let endpoint = format!("http://127.0.0.1:{}", cloud.proxy().port);
    let command = |line: &str| {
        let mut command = cloud.command(EBBFS, line);
        command.env_clear().env("PATH", std::env::var_os("PATH").unwrap());
        command.env("HOME", &cloud.root).env("EBBFS_LOG", "trace,fuser=off,sled=off");
        command.env("ALL_PROXY", format!("http://127.0.0.1:{}", trap.port));
        command
    };
    let keys = [("AWS_ACCESS_KEY_ID", KEY), ("AWS_SECRET_ACCESS_KEY", SECRET)];
    let names = Vec::from_iter(cloud.buckets.iter().map(|bucket| format!("s3://{bucket}")));
    let init = format!("init pool {} --shard-size 64K --domain mine={}", names.join(" "), names[0]);
    let error = |command: &mut std::process::Command| text(&command.output().unwrap().stderr);
    assert!(error(command(&init).envs(keys)).contains("names no endpoint"));
    assert!(error(command(&init).env("AWS_ENDPOINT_URL", &endpoint)).contains("no credentials"));
    let mut shown = succeed(command(&init).envs(keys).env("AWS_ENDPOINT_URL", &endpoint));

    // The endpoint has been recorded, and the keys now come from the usual file.
    fs::create_dir(cloud.path(".aws")).unwrap();
    fs::copy(&gateway().credentials, cloud.path(".aws/credentials")).unwrap();
    shown += &succeed(&mut command("mount pool mnt"));
    let file = cloud.put(1, 9 * SHARD);
    cloud.assert_holds(&[file]);
    assert_eq!(cloud.status()["disks"][0]["domain"], "mine");
    let failing = format!("/{}/", cloud.buckets[0]);
    let refusal = Fault::Error(403, "SignatureDoesNotMatch");
    cloud.proxy().set_mischief(move |_, path| path.starts_with(&failing).then_some(refusal));
    cloud.run("scrub pool");
    for line in ["status pool --disks", "status pool --json", "status pool --prometheus"] {
        shown += &cloud.ok(line);
    }
    cloud.ok("unmount pool");
    let log = fs::read_to_string(cloud.path("pool/ebbfs.log")).unwrap();
    assert!(log.contains("refused the credentials"), "{log}");
    shown += &(log + &cloud.config() + &text(&gateway().get(&cloud.buckets[1], "ebbfs.label")));
    assert!([KEY, SECRET, "X-Amz"].iter().all(|secret| !shown.contains(secret)));
    cloud.run_final_check(|| command("check pool").output().unwrap());
    assert!(trap.take_log().is_empty());
}

#[test]
fn https_needs_a_certificate_for_the_endpoint_from_a_trusted_ca() {
    let (cloud, keys) = (Cloud::new(3, 1), tempfile::tempdir().unwrap());
    let dir = keys.path().to_str().unwrap();
    let request = "openssl req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -days 2";
    cloud.sh(&format!("cd {dir}; {request} -subj /CN=ca -keyout ca.key -out ca.pem"));
    let addresses = |name: &str, options: &str| {
        cloud.sh(&format!(
            "cd {dir}; {request} -subj /CN=store -keyout store.key -out store.pem -CA ca.pem -CAkey \
             ca.key -addext subjectAltName={name} -addext basicConstraints=CA:FALSE"
        ));
        let chain = vec![CertificateDer::from_pem_file(keys.path().join("store.pem")).unwrap()];
        let key = PrivateKeyDer::from_pem_file(keys.path().join("store.key")).unwrap();
        #[allow(deprecated, reason = "it lacks only post-quantum key exchange")]
        let config = rustls::ServerConfig::builder().with_no_client_auth();
        let proxy = Proxy::start(
            gateway().port,
            Some(Arc::new(config.with_single_cert(chain, key).unwrap())),
        );
        let address = |bucket: &String| {
            gateway().address(bucket, proxy.port).replace("http:", "https:") + options
        };
        (Vec::from_iter(cloud.buckets.iter().map(address)).join(" "), proxy)
    };
    let ca = format!("&ca={dir}/ca.pem");
    for (name, options) in [("IP:127.0.0.1", ""), ("DNS:store.example", &ca)] {
        let (addresses, proxy) = addresses(name, options);
        cloud.refused(&format!("init pool {addresses}"), 1, "certificate is not trusted");
        assert!(proxy.take_log().is_empty());
    }
    let (addresses, _proxy) = addresses("IP:127.0.0.1", &ca);
    cloud.ok(&format!("init pool {addresses} --shard-size 64K"));
    cloud.mount_with("disk_timeout = '90s'");
    cloud.assert_holds(&[cloud.put(1, 9 * SHARD)]);
    cloud.ok("unmount pool");

    // The system's roots are the ones that OpenSSL would use.
    let mut recover =
        cloud.command(EBBFS, &format!("recover other {}", addresses.replace(&ca, "")));
    succeed(recover.env("SSL_CERT_FILE", keys.path().join("ca.pem")).env_remove("AWS_CA_BUNDLE"));
    // The check needs the proxy and the CA's file.
    cloud.end();
}
