# shellcheck shell=bash disable=SC2154
# The filesystems that scripts/bench measures. Each has a _create, a _mount and an _unmount, and
# perhaps a _destroy. Its disks lie in $work, and jobs run in $dir.

system=
disks=("$work"/disk{00..26})
loops=()
daemon_pid=

is_installed() {
    local program package
    case $1 in
    ebbfs | ebbfs-64m | ebbfs-noxattr | ebbfs-snapshots | ebbfs-zstd | ebbfs-encrypted | backing) return ;;
    ebbfs-other)
        [[ -x ${OTHER_EBBFS:-} ]] || misused "ebbfs-other needs OTHER_EBBFS"
        return
        ;;
    gluster) program=glusterfs package=glusterfs-server ;;
    zfs) program=zfs-fuse package=zfs-fuse ;;
    btrfs) program=mkfs.btrfs package=btrfs-progs ;;
    mergerfs) program=mergerfs package=mergerfs ;;
    *) misused "unknown system $1" ;;
    esac
    command -v $program >/dev/null && return
    echo "leaving out $1: install the package $package to include it" >&2
    false
}

# choose_systems SYSTEM...: sets $systems to those that are installed.
choose_systems() {
    local name
    systems=()
    for name; do
        if is_installed "$name"; then systems+=("$name"); fi
    done
    ((${#systems[@]} > 0)) || fail "none of the systems is installed"
}

set_up() {
    mkdir -p "$work"
    system=$1
    # shellcheck disable=SC2034
    dir=$mnt
    "${system}_create"
    "${system}_mount"
    limited sync -f "$work"
}

set_up_on_drives() {
    mkdir "$work"
    start_drives
    if [[ $1 != btrfs ]]; then format_drives; fi
    set_up "$1"
}

remount() {
    "${system}_unmount"
    "${system}_mount"
}

discard() {
    if [[ $drives_pid ]]; then set_factor 0; fi
    if is_mounted "$mnt"; then "${system}_unmount" || umount -l "$mnt"; fi
    if declare -F "${system}_destroy" >/dev/null; then "${system}_destroy" || true; fi
    stop_drives
    system=
    rm -rf --one-file-system "$work"
    limited sync -f "$scratch"
}

make_images() { truncate -s 1G "$work"/image{1..9}; }

ebbfs_create() {
    ebbfs init "$work/pool" "${disks[@]}" ${SHARD_SIZE:+--shard-size "$SHARD_SIZE"} "$@" &>"$work/log" ||
        fail "$(<"$work/log")"
}
ebbfs_mount() {
    ebbfs mount "$work/pool" "$mnt" "$@"
    note_daemon
}
ebbfs_unmount() { ebbfs unmount "$work/pool" && daemon_pid=; }
ebbfs_destroy() {
    if [[ $daemon_pid ]]; then end_process "$daemon_pid"; fi
    daemon_pid=
}

# status_field NAME: the first value of that name in the pool's status.
status_field() {
    ebbfs status "$work/pool" --json |
        awk -v name="\"$1\":" '$1 == name && !found++ { gsub(/[",]/, "", $2); print $2 }'
}
note_daemon() { daemon_pid=$(status_field pid); }
peak_mibs() { awk '/VmHWM/ { printf "%.0f", $2 / 1024 }' "/proc/$daemon_pid/status"; }

# Each variant of ebbfs differs from it in one or two steps.
for variant in 64m noxattr snapshots zstd encrypted other; do
    for step in create mount unmount destroy; do
        eval "ebbfs-${variant}_$step() { ebbfs_$step; }"
    done
done
# `init` gives real drives these shards.
ebbfs-64m_create() { SHARD_SIZE=64M ebbfs_create; }
ebbfs-noxattr_mount() { ebbfs_mount -o noxattr; }
ebbfs-zstd_create() { ebbfs_create --compression zstd; }
ebbfs-encrypted_create() {
    head -c 32 /dev/urandom | base64 >"$work/key"
    ebbfs_create --encrypt --key-file "$work/key"
}
ebbfs-encrypted_mount() { ebbfs_mount --key-file "$work/key"; }
ebbfs-other_create() { program=$OTHER_EBBFS ebbfs_create; }
ebbfs-other_mount() { program=$OTHER_EBBFS ebbfs_mount; }
ebbfs-other_unmount() { program=$OTHER_EBBFS ebbfs_unmount; }

# It has 100 snapshots of a changing pool. The latest is taken at each mount, so it holds the file
# that the next job reads or overwrites.
ebbfs-snapshots_mount() {
    ebbfs_mount
    until (($(status_field snapshots) >= 99)); do
        echo "$RANDOM" | tee -a "$mnt/history" >"$mnt/note$RANDOM"
        ebbfs snapshot create "$work/pool" >/dev/null
    done
    ebbfs snapshot delete "$work/pool" latest &>/dev/null || true
    ebbfs snapshot create "$work/pool" latest >/dev/null
    ebbfs wait "$work/pool"
}

backing_create() { mkdir "$work/files"; }
backing_mount() { mount --bind "$work/files" "$mnt"; }
backing_unmount() { limited umount "$mnt"; }

mergerfs_create() { mkdir "$work"/disk{1..9}; }
mergerfs_mount() {
    mergerfs -o allow_other,use_ino,cache.files=off,category.create=mfs,minfreespace=1M "$work/disk*" "$mnt"
}
mergerfs_unmount() { limited umount "$mnt"; }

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
    limited umount "$mnt"
    end_process "$gluster_pid"
    wait "$gluster_pid" || true
}

zfs_create() {
    make_images
    zfs-fuse --no-daemon --no-kstat-mount --pidfile "$work/pid" &>"$work/log" &
    zfs_pid=$!
    retry limited zpool create -m "$mnt" ebbfs-bench raidz3 "$work"/image?
}
zfs_mount() { mountpoint -q "$mnt" || retry limited zfs mount ebbfs-bench; }
zfs_unmount() { retry limited zfs unmount ebbfs-bench; }
zfs_destroy() {
    retry limited zpool destroy -f ebbfs-bench || true
    kill "$zfs_pid"
    end_process "$zfs_pid"
    wait "$zfs_pid"
    mkdir -p "$mnt"
}

# btrfs takes the slow drives if they are running, and nine images otherwise.
btrfs_create() {
    local image
    if [[ ! $drives_pid ]]; then
        make_images
        for image in "$work"/image?; do loops+=("$(losetup --find --show "$image")"); done
    fi
    limited mkfs.btrfs -q -K -d raid6 -m raid1c3 "${loops[@]}" &>"$work/log" || fail "$(<"$work/log")"
}
btrfs_mount() { limited mount -o "defaults$(printf ',device=%s' "${loops[@]}")" "${loops[0]}" "$mnt"; }
btrfs_unmount() { limited umount "$mnt"; }
btrfs_destroy() {
    if [[ $drives_pid ]]; then return 0; fi
    losetup -d "${loops[@]}"
    loops=()
}
