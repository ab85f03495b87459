//! The commands as an administrator uses them.

mod socket;
mod terminal;

use std::fs;
use std::os::unix::fs::{MetadataExt, PermissionsExt, symlink};
use std::os::unix::net::UnixDatagram;
use std::process::Stdio;
use std::time::Duration;

use rustix::process::{Pid, Signal, kill_process};

use crate::site::*;

#[test]
fn init_refuses_unsafe_disks_and_ladders_and_changes_nothing() {
    let site = Site::with_pool();
    fs::create_dir_all(site.path("full/photos")).unwrap();
    symlink("a", site.path("link")).unwrap();
    let many: Vec<String> = (0..303).map(|n| format!("m{n}")).collect();
    let too_wide = format!("new {} --ladder 150+3,300+3", many.join(" "));
    let before = site.listing();
    for (arguments, cause) in [
        ("new a b full", "not empty: it holds photos"),
        ("new a b d0", "already belongs to the pool"),
        ("new a b ./b/../a/", "twice"),
        ("new a b link", "twice"),
        ("new a b a/inner", "nested"),
        ("new a b new/c", "nested"),
        ("new a b", "at least 3 disks"),
        ("new a b c --ladder 6+3", "9"),
        (&too_wide, "256"),
        ("new a b c --domain x=elsewhere", "no disk is at or below"),
        ("new a b c/d /proc/absent", "cannot create"),
        ("pool a b c", "already a pool"),
        ("full a b c", "holds other files"),
    ] {
        site.refused(&format!("init {arguments}"), 1, cause);
        assert_eq!(site.listing(), before, "{arguments}");
    }
}

#[test]
fn init_accepts_lost_and_found_and_warns_of_a_shared_device() {
    let site = Site::new();
    fs::create_dir_all(site.path("x/a/lost+found")).unwrap();
    let output = site.run("init pool x/a x/b c --domain left=x");
    assert!(output.status.success(), "{}", text(&output.stderr));
    assert!(text(&output.stderr).contains("3 disks share a device"));
    assert!(text(&output.stdout).contains("2+1"));
    let status = site.status();
    let domains = [0, 1, 2].map(|disk| status["disks"][disk]["domain"].as_str());
    assert_eq!(domains, [Some("left"), Some("left"), None]);
}

#[test]
fn wrong_usage_exits_with_2_and_failure_with_1() {
    let site = Site::new();
    site.refused("afr pool 0.5", 2, "ambiguous");
    site.refused("mount pool mnt -o alow_other", 2, "unknown mount option");
    site.refused("afr pool -1%", 2, "negative");
    site.refused("pin pool wide", 2, "wide");
    site.refused("status pool", 1, "ebbfs recover");
    site.refused("unmount pool", 1, "not a pool");
}

#[test]
fn mount_refuses_a_pool_in_use_and_a_mount_point_that_hides_it() {
    let site = Site::with_pool();
    site.refused("mount pool .", 1, "would hide the disk");
    site.refused("mount pool d3", 1, "would hide the disk");
    site.refused("mount pool pool", 1, "would hide the pool directory");
    site.refused("mount pool absent", 1, "not a directory");
    site.ok("mount pool mnt");
    fs::create_dir(site.path("second")).unwrap();
    site.refused("mount pool second", 1, "in use");
    site.refused(&format!("recover pool {DISKS}"), 1, "in use");
}

#[test]
fn mount_refuses_an_edited_layout_and_an_unknown_version() {
    let site = Site::with_pool();
    let config = site.config();
    for (from, to, cause) in [
        ("format_version = 1", "format_version = 2", "unknown format version 2"),
        ("\"2+2,4+2\"", "\"4+2\"", "put back ladder = \"2+2,4+2\""),
        ("\"64KiB\"", "\"1MiB\"", "put back shard_size = \"64KiB\""),
        ("#min_age", "minage", "`min_age`"),
    ] {
        site.set_config(&config.replace(from, to));
        site.refused("mount pool mnt", 1, cause);
        assert!(!site.is_mounted());
    }
    site.set_config(&format!("\u{feff}{}", config.replace('\n', "\r\n")));
    site.ok("mount pool mnt");
}

