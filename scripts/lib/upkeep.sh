# shellcheck shell=bash disable=SC2154
# The upkeep suite of scripts/bench: ebbfs's background work on slow drives. Each job brings the
# pool to the rung that it starts from with the delays off, and then measures from cold caches.

# The jobs that lose a disk come last, because 24+3 needs all 27.
upkeep_jobs=(merge scrub split read-merging rebuild read-repairing)

# Writes a whole number of 24+3 stripes: at least four, and at least 2,304 MiB. Sets $data_bytes.
fill_pool() {
    local stripe_bytes
    stripe_bytes=$((24 * $(status_field shard_size_bytes)))
    data_bytes=$(((2304 * mib + stripe_bytes - 1) / stripe_bytes * stripe_bytes))
    data_bytes=$((data_bytes < 4 * stripe_bytes ? 4 * stripe_bytes : data_bytes))
    ebbfs pin "$work/pool" 6+3 >/dev/null
    workload write "$dir" $((data_bytes / mib)) >/dev/null
    filled_at=$SECONDS
}

convert_to() {
    local rung
    for rung; do
        ebbfs pin "$work/pool" "$rung" >/dev/null
        ebbfs wait "$work/pool"
    done
}

start_on() {
    set_factor 0
    convert_to "$1"
    start_cold
}

# expect FIELD VALUE: a rate means nothing if the work was left undone.
expect() {
    local value
    value=$(status_field "$1")
    [[ $value == "$2" ]] || fail "after the job, the status has $value for \"$1\" and not $2"
}

# background JOB COUNTED LEAST-READ LEAST-WRITTEN COMMAND...: the three amounts are in bytes.
background() {
    counted "$1" "${@:5}"
    record "ebbfs.$1" "$(in_drives "$2 / $seconds")"
    record "ebbfs.$1.least-read" "$3"
    record "ebbfs.$1.least-written" "$4"
    record "ebbfs.$1.memory" "$(peak_mibs)"
}

# of_data SHARDS: the bytes of that many shards for every 24 data shards.
of_data() { echo $((data_bytes * $1 / 24)); }

# A merge reads the 12 parities of four stripes, and writes 3.
upkeep_merge() {
    start_on 6+3
    background merge "$(of_data 15)" "$(of_data 12)" "$(of_data 3)" convert_to 24+3
    expect 24+3 $((data_bytes / 24 / $(status_field shard_size_bytes)))
}

upkeep_scrub() {
    start_on 24+3
    background scrub "$(of_data 27)" "$(of_data 27)" 0 ebbfs scrub "$work/pool"
}

# The rate counts the size of the wide stripes. The first step reads 15 shards and writes 6. The
# second reads 18 and writes 12, but only 6 of those 18 are not in the page cache by then.
upkeep_split() {
    start_on 24+3
    background split "$(of_data 27)" "$(of_data 21)" "$(of_data 18)" convert_to 12+3 6+3
    expect 24+3 0
    expect 12+3 0
}

# Prints the bytes of shards on the fullest disk, and the number of its drive.
fullest_disk() {
    local n
    for n in "${!disks[@]}"; do
        find "${disks[n]}" -path '*/shards/*' -type f -printf '%s\n' |
            awk -v n="$n" '{ sum += $1 } END { printf "%.0f %d\n", sum, n }'
    done | sort -n | tail -n 1
}

# Starts cold on 6+3, and empties the fullest disk under the mount. Sets $lost_bytes.
lose_a_disk() {
    local drive
    set_factor 0
    convert_to 6+3
    read -r lost_bytes drive < <(fullest_disk)
    start_cold
    set_factor 0 "$drive"
    rm "${disks[drive]}/ebbfs.label"
    retry rm -rf --one-file-system "${disks[drive]}"/{log,shards}
}

# Each lost shard is decoded from six others.
upkeep_rebuild() {
    lose_a_disk
    background rebuild $((7 * lost_bytes)) $((6 * lost_bytes)) "$lost_bytes" ebbfs wait "$work/pool"
    expect health healthy
}

is_doing() { [[ $(status_field activity) == "$1" ]]; }

# Prints a line now and then, until the activity ends or nothing reads the lines.
while_doing() {
    trap '' PIPE
    while is_doing "$1" && echo 2>/dev/null; do sleep 0.25; done
}

read_while_doing() { while_doing "$1" | workload verify-while-input "$dir"; }

# read_when_idle JOB
read_when_idle() {
    start_on 6+3
    counted "$1.idle" workload verify "$dir"
    record "ebbfs.$1.idle" "$(in_drives "$(<"$scratch/output") * $mib")"
    idle_rate=$(<"$scratch/output")
}

# read_beside JOB ACTIVITY: the pool works at its own pace, since nothing waits for it.
read_beside() {
    retry is_doing "$2" || fail "the pool did not start $2"
    counted "$1" read_while_doing "$2"
    record "ebbfs.$1" "$(calc %.2f "$(<"$scratch/output") / $idle_rate")"
    record "ebbfs.$1.memory" "$(peak_mibs)"
}

upkeep_read-merging() {
    read_when_idle read-merging
    start_cold
    # For its first ten seconds the tuner leaves the data alone as young.
    while ((SECONDS < filled_at + 12)); do sleep 1; done
    ebbfs pin "$work/pool" 24+3 >/dev/null
    read_beside read-merging merging
}

upkeep_read-repairing() {
    read_when_idle read-repairing
    lose_a_disk
    read_beside read-repairing repairing
}

median_mibs() { calc %.0f "$(median "ebbfs.$1") / $mib"; }

print_upkeep() {
    local job format='%-15s%7s%13s%19s%22s%10s\n'
    echo "Medians of $rounds rounds on $drive_count slow drives with $((data_bytes / mib)) MiB of data."
    echo "Rates are multiples of one drive's. In brackets is the least that the codes allow."
    # shellcheck disable=SC2059
    printf "$format" job rate "drives busy" "MiB read" "MiB written" "peak MiB"
    for job in "${chosen_jobs[@]}"; do
        if [[ $job == read-* ]]; then
            echo "$job: $(median "ebbfs.$job") of the idle rate of $(median "ebbfs.$job.idle")," \
                "while the work wrote $(median_mibs "$job.written") MiB;" \
                "$(median "ebbfs.$job.busy") drives busy, peak $(median "ebbfs.$job.memory") MiB" >>"$scratch/reads"
            continue
        fi
        # shellcheck disable=SC2059
        printf "$format" "$job" "$(median "ebbfs.$job")" "$(median "ebbfs.$job.busy")" \
            "$(median_mibs "$job.read") ($(median_mibs "$job.least-read"))" \
            "$(median_mibs "$job.written") ($(median_mibs "$job.least-written"))" "$(median "ebbfs.$job.memory")"
    done
    if [[ -e $scratch/reads ]]; then cat "$scratch/reads"; fi
}

upkeep() {
    local job
    choose_jobs "${upkeep_jobs[@]}"
    for ((round = 1; round <= rounds; round++)); do
        echo "round $round of $rounds" >&2
        set_up_on_drives ebbfs
        fill_pool
        for job in "${chosen_jobs[@]}"; do "upkeep_$job"; done
        set_factor 0
        remount
        workload verify "$dir" >/dev/null
        discard
    done
    print_upkeep
}
