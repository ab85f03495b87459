# shellcheck shell=bash disable=SC2154
# The degraded suite of scripts/bench: reads on one fast device, while disks are lost.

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