#[test]
fn commands_take_the_mount_point_and_work_unmounted_too() {
    let site = Site::mounted();
    site.write_sample();
    site.ok("afr mnt 0,5 %");
    site.refused("status mnt/sample", 1, "inside the mount");
    site.refused("status d0", 1, "it is a disk");
    site.ok("wait mnt/");
    assert!(site.ok("status mnt").contains("healthy"));
    assert!(site.ok("history mnt").contains("merge"));
    assert!(site.ok("locate mnt mnt/sample").contains("on 4+2"));
    assert!(site.ok("watch mnt --count 1").contains("healthy"));
    assert!(site.ok("status mnt --prometheus").contains("ebbfs_merges_total"));
    assert_eq!(site.ok("scrub mnt"), "");
    let daemon = site.daemon();
    site.ok("unmount mnt");
    assert!(has_ended(daemon) && !site.is_mounted());

    assert!(site.ok("locate pool sample").contains("on 4+2"));
    site.ok("pin pool 2+2");
    site.ok("wait pool");
    site.ok("pause pool");
    let status = site.status();
    assert_eq!(status["stripes"]["4+2"], 0);
    assert_eq!(status["disks"][0]["afr"], 0.005);
    assert_eq!(status["tuner"]["paused"], true);
    assert!(status["mount_point"].is_null());
}

#[test]
fn a_busy_mount_refuses_unmount_and_sigterm_still_loses_nothing() {
    let site = Site::mounted();
    site.write_sample();
    let open_file = fs::File::open(site.path("mnt/sample")).unwrap();
    site.refused("unmount pool", 1, "busy");
    let daemon = site.daemon();
    kill_process(daemon, Signal::TERM).unwrap();
    eventually(|| has_ended(daemon));
    assert!(!site.is_mounted());
    drop(open_file);
    site.ok("mount pool mnt");
    site.assert_sample_intact();
}

#[test]
fn a_plain_umount_loses_nothing_and_the_next_mount_waits_for_it() {
    let site = Site::mounted();
    site.write_sample();
    let mut umount = match rustix::process::geteuid().is_root() {
        true => site.command("umount", "mnt"),
        false => site.command("fusermount3", "-u mnt"),
    };
    assert!(umount.status().unwrap().success());
    site.ok("mount pool mnt");
    site.assert_sample_intact();
}

#[test]
fn the_next_mount_clears_the_stale_mount_of_a_killed_daemon() {
    let site = Site::mounted();
    site.write_sample();
    site.ok("wait pool");
    site.kill();
    assert!(site.ok("status mnt").contains("the daemon has died"));
    let output = site.run("mount pool mnt/");
    assert!(text(&output.stderr).contains("cleared the stale mount"));
    site.assert_sample_intact();
}

#[test]
fn a_pool_directory_deleted_under_the_mount_is_recovered() {
    let site = Site::mounted();
    let daemon = site.daemon();
    fs::remove_dir_all(site.path("pool")).unwrap();
    site.write_sample();
    site.refused("status pool", 1, "still mounted");
    site.ok("unmount pool");
    assert!(has_ended(daemon));
    fs::remove_dir_all(site.path("d2")).unwrap();
    site.ok("recover pool d5 d2 d0 d4 d3");
    let listed = |disk: &str| site.config().contains(&format!("/{disk}"));
    assert!(DISKS.split(' ').all(listed));
    site.ok("mount pool mnt");
    site.assert_sample_intact();
}

