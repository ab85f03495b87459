# shellcheck shell=bash disable=SC2034,SC2154
# The capacity suite of scripts/bench: how much of the limit a pool holds, and how well df foresees it.

# repeated COUNT SIZE...: prints each size COUNT times.
repeated() {
    local size
    for size in "${@:2}"; do printf "$size %.0s" $(seq "$1"); done
}

# fill_small_pool RATE 'MIB...' OPTION...: copies files of 1 MiB into a new pool until it is full. Sets
# $held_mibs, $promised_mibs and $filled_ladder. A RATE of - leaves the pool's own.
fill_small_pool() {
    local size disks=()
    mkdir "$work"
    for size in $2; do
        disks+=("$work/disk${#disks[@]}")
        mkdir "${disks[-1]}"
        mount -t tmpfs -o "size=${size}M" none "${disks[-1]}"
    done
    system=ebbfs
    SHARD_SIZE=${SHARD_SIZE:-32K} ebbfs_create "${@:3}"
    ebbfs_mount
    if [[ $1 != - ]]; then ebbfs afr "$work/pool" "$1" >/dev/null; fi
    promised_mibs=$(($(df -B1 --output=avail "$mnt" | tail -n 1) / mib))
    filled_ladder=$(sed -n 's/^ladder = .\(.*\).$/\1/p' "$work/pool/ebbfs.toml")
    for ((held_mibs = 0; ; held_mibs++)); do
        cp "$scratch/sample" "$mnt/$held_mibs" 2>"$scratch/refusal" || break
    done
    grep -q 'No space' "$scratch/refusal" || fail "$(<"$scratch/refusal")"
    ebbfs_unmount
    release_small_disks
    discard
}

release_small_disks() {
    local disk
    for disk in "$work"/disk[0-9]*; do
        if [[ $suite == capacity ]] && mountpoint -q "$disk"; then umount -l "$disk"; fi
    done
}

# capacity_row JOB PARITIES 'MIB...'
capacity_row() {
    local limit_mibs shares=() rate
    is_wanted "$1" || return 0
    limit_mibs=$(tr ' ' '\n' <<<"$3" | sort -rn | awk -v r="$2" 'NR > r { sum += $1 } END { print sum }')
    for rate in - 0.5%; do
        fill_small_pool $rate "$3"
        shares+=("$(calc %.2f "$held_mibs / $limit_mibs")")
    done
    fill_small_pool - "$3" --tolerance "$2"
    printf '%-14s %2s %8s %10s %12.2f %-16s %+.1f%%\n' "$1" "$2" "${shares[@]}" \
        "$(calc %f "$held_mibs / $limit_mibs")" "$filled_ladder" \
        "$(calc %f "100 * ($promised_mibs / $held_mibs - 1)")"
}

capacity() {
    local count
    choose_jobs {5,6,7,8,11,12,13,18,27}-equal 12-three-sizes 16-two-sizes
    export LC_ALL=C
    head -c 1M /dev/urandom >"$scratch/sample"
    printf '%-14s %2s %8s %10s %12s %-16s %s\n' disks R default 'told 0.5%' --tolerance ladder 'df error'
    for count in 5 6 7 8 11 12 13 18 27; do
        capacity_row "$count-equal" $((count <= 8 ? 2 : 3)) "$(repeated $count 48)"
    done
    capacity_row 12-three-sizes 3 "$(repeated 4 24 48 72)"
    capacity_row 16-two-sizes 3 "$(repeated 8 40 80)"
}
