//! `mount -t ebbfs` and /etc/fstab. mount(8) runs `/sbin/mount.ebbfs`, a link to this program,
//! as `mount.ebbfs POOL MNT [-sfnv] [-N NAMESPACE] [-o OPTIONS] [-t TYPE]`. The kernel lists the mount
//! as `fuse.ebbfs`, and for that type the link is `mount.fuse.ebbfs`.

use std::ffi::OsString;
use std::path::Path;

/// Rewrites a mount helper's arguments as those of `ebbfs mount`, and leaves others alone.
pub fn translate(arguments: Vec<OsString>) -> Vec<OsString> {
    let program = arguments.first().and_then(|path| Path::new(path).file_name());
    if program.is_none_or(|name| name != "mount.ebbfs" && name != "mount.fuse.ebbfs") {
        return arguments;
    }
    let mut translated = vec!["ebbfs".into(), "mount".into()];
    let mut rest = arguments.into_iter().skip(1);
    while let Some(argument) = rest.next() {
        match argument.to_str() {
            Some("-s" | "-n" | "-v") => {}
            Some("-t") => _ = rest.next(),
            // Here it asks for a dry run, and must not be taken for --foreground.
            Some("-f") => std::process::exit(0),
            _ => translated.push(argument),
        }
    }
    translated
}
