# shellcheck shell=bash disable=SC2154
# The drives suite of scripts/bench: foreground jobs on slow drives. Each job is a function that
# prepares what it needs with the delays off, and then measures from cold caches.

drives_jobs=(write read long-write long-read random-read medium-files synced-files small-files shuffled
    limping-read limping-write fsync fsync-copy)
limping_factor=20

# prepare FOLDER JOB NUMBER...: fills a folder of the mount, unless an earlier job did.
prepare() {
    [[ ! -d $dir/$1 ]] || return 0
    set_factor 0
    mkdir "$dir/$1"
    workload "$2" "$dir/$1" "${@:3}" >/dev/null
    if [[ $system == ebbfs* ]]; then ebbfs wait "$work/pool"; fi
}

# Keeps the most memory that the daemon has used in any job.
note_memory() {
    if [[ $system == ebbfs* ]]; then record "$system.memory" "$(peak_mibs)"; fi
}

# transfer NAME BYTES FOLDER JOB NUMBER...: runs a job whose rate counts units of BYTES.
transfer() {
    mkdir -p "$dir/$3"
    counted "$1" workload "$4" "$dir/$3" "${@:5}"
    record "$system.$1" "$(in_drives "$(<"$scratch/output") * $2")"
    note_memory
}

# latency NAME JOB NUMBER...: records the mean time of a call, in seek times.
latency() {
    counted "$1" workload "$2" "$dir" "${@:3}"
    record "$system.$1" "$(in_seeks "1 / $(<"$scratch/output")")"
}

# write_stream NAME FOLDER MIB
write_stream() {
    start_cold
    transfer "$1" "$mib" "$2" write "$3"
}

# read_stream NAME FOLDER MIB
read_stream() {
    prepare "$2" write "$3"
    start_cold
    transfer "$1" "$mib" "$2" verify
}

drives_write() { write_stream write stream 1024; }
drives_read() { read_stream read stream 1024; }
drives_long-write() { write_stream long-write long 3072; }
drives_long-read() { read_stream long-read long 3072; }

drives_random-read() {
    prepare stream write 1024
    start_cold
    counted random-read workload verify-random "$dir/stream" 64 50
    record "$system.random-read" "$(in_seeking_drives "$(<"$scratch/output")")"
}

# series NAME COUNT KIB
series() {
    prepare "$1" write-series "$2" "$3"
    start_cold
    transfer "$1" $(($3 * 1024)) "$1" verify-series "$2" "$3"
}

drives_medium-files() { series medium-files 200 3072; }
drives_small-files() { series small-files 4000 16; }

drives_synced-files() {
    start_cold
    transfer synced-files $((3 * mib)) synced-files write-synced-series 30 3072
}

drives_shuffled() {
    prepare shuffled write-shuffled 128
    start_cold
    transfer shuffled "$mib" shuffled verify
}

# drive_with_data_of FILE: for ebbfs, the drive with most of the file's data shards. btrfs spreads
# every large file over all drives.
drive_with_data_of() {
    if [[ $system != ebbfs* ]]; then echo $((drive_count / 2)) && return; fi
    ebbfs locate "$work/pool" "$1" --json | awk '
        /"parity":/ { is_data = /false/ }
        /"disk": "/ && is_data { sub(/.*disk/, ""); shards[$0 + 0]++ }
        END { for (n in shards) if (shards[n] > most) { most = shards[n]; drive = n }; print drive; exit !most }'
}

drives_limping-read() {
    local drive
    prepare limping write 512
    drive=$(drive_with_data_of "$dir/limping/large")
    start_cold
    echo "  drive $drive limps" >&2
    set_factor $limping_factor "$drive"
    transfer limping-read "$mib" limping verify
}

# This follows the read on the same mount, so that the system has had a chance to notice the drive.
drives_limping-write() {
    if ! is_wanted limping-read; then drives_limping-read; fi
    transfer limping-write "$mib" after-limping write 512
}

# The first calls after a mount also read the drives' allocation maps, and are not timed.
drives_fsync() {
    mkdir "$dir/first"
    start_cold
    workload fsync "$dir/first" 5 >/dev/null
    latency fsync fsync 50
}

drives_fsync-copy() {
    start_cold
    latency fsync-copy fsync-beside-copy 1536
    record "$system.copy" "$(in_drives "1536 * $mib / $seconds")"
    record "$system.copy.busy" "$(tail -n 1 "$scratch/result.$system.fsync-copy.busy")"
    note_memory
}

drives() {
    local name job
    choose_jobs "${drives_jobs[@]}"
    if (($# == 0)); then set -- ebbfs ebbfs-64m btrfs; fi
    for name; do
        [[ $name =~ ^(ebbfs|ebbfs-64m|ebbfs-noxattr|ebbfs-other|btrfs)$ ]] || misused "the drives suite has no system $name"
    done
    choose_systems "$@"
    for ((round = 1; round <= rounds; round++)); do
        for name in "${systems[@]}"; do
            echo "round $round of $rounds: $name" >&2
            set_up_on_drives "$name"
            for job in "${chosen_jobs[@]}"; do "drives_$job"; done
            discard
        done
    done
    echo "Medians of $rounds rounds on $drive_count slow drives, as multiples of one drive's rate."
    echo "The fsync jobs are in seek times, where less is better. In brackets are the drives busy."
    if is_wanted fsync-copy; then
        echo "The row \"copy\" is the rate of the copy in fsync-copy."
        chosen_jobs+=(copy)
    fi
    printf '%-14s' job && printf '%16s' "${systems[@]}" && echo
    for job in "${chosen_jobs[@]}"; do
        printf '%-14s' "$job"
        for name in "${systems[@]}"; do
            printf '%9s%7s' "$(median "$name.$job")" "($(median "$name.$job.busy"))"
        done
        echo
    done
    for name in "${systems[@]}"; do
        if [[ -e $scratch/result.$name.memory ]]; then
            echo "$name used at most $(sort -n "$scratch/result.$name.memory" | tail -n 1) MiB of memory."
        fi
    done
}
