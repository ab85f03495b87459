# shellcheck shell=bash disable=SC2154
# The backup suite of scripts/bench: send beside tar, rsync and btrfs send, and what a difference costs.

# fill_tree LARGE_MIB FILES
fill_tree() {
    if (($1 > 0)); then workload write "$dir" "$1" >/dev/null; fi
    workload create "$dir" "$2" >/dev/null
}

take_snapshot() {
    if [[ $system == btrfs ]]; then
        btrfs -q subvolume snapshot -r "$dir" "$mnt/$1"
    else
        ebbfs snapshot create "$work/pool" "$1" >/dev/null
    fi
}

set_up_for_snapshots() {
    set_up "$1"
    if [[ $system == btrfs ]]; then
        dir=$mnt/tree
        btrfs -q subvolume create "$dir"
    fi
}

# piped NAME COMMAND...: records the time from a fresh mount until a pipe has taken all its output.
piped() {
    local start
    remount
    start=$EPOCHREALTIME
    limited "${@:2}" | cat >/dev/null
    seconds=$(calc %.3f "$EPOCHREALTIME - $start")
    record "$system.$1" "$seconds"
}

# send_with NAME SNAPSHOT [OLDER]
send_with() {
    if [[ $system == btrfs ]]; then
        piped "$1" btrfs -q send ${3:+-p "$mnt/$3"} "$mnt/$2"
    else
        piped "$1" "$program" send "$work/pool" "$2" ${3:+--since "$3"}
    fi
}

full_sends() {
    local name round
    for name in ebbfs btrfs; do
        set_up_for_snapshots "$name"
        fill_tree 2048 20000
        take_snapshot full
        for ((round = 0; round < rounds; round++)); do
            piped tar tar -cf - -C "$dir" .
            send_with send full
            if [[ $name == ebbfs ]]; then record ebbfs.memory "$(peak_mibs)"; fi
            piped rsync rsync -a --only-write-batch="$work/batch" "$dir/" "$work/absent/"
        done
        row "$name: tar, send, rsync" "$(median "$name.tar") s, $(median "$name.send") s, $(median "$name.rsync") s"
        discard
    done
    row "peak memory of a send" "$(median ebbfs.memory) MiB"
}

# incremental_sends FILES: ten of them are changed.
incremental_sends() {
    local name round=0 file
    for name in ebbfs btrfs; do
        set_up_for_snapshots "$name"
        fill_tree 0 "$1"
        take_snapshot old
        for file in "$dir"/0/file-00[0-3]*; do
            echo changed >>"$file"
            if ((++round == 10)); then break; fi
        done
        take_snapshot new
        for ((round = 0; round < rounds; round++)); do
            send_with "send$1" new old
            if [[ $name == ebbfs ]]; then piped "diff$1" "$program" snapshot diff "$work/pool" old new; fi
        done
        round=0
        row "$name: incremental send, $1 files" "$(median "$name.send$1") s"
        if [[ $name == ebbfs ]]; then
            row "$name: diff" "$(median "$name.diff$1") s"
            piped "rsync$1" rsync -an "$dir/" "$mnt/.snapshots/old/"
            row "$name: rsync finding the changes" "$seconds s"
            timed "$name: rollback" "$program" snapshot rollback "$work/pool" old
            timed "$name: setting a user's quota" "$program" quota set "$mnt" --user 0 1T
        fi
        discard
    done
}

backup() {
    choose_jobs full incremental
    if is_wanted full; then full_sends; fi
    if is_wanted incremental; then
        incremental_sends 100000
        incremental_sends 1000000
    fi
}
