//! Paths as people give them: relative, through links, or not there yet.

use std::fs::{self, File};
use std::io;
use std::os::unix::ffi::OsStrExt;
use std::path::{Component, Path, PathBuf};

use super::{Context, Failure, Result};
use crate::disk::{Address, is_bucket};
use crate::units::printable;

/// As many links as the kernel follows in one path.
const MAX_LINKS: u32 = 40;

/// A path for a message.
pub fn shown(path: &Path) -> String {
    printable(path.as_os_str().as_bytes())
}

/// A path for a command that the user is told to run.
pub fn typed(path: &Path) -> String {
    let text = shown(path);
    let bytes = path.as_os_str().as_bytes();
    if text.as_bytes() != bytes {
        // Only this kind of quotes can spell a control character.
        return format!("$'{}'", bytes.escape_ascii());
    }
    let is_plain = text.chars().all(|c| c.is_alphanumeric() || "/._-+:,@".contains(c));
    if is_plain { text } else { format!("'{}'", text.replace('\'', r"'\''")) }
}

/// The absolute path without links, `..` or a trailing slash. Unlike `canonicalize`, it accepts
/// a path that is absent or that ends at the mount point of a dead daemon. A bucket's address is
/// checked, and completed from the environment.
pub fn resolve(path: &Path) -> Result<PathBuf> {
    if is_bucket(path) {
        let complete = |place: PathBuf| Address::parse(&place)?.endpoint().map(|_| place.clone());
        return Address::complete(path)
            .and_then(complete)
            .map_err(|cause| wrong_address(path, &cause));
    }
    let mut links_left = MAX_LINKS;
    std::path::absolute(path)
        .and_then(|absolute| follow(PathBuf::new(), &absolute, &mut links_left))
        .cannot("use the path", path)
}

/// Like `resolve`, for what has to be on this machine.
pub fn resolve_local(path: &Path) -> Result<PathBuf> {
    if is_bucket(path) {
        return Err(
            "only a disk can be a bucket; name the pool directory first, then the disks".into()
        );
    }
    resolve(path)
}

/// A disk as the user names it: an absolute path whose links are not followed, or a valid address.
pub fn absolute(typed: &Path) -> Result<PathBuf> {
    match is_bucket(typed) {
        true => Address::parse(typed)
            .map(|_| typed.to_owned())
            .map_err(|cause| wrong_address(typed, &cause)),
        false => Ok(std::path::absolute(typed)?),
    }
}

/// Repeats only as much of the address as cannot hold a secret that was put there by mistake.
fn wrong_address(address: &Path, cause: &str) -> Failure {
    let text = shown(address);
    let start = text.split('?').next().filter(|start| !start.contains('@'));
    format!("cannot use the address {}: {cause}", start.unwrap_or("of a bucket")).into()
}

fn follow(mut resolved: PathBuf, rest: &Path, links_left: &mut u32) -> io::Result<PathBuf> {
    for component in rest.components() {
        match component {
            Component::CurDir => {}
            Component::ParentDir => _ = resolved.pop(),
            _ => {
                resolved.push(component);
                if let Ok(target) = fs::read_link(&resolved) {
                    *links_left = links_left.checked_sub(1).ok_or(rustix::io::Errno::LOOP)?;
                    resolved.pop();
                    resolved = follow(resolved, &target, links_left)?;
                }
            }
        }
    }
    Ok(resolved)
}

/// The path as text, which is all that TOML and JSON can hold.
pub fn as_text(path: &Path) -> Result<&str> {
    path.to_str().ok_or_else(|| {
        format!(
            "the path {} is not UTF-8, so it cannot be recorded; rename the directory",
            shown(path)
        )
        .into()
    })
}

/// Makes the directory entry of `path` durable.
pub fn sync_parent(path: &Path) -> Result<()> {
    let parent = path.parent().unwrap_or(path);
    File::open(parent).and_then(|dir| dir.sync_all()).cannot("sync", parent)
}

/// Directories that a command made. Unless kept, those that are still empty go when it drops.
pub struct NewDirs(Vec<PathBuf>);

impl NewDirs {
    pub fn create<'a>(paths: impl IntoIterator<Item = &'a Path>) -> Result<NewDirs> {
        let mut made = NewDirs(Vec::new());
        for path in paths.into_iter().filter(|path| !is_bucket(path)) {
            let absent: Vec<&Path> = path.ancestors().take_while(|dir| !dir.exists()).collect();
            for dir in absent.into_iter().rev() {
                fs::create_dir(dir).cannot("create", dir)?;
                made.0.push(dir.to_owned());
                sync_parent(dir)?;
            }
        }
        Ok(made)
    }

    pub fn keep(mut self) {
        self.0.clear();
    }
}

impl Drop for NewDirs {
    fn drop(&mut self) {
        for dir in self.0.iter().rev() {
            let _ = fs::remove_dir(dir);
        }
    }
}

#[cfg(test)]
mod tests {
    use std::os::unix::fs::symlink;

    use super::*;

    #[test]
    fn a_typed_path_is_one_word_to_a_shell() {
        assert_eq!(typed(Path::new("/srv/pöol-1")), "/srv/pöol-1");
        assert_eq!(typed(Path::new("/it's $a b")), r"'/it'\''s $a b'");
    }

    #[test]
    fn links_and_dots_resolve_even_where_the_end_is_absent() {
        let temp = tempfile::tempdir().unwrap();
        let root = temp.path().canonicalize().unwrap();
        fs::create_dir_all(root.join("a/b")).unwrap();
        symlink("a/b", root.join("link")).unwrap();
        symlink(root.join("absent"), root.join("dangling")).unwrap();
        symlink("loop", root.join("loop")).unwrap();

        let resolved = |path: &str| resolve(&root.join(path)).map(PathBuf::into_os_string);
        assert_eq!(resolved("link/../new/./d/").unwrap(), root.join("a/new/d"));
        assert_eq!(resolved("dangling").unwrap(), root.join("absent"));
        assert!(resolved("loop").is_err());
    }
}
