//! `chattr +i` and `+a`, compared with ext4.

use rustix::fs::{IFlags, ioctl_setflags};

use crate::contents::Mapping;
use crate::machine::Machine;
use crate::site::Site;

/// Prints the outcome of each call on a file and a folder that have the flag `$flag`.
const CALLS: &str = r#"
    export LC_ALL=C
    try() { if error=$(sh -c "$1" 2>&1); then echo "$1: done"; else echo "$1: ${error##*: }"; fi; }
    mkdir $flag; cd $flag; mkdir folder; echo text | tee file other folder/inner > /dev/null
    chattr +$flag file folder; lsattr -d file folder other | tr -d e- | grep -c "^$flag "
    for call in 'echo more | dd of=file oflag=append conv=notrunc status=none' 'dd if=other of=file conv=notrunc status=none' \
        'dd if=other of=file status=none' 'truncate -s 1 file' 'fallocate -l 8K file' 'fallocate -p -l 4K file' \
        'chmod 600 file' 'chown 1 file' 'touch -d 2001-01-01 file' 'touch -c -h file' 'setfattr -n user.a -v 1 file' \
        'ln file link' 'mv file moved' 'mv other file' 'rm -f file' 'touch folder/new' 'mkdir folder/sub' \
        'rm -f folder/inner' 'mv folder/inner out' 'mv other folder' 'echo more >> folder/inner' 'mv folder away' 'chmod 700 folder'
    do try "$call"; done
    head -c 10 file; chattr -$flag file folder; rm -r file folder
"#;

#[test]
fn immutable_and_append_only_files_and_folders_behave_as_on_ext4() {
    let machine = Machine::new();
    machine.drive("ext4", "16M", "mkfs.ext4 -q");
    machine.make_pool(6, "", "");
    // In the mount that sets the first flag, the kernel opens files without asking.
    machine.sh("echo text > mnt/first; chattr +i mnt/first");
    for script in
        ["echo more | dd of=mnt/first oflag=append conv=notrunc", ": > mnt/first", "rm mnt/first"]
    {
        machine.sh_fails(script, "not permitted");
    }
    machine.sh_fails("chattr +d mnt/first", "not supported");
    machine.remount();
    assert!(machine.sh("lsattr mnt/first; cat mnt/first").starts_with("----i-"));
    for flag in ["i", "a"] {
        let outcomes = |top: &str| machine.sh(&format!("cd {top}; flag={flag}; {CALLS}"));
        assert_eq!(outcomes("mnt"), outcomes("ext4"));
    }
}

#[test]
fn stores_through_a_mapping_that_came_before_a_flag_are_kept() {
    let site = Site::mounted();
    site.sh("echo old > mnt/file");
    let file = std::fs::File::options().read(true).write(true).open(site.path("mnt/file")).unwrap();
    let mapping = Mapping::new(&file, 4);
    mapping.write(b"new");
    ioctl_setflags(&file, IFlags::IMMUTABLE).unwrap();
    drop((mapping, file));
    site.remount();
    assert_eq!(site.sh("cat mnt/file"), "new\n");
}
