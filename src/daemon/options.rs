//! The options of `-o` and /etc/fstab. Where two contradict each other, the later one counts.

use std::path::PathBuf;
use std::str::FromStr;

use fuser::{MountOption, SessionACL};

use crate::fuse::{Caching, Settings, Synchronous};
use crate::pool::mounts;
use crate::units::quoted;

const WORKER_THREADS: usize = 8;

/// Each flag that reaches the kernel, and its opposite.
const FLAGS: [[(&str, MountOption); 2]; 6] = [
    [("ro", MountOption::RO), ("rw", MountOption::RW)],
    [("suid", MountOption::Suid), ("nosuid", MountOption::NoSuid)],
    [("dev", MountOption::Dev), ("nodev", MountOption::NoDev)],
    [("exec", MountOption::Exec), ("noexec", MountOption::NoExec)],
    [("atime", MountOption::Atime), ("noatime", MountOption::NoAtime)],
    [("sync", MountOption::Sync), ("async", MountOption::Async)],
];

/// Meant for mount(8) or systemd, or true of every ebbfs mount.
const IGNORED: &str = "defaults auto noauto nofail user users nouser owner noowner group nogroup \
                       relatime norelatime diratime nodiratime lazytime nolazytime iversion \
                       noiversion nomand symfollow silent loud default_permissions";
const IGNORED_PREFIXES: [&str; 6] = ["x-", "X-", "comment=", "user=", "helper=", "uhelper="];

#[derive(Clone, Debug, Default)]
pub struct MountOptions {
    flags: Vec<MountOption>,
    acl: SessionACL,
    lacks_xattrs: bool,
    syncs_names: bool,
    wants_strict_atime: bool,
    is_networked: bool,
    pub waives_quorum: bool,
    pub key_file: Option<PathBuf>,
    /// As typed, to pass on to the daemon.
    pub text: String,
}

impl FromStr for MountOptions {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let mut options = MountOptions::default();
        if rustix::process::geteuid().is_root() {
            // As on any local filesystem. FUSE forbids both to other users.
            options.flags = vec![MountOption::Suid, MountOption::Dev];
        }
        for name in text.split(',').map(str::trim) {
            options.apply(name)?;
        }
        options.text = text.to_owned();
        Ok(options)
    }
}

impl MountOptions {
    fn apply(&mut self, name: &str) -> Result<(), String> {
        for pair in &FLAGS {
            if let Some((_, flag)) = pair.iter().find(|(known, _)| *known == name) {
                self.flags.retain(|set| pair.iter().all(|(_, f)| f != set));
                self.flags.push(flag.clone());
                return Ok(());
            }
        }
        match name {
            "" => {}
            "dirsync" => self.syncs_names = true,
            "allow_other" => self.acl = SessionACL::All,
            "allow_root" => self.acl = SessionACL::RootAndOwner,
            "xattr" | "noxattr" => self.lacks_xattrs = name == "noxattr",
            _ if name.starts_with("keyfile=") => {
                self.key_file = Some(name["keyfile=".len()..].into())
            }
            "strictatime" | "nostrictatime" => self.wants_strict_atime = name == "strictatime",
            "noquorum" => self.waives_quorum = true,
            "_netdev" => self.is_networked = true,
            "remount" => return Err("ebbfs cannot remount; unmount, then mount again".into()),
            _ if IGNORED.split(' ').any(|known| known == name) => {}
            _ if IGNORED_PREFIXES.iter().any(|start| name.starts_with(start)) => {}
            _ => {
                let flags: Vec<&str> = FLAGS.iter().flatten().map(|(name, _)| *name).collect();
                return Err(format!(
                    "unknown mount option {}; the options are allow_other, allow_root, xattr, \
                     noxattr, noquorum, dirsync, keyfile=FILE, {}",
                    quoted(name),
                    flags.join(", ")
                ));
            }
        }
        Ok(())
    }

    pub fn read_only(&self) -> bool {
        self.flags.contains(&MountOption::RO)
    }

    pub fn is_networked(&self) -> bool {
        self.is_networked
    }

    /// About an option that is accepted, and cannot be honoured.
    pub fn warning(&self) -> Option<String> {
        self.wants_strict_atime
            .then(|| "strictatime has no effect: in ebbfs, reading never changes atime".to_owned())
    }

    pub fn settings(&self) -> Settings {
        let caching = match self.acl {
            SessionACL::RootAndOwner => Caching::NoAttributes,
            SessionACL::Owner | SessionACL::All => Caching::Everything,
        };
        let synchronous = match self.flags.contains(&MountOption::Sync) {
            true => Synchronous::Everything,
            false if self.syncs_names => Synchronous::Names,
            false => Synchronous::Nothing,
        };
        let grants_privileges =
            self.acl == SessionACL::All && self.flags.contains(&MountOption::Suid);
        Settings { caching, synchronous, has_xattrs: !self.lacks_xattrs, grants_privileges }
    }

    pub fn fuser_config(&self, pool_dir: &str) -> fuser::Config {
        self.config_of_kind(mounts::KIND, pool_dir)
    }

    /// The same users may enter a snapshot. Nothing in it is a device or grants privileges.
    pub fn snapshot_config(&self, pool_dir: &str) -> fuser::Config {
        let mut options = self.clone();
        for name in ["ro", "nosuid", "nodev"] {
            options.apply(name).expect("these options exist");
        }
        options.config_of_kind(mounts::SNAPSHOT_KIND, pool_dir)
    }

    fn config_of_kind(&self, kind: &str, pool_dir: &str) -> fuser::Config {
        let mut config = fuser::Config::default();
        config.mount_options = self.flags.clone();
        config.mount_options.extend([
            MountOption::DefaultPermissions,
            MountOption::FSName(pool_dir.to_owned()),
            // fuser hands its own `Subtype` to fusermount3 alone, and never to the kernel.
            MountOption::CUSTOM(kind.replace("fuse.", "subtype=")),
        ]);
        config.mount_options.extend(self.syncs_names.then_some(MountOption::DirSync));
        config.acl = self.acl;
        config.n_threads = Some(WORKER_THREADS);
        config
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_fstab_line_is_accepted_and_the_later_flag_wins() {
        let text = "defaults,rw,nofail,_netdev,x-systemd.requires=a.mount,allow_other,nosuid,ro";
        let options: MountOptions = text.parse().unwrap();
        assert!(options.read_only());
        assert_eq!(options.acl, SessionACL::All);
        assert!(!options.flags.contains(&MountOption::RW));
        assert!(!options.flags.contains(&MountOption::Suid));
    }

    #[test]
    fn a_misspelt_option_is_refused_by_name() {
        let error = "ro,alow_other".parse::<MountOptions>().unwrap_err();
        assert!(error.contains("\"alow_other\""), "{error}");
    }
}
