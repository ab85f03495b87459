//! The Debian package, installed with the real dpkg. systemd is a script that notes what it is asked.

use std::process::Command;

use super::{System, WRITE};
use crate::shell::succeed;
use crate::site::EBBFS;

const BUILD: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/scripts/build-deb");
/// The database of the root directory lists no other package.
const DPKG: &str = "dpkg --force-depends --force-bad-path";
const RELOAD: &str = "--system daemon-reload\n";

#[test]
fn the_package_passes_lintian_and_a_mounted_pool_outlasts_its_upgrade_and_removal() {
    let system = System::new();
    let mut build = Command::new(BUILD);
    build.arg(EBBFS).env("CARGO_TARGET_DIR", system.plain_path("target"));
    build.env("DPKG_DEB_COMPRESSOR_TYPE", "gzip").env("DPKG_DEB_COMPRESSOR_LEVEL", "1");
    let package = succeed(&mut build);
    succeed(Command::new("lintian").args([
        "--allow-root",
        "--fail-on=error,warning",
        package.trim(),
    ]));
    std::fs::copy(package.trim(), system.path("root/tmp/ebbfs.deb")).unwrap();
    system.inside(
        r#"rm /usr/bin/ebbfs /usr/sbin/*mount*.ebbfs; rm -f /usr/bin/systemctl /usr/sbin/policy-rc.d
        printf '#!/bin/sh\necho "$*" >> /tmp/asked\n' > /usr/bin/systemctl; chmod +x /usr/bin/systemctl
        mkdir -p /run/systemd/system /var/lib/dpkg /etc/systemd/system/multi-user.target.wants"#,
    );
    let dpkg = |arguments: &str| {
        let said = system.inside(&format!(": > /tmp/asked; {DPKG} {arguments}"));
        (said.contains("\n/mnt/tank\n"), system.inside("cat /tmp/asked"))
    };

    assert_eq!(dpkg("--install /tmp/ebbfs.deb"), (false, RELOAD.to_owned()));
    let listed = system.inside("dpkg --listfiles ebbfs");
    assert!(listed.lines().all(|path| path == "/." || path.starts_with("/usr")), "{listed}");
    system.inside(&format!(
        "ln -s /usr/lib/systemd/system/ebbfs@.service \
            /etc/systemd/system/multi-user.target.wants/ebbfs@tank.service
        mount /mnt/tank; {WRITE}"
    ));

    // dpkg treats the same version as it does a later one.
    let restart = format!("{RELOAD}try-restart ebbfs-serve@*.service\n");
    assert_eq!(dpkg("--install /tmp/ebbfs.deb"), (true, restart));
    system.inside("cp /tmp/sample /mnt/tank/later; ebbfs status /mnt/tank");

    let stop = format!("stop ebbfs-serve@*.service ebbfs@*.service\n{RELOAD}");
    assert_eq!(dpkg("--remove ebbfs"), (true, stop));
    dpkg("--purge ebbfs");
    assert_eq!(system.inside("ls /etc/systemd/system/multi-user.target.wants"), "");

    dpkg("--install /tmp/ebbfs.deb");
    system.inside(
        "umount /mnt/tank; mount /mnt/tank
        cmp /tmp/sample /mnt/tank/sample; cmp /tmp/sample /mnt/tank/later; umount /mnt/tank",
    );
}
