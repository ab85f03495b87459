//! `replicate`, by hand and by the pool's schedule. The ssh server has a loopback network to itself.

use std::net::TcpStream;

use super::Pair;
use crate::machine::RECORD_ALERTS;
use crate::sharing::on_a_private_network;
use crate::shell::Background;
use crate::site::*;

fn names(pair: &Pair, pool: &str) -> Vec<String> {
    let list = pair.json(&format!("snapshot list {pool}"));
    list.as_array().unwrap().iter().map(|it| it["name"].as_str().unwrap().to_owned()).collect()
}

fn problems(pair: &Pair) -> Vec<String> {
    let status = pair.status();
    status["problems"]
        .as_array()
        .unwrap()
        .iter()
        .map(|it| it["kind"].as_str().unwrap().to_owned())
        .collect()
}

#[test]
fn a_pool_is_replicated_through_sshd_and_a_failure_is_a_problem_until_the_next_success() {
    on_a_private_network(|| {
        let (pair, keys) = (Pair::new(), tempfile::tempdir().unwrap());
        let keys = keys.path().display();
        pair.sh(&format!(
            "mkdir -p /run/sshd; for key in host user; do ssh-keygen -q -t ed25519 -N '' -f {keys}/$key; done
            echo \"[127.0.0.1]:2222 $(cat {keys}/host.pub)\" > {keys}/known"
        ));
        let start_server = || {
            let server = Background::start(pair.script(&format!(
                "exec /usr/sbin/sshd -D -f /dev/null -h {keys}/host -o ListenAddress=127.0.0.1:2222 -o UsePAM=no \
                 -o UseDNS=no -o PidFile=none -o StrictModes=no -o AuthorizedKeysFile={keys}/user.pub"
            )));
            eventually(|| TcpStream::connect("127.0.0.1:2222").is_ok());
            server
        };
        let replicate = format!(
            "ebbfs replicate pool \"root@127.0.0.1:$PWD/backup\" --keep daily=1 --remote-program {EBBFS} \
             --rsh 'ssh -F /dev/null -p 2222 -i {keys}/user -o BatchMode=yes -o IdentityAgent=none \
             -o UserKnownHostsFile={keys}/known'"
        );
        pair.write_sample();
        pair.sh_fails(&replicate, "Connection refused");
        assert_eq!(
            (problems(&pair), names(&pair, "pool")),
            (vec!["replication_failed".into()], vec![])
        );

        let _server = start_server();
        pair.sh(pair.status()["problems"][0]["action"].as_str().unwrap());
        assert_eq!(problems(&pair), [""; 0]);
        for round in 0..3 {
            pair.sh(&format!(
                "echo {round} >> mnt/log; ebbfs snapshot create pool mine{round}; {replicate}"
            ));
        }
        let (own, copied) = (names(&pair, "pool"), names(&pair, "backup"));
        // The source keeps one of the scheduled snapshots, and the target the last two.
        assert_eq!((own.len(), copied.len()), (4, 5), "{own:?} {copied:?}");
        pair.assert_has(&own[3]);
    });
}

#[test]
fn a_first_replication_keeps_the_snapshots_that_it_needs_and_prunes_none_that_is_in_use_or_yours() {
    let pair = Pair::new();
    pair.sh("ebbfs snapshot create pool old; head -c 8M /dev/urandom > mnt/large");
    pair.ok("snapshot create pool replica-by-hand");
    let slow = Background::start(pair.script("exec ebbfs replicate pool backup --bwlimit 1M"));
    eventually(|| pair.target_status()["receive"]["bytes"].as_u64() >= Some(1 << 20));
    drop(slow);
    eventually(|| pair.target_status()["receive"]["running"] == false);
    pair.remount();
    pair.refused("snapshot delete pool old", 1, "an unfinished replication needs it");
    pair.refused("quota set copy 1G", 1, "a receive has not finished");
    pair.sh("ebbfs replicate pool backup --keep daily=1; ebbfs snapshot delete pool old");

    let mounted = names(&pair, "pool").pop().unwrap();
    pair.sh(&format!("mkdir view; ebbfs snapshot mount pool {mounted} view"));
    let runs = [(); 2].map(|()| pair.run("replicate pool backup --keep daily=1").status.success());
    pair.sh("umount view");
    assert_eq!(runs, [true; 2]);
    assert_eq!(names(&pair, "pool")[..2], ["replica-by-hand".to_owned(), mounted]);
    assert_eq!(names(&pair, "backup")[..2], ["old", "replica-by-hand"]);
}

#[test]
fn an_interrupted_replication_goes_on_where_it_stopped() {
    let pair = Pair::new();
    pair.sh("head -c 16M /dev/urandom > mnt/large");
    let slow = Background::start(
        pair.script("exec ebbfs replicate pool backup --bwlimit 2M --overdue 1s"),
    );
    eventually(|| pair.target_status()["receive"]["bytes"].as_u64() >= Some(6 << 20));
    pair.refused("replicate pool backup", 1, "running already");
    drop(slow);
    eventually(|| pair.target_status()["receive"]["running"] == false);
    assert_eq!(problems(&pair), ["replication_overdue"]);
    let summary = pair.ok("replicate pool backup");
    let mib: f64 = summary.split(' ').nth(4).unwrap().parse().unwrap();
    assert!(summary.starts_with("Sent 2 snapshots") && mib <= 10.1, "{summary}");
    pair.assert_has(&names(&pair, "pool")[0]);

    pair.refused("replicate pool mnt", 1, "the pool itself");
    pair.sh("ebbfs replicate pool mnt --forget; ebbfs replicate pool backup --forget");
    assert_eq!((problems(&pair), names(&pair, "pool")), (vec![], vec![]));
}

#[test]
fn a_mounted_pool_follows_its_schedule_and_alerts_when_the_target_was_changed() {
    let pair = Pair::new();
    let schedule = "[replication]\ntarget = '../backup'\ninterval = '1s'\nkeep = { hourly = 1 }";
    pair.set_config(&format!("{RECORD_ALERTS}\n{}\n{schedule}\n", pair.config()));
    pair.remount();
    pair.sh("echo 1 > mnt/file");
    eventually(|| pair.path("copy/file").exists());
    eventually(|| std::fs::write(pair.path("copy/mine"), "mine").is_ok());
    eventually(|| pair.has_alerted("replication_failed", "have changed since"));
    assert_eq!(pair.sh("cat copy/mine"), "mine");
}