#[test]
fn recover_keeps_readable_settings_and_refuses_other_pools() {
    let site = Site::with_pool();
    site.set_config(&site.config().replace("#min_age = \"10s\"", "min_age = \"1h\" # mine"));
    fs::rename(site.path("d1"), site.path("moved")).unwrap();
    site.ok("recover pool moved");
    assert!(site.config().contains("min_age = \"1h\" # mine"));
    assert_eq!(site.status()["health"], "healthy");

    site.set_config("\0\0garbage");
    site.ok("recover pool d0 d2 d3 d4 d5 moved");
    assert!(site.path("pool/ebbfs.toml.damaged").exists());
    site.ok("init other a b c");
    site.refused("recover pool a b c", 1, "another pool");
    site.refused("recover new d0 a", 1, "different pools");
    site.refused("recover new mnt", 1, "none of those");
    assert!(!site.path("new").exists());
}

#[test]
fn recover_leaves_someone_elses_index_alone() {
    let site = Site::with_pool();
    fs::create_dir_all(site.path("web/index")).unwrap();
    fs::write(site.path("web/index/page"), "mine").unwrap();
    site.refused(&format!("recover web {DISKS}"), 1, "holds other files");
    site.refused(&format!("recover {DISKS}"), 1, "name the pool directory first");
    assert!(site.path("web/index/page").exists());
}

#[test]
fn the_daemon_does_not_keep_its_callers_lock() {
    let site = Site::with_pool();
    let mut mount = site.command("flock", "lock");
    assert!(mount.args([EBBFS, "mount", "pool", "mnt"]).status().unwrap().success());
    assert!(site.command("flock", "--nonblock lock true").status().unwrap().success());
}

#[test]
fn the_configuration_follows_disk_and_ladder_commands() {
    let site = Site::mounted();
    site.write_sample();
    site.refused("disk add pool d0", 1, "already a disk");
    site.refused("disk replace pool d0 d0", 1, "mount the new drive there first");
    site.refused("disk add pool mnt/inner", 1, "inside");
    site.refused("disk remove pool nowhere", 1, "not a disk of this pool");
    for disk in ["d6", "d7", "d8"] {
        site.ok(&format!("disk add pool {disk}"));
    }
    site.ok("disk replace pool d0/ fresh");
    site.ok("disk remove pool d1");
    site.ok("ladder pool 2+2,6+2");
    site.refused("ladder pool 6+3", 1, "needs 9 disks");
    site.ok("unmount pool");
    let config = site.config();
    assert!(config.contains("/fresh") && !config.contains("/d0") && !config.contains("/d1"));
    site.ok("mount pool mnt");
    let status = site.status();
    assert_eq!(status["ladder"][1], "6+2");
    assert_eq!(status["disks"].as_array().unwrap().len(), 8);
    site.assert_sample_intact();
}

#[test]
fn the_mount_helper_takes_fstab_options_and_ro_takes_no_writes() {
    let site = Site::mounted();
    site.write_sample();
    site.ok("unmount pool");
    symlink(EBBFS, site.path("mount.ebbfs")).unwrap();
    let line = "pool mnt -n -o ro,noatime,nofail,_netdev";
    let mut helper = site.command(site.path("mount.ebbfs"), line);
    assert!(helper.status().unwrap().success());
    site.assert_sample_intact();
    let error = fs::write(site.path("mnt/new"), "x").unwrap_err();
    assert_eq!(error.kind(), std::io::ErrorKind::ReadOnlyFilesystem);
    site.refused("afr pool 1%", 1, "read-only");
    assert!(site.ok("status pool").contains("takes no writes"));
}

