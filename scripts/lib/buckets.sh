# shellcheck shell=bash disable=SC2154
# The buckets suite of scripts/bench: one stream on 27 buckets of a Ceph gateway on this machine,
# through a proxy that counts and that can delay every request. MIBS sets the file's size (1024), and
# S3_PORT the gateway's port (7480).

gateway_pid=
proxy_pid=

# ask_proxy DELAY_MS: sets the delay, and reads what has passed since the last call.
ask_proxy() {
    echo "$1" >&"$to_proxy"
    read -r requests uploaded downloaded <&"$from_proxy"
}

s3_create() {
    local port=${S3_PORT:-7480} proxy_port bucket addresses=() said
    mkfifo "$work"/{to,from}-{gateway,proxy}
    S3_STORE=memstore "$root/scripts/start-s3" serve "$work/ceph" <"$work/to-gateway" >"$work/from-gateway" &
    gateway_pid=$!
    exec {to_gateway}>"$work/to-gateway"
    read -r said <"$work/from-gateway" || fail "Ceph did not start"
    eval "$said"
    "$tools/s3-proxy" "$port" <"$work/to-proxy" >"$work/from-proxy" {to_gateway}>&- &
    proxy_pid=$!
    exec {to_proxy}>"$work/to-proxy" {from_proxy}<"$work/from-proxy"
    read -r proxy_port <&"$from_proxy"
    for bucket in disk{00..26}; do
        limited curl -sSf --noproxy '*' -X PUT --aws-sigv4 aws:amz:us-east-1:s3 \
            -u "$AWS_ACCESS_KEY_ID:$AWS_SECRET_ACCESS_KEY" -H 'x-amz-content-sha256: UNSIGNED-PAYLOAD' \
            "$AWS_ENDPOINT_URL/$bucket"
        addresses+=("s3://$bucket/pool?endpoint=http://127.0.0.1:$proxy_port")
    done
    ebbfs init "$work/pool" "${addresses[@]}" ${SHARD_SIZE:+--shard-size "$SHARD_SIZE"} &>"$work/log" ||
        fail "$(<"$work/log")"
}
s3_mount() { ebbfs_mount "$@"; }
s3_unmount() { ebbfs_unmount; }
s3_destroy() {
    ebbfs_destroy
    if [[ $proxy_pid ]]; then exec {to_proxy}>&- {from_proxy}<&- && end_process "$proxy_pid"; fi
    if [[ $gateway_pid ]]; then exec {to_gateway}>&- && end_process "$gateway_pid"; fi
    gateway_pid='' proxy_pid=''
}

# measure_buckets DELAY_MS MIBS
measure_buckets() {
    local delay=$1 bytes=$(($2 * mib)) merged
    set_up s3
    ebbfs pin "$work/pool" 6+3 >/dev/null
    ask_proxy "$delay"
    record "write.$delay" "$(workload write "$dir" "$2")"
    record "peak.$delay" "$(peak_mibs)"
    ebbfs_unmount
    ask_proxy "$delay"
    record "copy.$delay" "$(calc %.3f "$uploaded / $bytes")"
    ebbfs_mount
    ask_proxy "$delay"
    record "read.$delay" "$(workload read "$dir")"
    ask_proxy "$delay"
    record "fetched.$delay" "$(calc %.3f "$downloaded / $bytes")"
    record "read-peak.$delay" "$(peak_mibs)"
    ebbfs pin "$work/pool" 24+3 >/dev/null
    ebbfs wait "$work/pool"
    ask_proxy "$delay"
    merged=$(status_field reencode_read_bytes)
    record "down.$delay" "$(calc %.3f "$downloaded / $merged")"
    record "up.$delay" "$(calc %.3f "$uploaded / $merged")"
    record "merge-peak.$delay" "$(peak_mibs)"
    workload fsync "$dir" 1 >/dev/null
    ask_proxy "$delay"
    record "fsync.$delay" "$(workload fsync "$dir" 100)"
    ask_proxy 0
    record "requests.$delay" "$(calc %.2f "$requests / 100")"
    if ((round == 0 && delay == 0)); then
        sleep 15
        ask_proxy 0
        sleep 120
        ask_proxy 0
        record idle "$(calc %.2f "$requests / 27 / 2")"
    fi
    discard
}

buckets() {
    local delay row name
    command -v radosgw >/dev/null || fail "install the packages ceph-mon, ceph-osd and radosgw"
    if [[ ! ${TOOLS:-} ]]; then
        cargo build --quiet --locked --release --manifest-path "$root/Cargo.toml" --example s3-proxy
    fi
    for ((round = 0; round < rounds; round++)); do
        for delay in 0 30; do measure_buckets $delay "${MIBS:-1024}"; done
    done
    printf '%-44s %9s %9s %6s\n' '' 'no delay' '30 ms' ratio
    for row in 'write:write, MiB/s' 'read:read, MiB/s' 'fsync:small fsyncs a second' \
        'peak:peak memory while writing, MiB' 'read-peak:peak memory while reading, MiB' \
        'merge-peak:peak memory once merged, MiB' 'copy:uploaded by the copy, of its size' \
        'fetched:downloaded by the read, of its size' 'down:downloaded by the merge, of the data' \
        'up:uploaded by the merge, of the data' 'requests:requests for a small fsync'; do
        name=${row%%:*}
        printf '%-44s %9s %9s %6s\n' "${row#*:}" "$(median "$name.0")" "$(median "$name.30")" \
            "$(calc %.2f "$(median "$name.30") / $(median "$name.0")")"
    done
    echo "idle for two minutes: $(median idle) requests a minute to each bucket"
}
