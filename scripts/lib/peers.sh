# shellcheck shell=bash disable=SC2154
# The peers suite of scripts/bench: ebbfs and other filesystems on one fast device.

peers_systems=(ebbfs gluster zfs btrfs mergerfs backing)
peers_jobs=(write four-writers read random-read random-write fsync small)

# job NAME JOB NUMBER...: if NAME is wanted, runs the job and records its rate.
job() {
    local rate
    is_wanted "$1" || return 0
    rate=$(workload "$2" "$dir" "${@:3}")
    record "$system.$1" "$rate"
}

run_large_file_jobs() {
    job write write 512
    is_wanted read || is_wanted random-read || is_wanted random-write || return 0
    if ! is_wanted write; then workload write "$dir" 512 >/dev/null; fi
    remount
    job read read
    remount
    job random-read random-read 3000
    job random-write random-write 3000
}

# The time includes the unmount, because the files are not fsynced.
run_small_files() {
    limited sync
    local start=$EPOCHREALTIME
    workload small "$dir" 2000 >/dev/null
    "${system}_unmount"
    limited sync
    record "$system.small" "$(calc %.0f "2000 / ($EPOCHREALTIME - $start)")"
}

run_peers_jobs() {
    set_up "$1"
    run_large_file_jobs
    job fsync fsync 500
    if is_wanted small; then run_small_files; fi
    discard
    # Like the one writer, the four start on an empty filesystem.
    if is_wanted four-writers; then
        set_up "$1"
        job four-writers write-together 4 512
        discard
    fi
}

peers() {
    local name job
    choose_jobs "${peers_jobs[@]}"
    if (($# == 0)); then set -- "${peers_systems[@]}"; fi
    choose_systems "$@"
    for ((round = 1; round <= rounds; round++)); do
        for name in "${systems[@]}"; do
            echo "round $round of $rounds: $name" >&2
            run_peers_jobs "$name"
        done
    done
    echo "Medians of $rounds rounds, in MiB/s or operations a second, and ebbfs as a multiple of each."
    printf '%-13s' job && printf '%18s' "${systems[@]}" && echo
    for job in "${chosen_jobs[@]}"; do
        printf '%-13s' "$job"
        for name in "${systems[@]}"; do
            local cell
            cell=$(median "$name.$job")
            if [[ $name != ebbfs && -e $scratch/result.ebbfs.$job ]]; then
                cell+=$(calc ' (%.2fx)' "$(median "ebbfs.$job") / $cell")
            fi
            printf '%18s' "$cell"
        done
        echo
    done
}
