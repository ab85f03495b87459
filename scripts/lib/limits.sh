# shellcheck shell=bash disable=SC2154
# Runs the commands of scripts/bench under a time limit, and ends those that outlive the script.

# limited COMMAND...: for up to $time_limit seconds. Subshells call this too, so the ids of the
# running commands are kept as files.
limited() {
    local pid status=0
    timeout --kill-after 10 "$time_limit" "$@" <&0 &
    pid=$!
    : >"$scratch/running.$pid"
    wait $pid || status=$?
    rm -f "$scratch/running.$pid"
    if ((status == 124)); then echo "error: no end after $time_limit s: $*" >&2; fi
    return $status
}

end_running_commands() {
    local file
    for file in "$scratch"/running.*; do
        if [[ -e $file ]]; then kill "${file##*.}" 2>/dev/null && retry has_ended "${file##*.}"; fi
    done
}

has_ended() { ! grep -qs '^State:.[^Z]' "/proc/$1"/task/*/status; }

# end_process PID: gives it ten seconds to end by itself, and then kills it.
end_process() {
    if ! retry has_ended "$1"; then kill -9 "$1" && retry has_ended "$1"; fi
}

# retry COMMAND...: for up to ten seconds. In a trap, a bare `return` would give the script's status.
retry() {
    local deadline=$((SECONDS + 10))
    while ((SECONDS < deadline)); do
        "$@" 2>/dev/null && return 0
        sleep 0.02
    done
    "$@"
}

# is_mounted DIRECTORY: also if the filesystem's daemon has died or hangs.
is_mounted() { grep -qF " ${1// /\\040} " /proc/self/mounts; }
