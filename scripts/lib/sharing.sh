# shellcheck shell=bash disable=SC2154
# The sharing suite of scripts/bench: what a copy costs, and what compression saves.

copy_cost() {
    local before
    set_up ebbfs
    workload write "$dir" 10240 >/dev/null
    ebbfs wait "$work/pool"
    before=$(written_bytes)
    timed "copy of 10 GiB" cp "$dir/large" "$dir/copy"
    ebbfs wait "$work/pool"
    row "written for it" "$(calc '%.4f%%' "100 * ($(written_bytes) - $before) / 10 / 2 ^ 30")"
    discard
}

# compressed_bytes: the file data that ebbfs stores, without parities.
compressed_bytes() {
    ebbfs wait "$work/pool"
    echo $(($(status_field logical_bytes) - $(status_field compression_saved_bytes)))
}

compression_sizes() {
    local ours theirs size
    set_up ebbfs-zstd
    tar -cf "$dir/include.tar" -C /usr include
    ours=$(compressed_bytes) size=$(stat -c %s "$dir/include.tar")
    workload write "$dir" 512 >/dev/null
    row "512 MiB that do not compress" "$(calc '%.4fx' "($(compressed_bytes) - $ours) / 2 ^ 29")"
    discard
    set_up btrfs
    mount -o remount,compress=zstd "$mnt"
    tar -cf "$dir/include.tar" -C /usr include
    limited sync -f "$dir"
    theirs=$(btrfs filesystem df --raw "$dir" | awk -F used= '/^Data/ { sum += $2 } END { print sum }')
    discard
    row "tar of /usr/include" "$size bytes"
    row "stored by ebbfs, and by btrfs" "$ours and $theirs bytes $(calc '(%.2fx)' "$ours / $theirs")"
}

sharing() {
    choose_jobs copy compression
    if is_wanted copy; then copy_cost; fi
    if is_wanted compression; then compression_sizes; fi
}
