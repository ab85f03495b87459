# shellcheck shell=bash disable=SC2154
# The degraded and merging suites of scripts/bench: reads on one fast device, beside lost disks
# and beside merges.

# A read-only mount repairs nothing.
degraded() {
    local rung state
    for rung in 6+3 24+3; do
        set_up ebbfs
        ebbfs pin "$work/pool" $rung >/dev/null
        workload write "$dir" 1024 >/dev/null
        ebbfs wait "$work/pool"
        ebbfs_unmount
        mkdir "$work/away"
        for ((round = 0; round < 3 * rounds; round++)); do
            for state in healthy degraded; do
                if [[ $state == degraded ]]; then
                    printf '%s\n' "$work"/disk* | shuf -n 3 | xargs -d '\n' mv -t "$work/away"
                fi
                ebbfs_mount -o ro 2>/dev/null
                record "$rung.$state" "$(workload read "$dir")"
                ebbfs_unmount
            done
            mv "$work"/away/* "$work"
        done
        discard
        echo "$rung: healthy $(median $rung.healthy) MiB/s, three disks lost $(median $rung.degraded) MiB/s:" \
            "$(calc %.2f "$(median $rung.degraded) / $(median $rung.healthy)")"
    done
}

merging() {
    set_up ebbfs
    workload write "$dir" 256 >/dev/null
    mkdir "$dir/other"
    workload write "$dir/other" 8192 >/dev/null
    for ((round = 0; round < 3 * rounds; round++)); do
        ebbfs pin "$work/pool" 6+3 >/dev/null
        ebbfs wait "$work/pool"
        # Until then the tuner leaves the data alone as young.
        sleep $((round == 0 ? 11 : 0))
        record idle "$(workload reread "$dir" 3)"
        local before
        before=$(status_field merges)
        workload reread "$dir" 3 >>"$scratch/result.busy" &
        ebbfs pin "$work/pool" 24+3 >/dev/null
        wait $!
        record merges $(($(status_field merges) - before))
    done
    echo "idle $(median idle) MiB/s, beside $(median merges) of 88 merges $(median busy) MiB/s:" \
        "$(calc %.2f "$(median busy) / $(median idle)")"
}
