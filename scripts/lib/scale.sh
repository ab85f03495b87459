# shellcheck shell=bash disable=SC2154
# The scale suite of scripts/bench: how time and memory grow with files and with bytes.

row() { printf '  %-34s %s\n' "$@"; }

# timed LABEL COMMAND...
timed() {
    local start=$EPOCHREALTIME
    "${@:2}" &>"$scratch/output" || { cat "$scratch/output" >&2 && false; }
    row "$1" "$(calc '%.2f s' "$EPOCHREALTIME - $start")"
}

# each LABEL JOB NUMBER...
each() {
    local rate
    rate=$(workload "$2" "$dir" "${@:3}")
    row "$1" "$(calc '%.0f us' "1e6 / $rate")"
}

peak_memory() { row "peak memory $1" "$(peak_mibs) MiB"; }

# The daemon's processor time in nanoseconds, and the bytes that it has written.
activity() {
    awk '{ sum += $1 } END { printf "%.0f ", sum }' "/proc/$1"/task/*/schedstat
    awk '/^wchar/ { print $2 }' "/proc/$1/io"
}

idle_cost() {
    local before after
    ebbfs wait "$work/pool"
    sleep 12
    read -ra before <<<"$(activity "$daemon_pid")"
    sleep 10
    read -ra after <<<"$(activity "$daemon_pid")"
    row idle "$(calc '%.2f%% of a core' "(${after[0]} - ${before[0]}) / 1e8"), $((after[1] - before[1])) bytes written"
}

written_bytes() { awk '/^wchar/ { print $2 }' "/proc/$daemon_pid/io"; }

# snapshot_cost FILES
snapshot_cost() {
    local start before number
    ebbfs snapshot create "$work/pool" >/dev/null
    ebbfs wait "$work/pool"
    for number in {1..21}; do
        before=$(written_bytes) start=$EPOCHREALTIME
        ebbfs snapshot create "$work/pool" "$number" >/dev/null
        record "snapshot.$1" "$(calc %.1f "1000 * ($EPOCHREALTIME - $start)")"
        record "written.$1" $(($(written_bytes) - before))
    done
    row "snapshot, median of 21" "$(median "snapshot.$1") ms, $(median "written.$1") bytes written"
}

crash() {
    kill -9 "$daemon_pid"
    retry test ! -e "/proc/$daemon_pid/fd/0"
}

restarts() {
    ebbfs_unmount
    row "index on disk" "$(du -sm "$work/pool/index" | cut -f1) MiB"
    timed "clean mount" ebbfs mount "$work/pool" "$mnt"
    note_daemon
    workload fsync "$dir" 100 >/dev/null
    crash
    timed "mount after kill -9" ebbfs mount "$work/pool" "$mnt"
    note_daemon
    ebbfs_unmount
    rm -r "$work/pool"
    timed recover ebbfs recover "$work/pool" "$work"/disk*
    ebbfs_mount
}

scale() {
    local files gibs
    ulimit -n 1024
    echo "1000 files"
    set_up ebbfs
    each "create, all of them" create 1000
    snapshot_cost 1000
    discard
    for files in 100000 1000000; do
        echo "$files files"
        set_up ebbfs
        each "create, all of them" create $files
        peak_memory "while creating"
        restarts
        ebbfs wait "$work/pool"
        remount
        each "lookup, 40,000 at random" lookup $files 40000
        each "delete, 40,000 at random" delete $files 40000
        peak_memory "while deleting"
        idle_cost
        snapshot_cost $files
        discard
    done
    for gibs in 2 20; do
        echo "$gibs GiB"
        set_up ebbfs
        row write "$(workload write "$dir" $((gibs * 1024))) MiB/s"
        ebbfs afr "$work/pool" 0.5% >/dev/null
        timed "merge to 24+3" ebbfs wait "$work/pool"
        peak_memory "while writing"
        restarts
        row read "$(workload read "$dir") MiB/s"
        idle_cost
        discard
    done
}
