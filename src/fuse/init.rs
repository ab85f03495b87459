//! What the daemon and the kernel agree on when a mount begins.

use fuser::{InitFlags, KernelConfig};

pub const REQUEST_BYTES: u32 = 1 << 20;

/// Returns the capabilities that both sides have.
pub fn negotiate(config: &mut KernelConfig, has_xattrs: bool) -> std::io::Result<InitFlags> {
    // Without KILLPRIV_V2, the kernel asks for a file's capabilities before every write.
    let mut wanted = InitFlags::FUSE_HANDLE_KILLPRIV_V2
        | InitFlags::FUSE_EXPORT_SUPPORT
        | InitFlags::FUSE_NO_OPEN_SUPPORT
        | InitFlags::FUSE_PARALLEL_DIROPS
        | InitFlags::FUSE_DO_READDIRPLUS
        | InitFlags::FUSE_READDIRPLUS_AUTO
        | InitFlags::FUSE_CACHE_SYMLINKS;
    wanted.set(InitFlags::FUSE_POSIX_ACL | InitFlags::FUSE_DONT_MASK, has_xattrs);
    let offered = wanted & config.capabilities();
    config
        .add_capabilities(offered)
        .map_err(|flags| std::io::Error::other(format!("{flags:?} is refused")))?;
    // These two are matters of speed alone.
    config.set_max_write(REQUEST_BYTES).ok();
    config.set_max_background(256).ok();
    Ok(offered)
}
