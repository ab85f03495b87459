# shellcheck shell=bash disable=SC2154
# Block devices that take as long as hard drives do: loop devices on the images that
# benches/slow-drives serves. Drive N is ${loops[N]}, and its ext4, if any, is on ${disks[N]}.

drive_count=27
drive_mibs=2048
# The drives are this many times slower than real ones, so that two cores keep up with all of them.
slowdown=${SLOWDOWN:-6}
# These restate the model in benches/slow-drives/timing.rs, as the units of the results.
drive_bytes_per_s="(180e6 / $slowdown)"
seek_s="(0.008 * $slowdown)"

images=$scratch/images
drives_pid=
drives_have_ext4=

# The drives start with no delay.
start_drives() {
    local n queue
    mkdir -p "$images"
    # In a session of its own it outlives a signal to the script's group, and serves the clean-up.
    setsid "$tools/slow-drives" "$images" $drive_count $drive_mibs "$slowdown" &
    drives_pid=$!
    retry test -e "$images/stats"
    for ((n = 0; n < drive_count; n++)); do
        loops+=("$(losetup --find --show "$images/$n")")
        queue=/sys/block/${loops[n]#/dev/}/queue
        echo mq-deadline >"$queue/scheduler"
        echo 1 >"$queue/rotational"
    done
}

stop_drives() {
    local disk device
    [[ $drives_pid ]] || return 0
    for disk in "${disks[@]}"; do
        if is_mounted "$disk"; then limited umount "$disk" || umount -l "$disk"; fi
    done
    # A loop device keeps these settings for its next user.
    for device in "${loops[@]}"; do
        echo none >"/sys/block/${device#/dev/}/queue/scheduler"
        echo 0 >"/sys/block/${device#/dev/}/queue/rotational"
    done
    # Asking the kernel also finds a device that an interrupted start had not yet listed.
    losetup --list --noheadings --output NAME,BACK-FILE | awk -v images="$images/" 'index($0, images) { print $1 }' |
        xargs -r losetup --detach
    if is_mounted "$images"; then retry umount "$images" || umount -l "$images"; fi
    end_process "$drives_pid"
    wait "$drives_pid" || true
    drives_pid='' drives_have_ext4='' loops=()
}

format_drives() {
    local n
    for n in "${!loops[@]}"; do
        limited mkfs.ext4 -q -m 0 -E nodiscard,lazy_itable_init=0,lazy_journal_init=1 -i 65536 "${loops[n]}"
        mkdir "${disks[n]}"
    done
    drives_have_ext4=1
    mount_drives
}

mount_drives() {
    local n
    for n in "${!loops[@]}"; do limited mount -o noatime "${loops[n]}" "${disks[n]}"; done
}

# set_factor FACTOR [DRIVE]: how many times its usual time one drive, or each, takes. 0 is no delay.
set_factor() {
    local n
    for n in ${2:-${!loops[@]}}; do echo "$n $1" >>"$images/stats"; done
}

# Mounts the system and its drives again, so that nothing is cached, and turns the delays on.
# They are on before the system is mounted, so that it learns nothing from drives without them.
start_cold() {
    set_factor 0
    "${system}_unmount"
    if [[ $drives_have_ext4 ]]; then
        limited umount "${disks[@]}"
        mount_drives
    fi
    set_factor 1
    "${system}_mount"
    retry drives_are_quiet || echo "warning: the drives are in use before the job starts" >&2
}

drives_are_quiet() {
    local before
    before=$(<"$images/stats")
    sleep 0.3
    [[ $(<"$images/stats") == "$before" ]]
}

# counted JOB COMMAND...: runs the command with its output in $scratch/output. Sets $seconds, and
# records the drives that were busy and the bytes that they read and wrote.
counted() {
    local start busy_s read_bytes written_bytes
    cat "$images/stats" >"$scratch/before"
    start=$EPOCHREALTIME
    "${@:2}" >"$scratch/output"
    seconds=$(calc %.3f "$EPOCHREALTIME - $start")
    awk 'NR == FNR { for (i = 2; i <= NF; i++) before[$1, i] = $i; next }
        FNR > 1 { printf "%d", $1; for (i = 2; i <= NF; i++) printf " %.3f", $i - before[$1, i]; print "" }' \
        "$scratch/before" "$images/stats" >"$scratch/counters"
    read -r busy_s read_bytes written_bytes < <(
        awk '{ s += $2; r += $3; w += $4 } END { printf "%.3f %.0f %.0f\n", s, r, w }' "$scratch/counters"
    )
    record "$system.$1.busy" "$(calc %.1f "$busy_s / $seconds")"
    record "$system.$1.read" "$read_bytes"
    record "$system.$1.written" "$written_bytes"
    echo "  $1: $seconds s" >&2
    if [[ ${VERBOSE:-0} != 0 ]]; then print_counters >&2; fi
}

print_counters() {
    awk -v seconds="$seconds" '
        function row(name, busy_s, r, w, seeks, flushes) {
            printf "%9s %6.2f %9.1f %12.1f %7d %8d\n", name, busy_s / seconds, r / 2^20, w / 2^20, seeks, flushes
        }
        BEGIN { printf "%9s %6s %9s %12s %7s %8s\n", "drive", "busy", "MiB read", "MiB written", "seeks", "flushes" }
        { row($1, $2, $3, $4, $5, $6); for (i = 2; i <= NF; i++) sum[i] += $i }
        END { row("all", sum[2], sum[3], sum[4], sum[5], sum[6]) }' "$scratch/counters"
}

# in_drives BYTES-A-SECOND: as a multiple of one drive's rate.
in_drives() { calc %.2f "($1) / $drive_bytes_per_s"; }

# in_seeking_drives CALLS-A-SECOND: as a multiple of the seeks that one drive makes.
in_seeking_drives() { calc %.1f "($1) * $seek_s"; }

# in_seeks SECONDS: as a multiple of the time of a seek.
in_seeks() { calc %.1f "($1) / $seek_s"; }