#[test]
fn a_foreground_mount_tells_systemd_when_it_is_ready_and_stopping() {
    let site = Site::with_pool();
    let short = tempfile::tempdir().unwrap();
    let address = short.path().join("notify");
    let systemd = UnixDatagram::bind(&address).unwrap();
    systemd.set_read_timeout(Some(Duration::from_secs(30))).unwrap();
    let next_state = || {
        let mut buffer = [0; 64];
        let length = systemd.recv(&mut buffer).unwrap();
        text(&buffer[..length])
    };
    let mut command = site.command(EBBFS, "mount pool mnt --foreground");
    command.env("NOTIFY_SOCKET", &address).stderr(Stdio::null());
    let mut daemon = command.spawn().unwrap();
    assert_eq!(next_state(), "READY=1");
    assert!(site.is_mounted());
    kill_process(site.daemon(), Signal::INT).unwrap();
    assert_eq!(next_state(), "STOPPING=1");
    assert!(daemon.wait().unwrap().success());
    assert!(!site.is_mounted());
}

#[test]
fn a_lost_disk_runs_the_alert_command_with_its_path_as_data() {
    let site = Site::with_pool();
    let script = r#"printenv EBBFS_MESSAGE >> "$EBBFS_POOL/alerts"; cat >> "$EBBFS_POOL/alerts""#;
    site.set_config(&format!("alert_command = ['sh', '-c', '{script}']\n{}", site.config()));
    site.ok("mount pool mnt");
    fs::rename(site.path("d4"), site.path("away")).unwrap();
    let message = format!("the disk {} is out of service", site.path("d4").display());
    eventually(|| {
        let alerts = fs::read_to_string(site.path("pool/alerts")).unwrap_or_default();
        alerts.contains(&message) && alerts.contains(r#""state":"missing""#)
    });
}

#[test]
fn a_mount_warns_of_an_alert_command_that_cannot_run() {
    let site = Site::with_pool();
    site.set_config(&format!("alert_command = ['./notify']\n{}", site.config()));
    assert!(text(&site.run("mount pool mnt").stderr).contains("no alert will arrive"));
    site.ok("unmount pool");
    symlink("/bin/sh", site.path("pool/notify")).unwrap();
    assert_eq!(text(&site.run("mount pool mnt").stderr), "");
}

#[test]
fn only_the_owner_may_enter_the_pool_directory_or_use_its_socket() {
    let site = Site::with_pool();
    fs::set_permissions(site.path("pool"), fs::Permissions::from_mode(0o755)).unwrap();
    site.ok("mount pool mnt");
    for name in ["pool", "pool/ebbfs.toml", "pool/ebbfs.log", "pool/control.sock", "d0"] {
        assert_eq!(fs::metadata(site.path(name)).unwrap().mode() & 0o077, 0, "{name}");
    }
}

#[test]
fn a_closed_pipe_is_no_error() {
    let site = Site::with_pool();
    for line in ["status pool", "status pool --json", "completions bash", "man", "codes 6+3 12+3"] {
        let (reader, writer) = std::io::pipe().unwrap();
        drop(reader);
        let output = site.command(EBBFS, line).stdout(writer).output().unwrap();
        assert_eq!((output.status.code(), text(&output.stderr).as_str()), (Some(0), ""), "{line}");
    }
}

#[test]
fn the_demo_does_the_main_job_and_cleans_up_after_an_interrupt_too() {
    let site = Site::new();
    fs::create_dir(site.path("files")).unwrap();
    fs::create_dir(site.path("tmp")).unwrap();
    fs::write(site.path("files/sample"), sample().repeat(5)).unwrap();
    let mut demo = site.command(EBBFS, "demo files");
    demo.env("TMPDIR", site.path("tmp"));
    let leftovers = || fs::read_dir(site.path("tmp")).unwrap().count();

    let output = demo.output().unwrap();
    assert!(output.status.success(), "{}", text(&output.stderr));
    assert!(text(&output.stdout).contains("identical: 1 file, 10 MiB"));
    assert_eq!(leftovers(), 0);

    let running = demo.stdout(Stdio::null()).stderr(Stdio::piped()).spawn().unwrap();
    eventually(|| leftovers() > 0);
    kill_process(Pid::from_child(&running), Signal::INT).unwrap();
    assert!(text(&running.wait_with_output().unwrap().stderr).contains("interrupted"));
    assert_eq!(leftovers(), 0);
}
