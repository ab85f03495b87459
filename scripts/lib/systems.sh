# shellcheck shell=bash disable=SC2154
# The filesystems that scripts/bench measures. Each has a _create, a _mount and an _unmount, and
# perhaps a _destroy. Its disks lie in $work, and jobs run in $dir.

system=

is_installed() {
    local program package
    case $1 in
    ebbfs | backing) return ;;
    gluster) program=glusterfs package=glusterfs-server ;;
    zfs) program=zfs-fuse package=zfs-fuse ;;
    btrfs) program=mkfs.btrfs package=btrfs-progs ;;
    mergerfs) program=mergerfs package=mergerfs ;;
    *) echo "unknown system $1" >&2 && exit 2 ;;
    esac
    command -v $program >/dev/null && return
    echo "leaving out $1: install the package $package to include it" >&2
    false
}

set_up() {
    mkdir "$work"
    system=$1
    # shellcheck disable=SC2034
    dir=$mnt
    "${system}_create"
    "${system}_mount"
    sync
}

discard() {
    if mountpoint -q "$mnt"; then "${system}_unmount" || umount -l "$mnt"; fi
    if declare -F "${system}_destroy" >/dev/null; then "${system}_destroy" || true; fi
    system=
    rm -rf --one-file-system "$work"
    sync
}

# retry COMMAND...: for up to ten seconds.
retry() {
    local try
    for ((try = 0; try < 500; try++)); do
        "$@" 2>/dev/null && return
        sleep 0.02
    done
    "$@"
}

make_images() { truncate -s 1G "$work"/image{1..9}; }

ebbfs_create() { "$ebbfs" init "$work/pool" "$work"/disk{01..27} &>/dev/null; }
ebbfs_mount() { "$ebbfs" mount "$work/pool" "$mnt" "$@"; }
ebbfs_unmount() { "$ebbfs" unmount "$work/pool"; }

backing_create() { mkdir "$work/files"; }
backing_mount() { mount --bind "$work/files" "$mnt"; }
backing_unmount() { umount "$mnt"; }

mergerfs_create() { mkdir "$work"/disk{1..9}; }
mergerfs_mount() {
    mergerfs -o allow_other,use_ino,cache.files=off,category.create=mfs,minfreespace=1M "$work/disk*" "$mnt"
}
mergerfs_unmount() { umount "$mnt"; }

# translator NAME TYPE SUBVOLUMES [OPTION...]: one entry of a GlusterFS volume file.
translator() {
    printf 'volume %s\n  type %s\n' "$1" "$2"
    if [[ $3 ]]; then echo "  subvolumes $3"; fi
    if (($# > 3)); then printf '  option %s\n' "${@:4}"; fi
    echo end-volume
}

gluster_create() {
    local id n
    id=$(</proc/sys/kernel/random/uuid)
    {
        for n in {1..9}; do
            mkdir -p "$work/brick$n/.glusterfs/indices"
            setfattr -n trusted.glusterfs.volume-id -v "0x${id//-/}" "$work/brick$n"
            translator "posix$n" storage/posix "" "directory $work/brick$n" "volume-id $id"
            translator "locks$n" features/locks "posix$n"
            translator "brick$n" performance/io-threads "locks$n"
        done
        translator disperse cluster/disperse "$(echo brick{1..9})" "redundancy 3"
        translator write-behind performance/write-behind disperse
        translator read-ahead performance/read-ahead write-behind
        translator md-cache performance/md-cache read-ahead
    } >"$work/volume"
}
gluster_mount() {
    glusterfs --no-daemon --log-file "$work/log" -f "$work/volume" "$mnt" &
    gluster_pid=$!
    retry mountpoint -q "$mnt"
}
gluster_unmount() {
    umount "$mnt"
    wait "$gluster_pid" || true
}

zfs_create() {
    make_images
    zfs-fuse --no-daemon --no-kstat-mount --pidfile "$work/pid" &>"$work/log" &
    zfs_pid=$!
    retry zpool create -m "$mnt" ebbfs-bench raidz3 "$work"/image?
}
zfs_mount() { mountpoint -q "$mnt" || retry zfs mount ebbfs-bench; }
zfs_unmount() { retry zfs unmount ebbfs-bench; }
zfs_destroy() {
    retry zpool destroy -f ebbfs-bench || true
    kill "$zfs_pid"
    wait "$zfs_pid"
    mkdir -p "$mnt"
}

btrfs_create() {
    local image
    make_images
    loops=()
    for image in "$work"/image?; do loops+=("$(losetup --find --show "$image")"); done
    mkfs.btrfs -q -d raid6 -m raid1c3 "${loops[@]}" &>"$work/log"
}
btrfs_mount() { mount -o "defaults$(printf ',device=%s' "${loops[@]}")" "${loops[0]}" "$mnt"; }
btrfs_unmount() { umount "$mnt"; }
btrfs_destroy() { losetup -d "${loops[@]}"; }
