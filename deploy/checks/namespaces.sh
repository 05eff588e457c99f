#!/bin/bash
# usage: namespaces.sh [SIDE]
# Runs the plain-hosts recipe with the scheduler, two workers and the client each in a network
# namespace of its own, joined by a bridge that leads nowhere else. Needs root and iproute2.
# A SIDE³ mesh, 256³ by default, is solved with tiles. The bytes that the workers send are held
# against `daskrecon plan`, and in a second solve one worker's link is cut.
set -euo pipefail
# shellcheck source=deploy/checks/common.sh
source "$(dirname "$0")/common.sh"

side=${1:-256}
hosts=(client scheduler worker1 worker2)
started=()
finish() {
    status=$?
    ((status == 0)) || tail ./*.log
    ((${#started[@]} == 0)) || kill "${started[@]}" || true
    wait
    for host in "${hosts[@]}"; do ip netns delete "daskrecon-$$-$host"; done
    rm -rf "$scratch"
}
trap finish EXIT

make_problem "$side"
switch=daskrecon-$$-client
for host in "${hosts[@]}"; do
    ip netns add "daskrecon-$$-$host"
    ip -n "daskrecon-$$-$host" link set lo up
done
ip -n "$switch" link add name switch up type bridge
ip -n "$switch" address add 10.77.0.100/24 dev switch
for i in 1 2 3; do
    space=daskrecon-$$-${hosts[i]}
    ip -n "$switch" link add name "port$i" master switch up type veth peer name eth0 netns "$space"
    ip -n "$space" address add "10.77.0.$i/24" dev eth0
    ip -n "$space" link set eth0 up
    if ip netns exec "$space" tc qdisc add dev eth0 root tbf rate 1gbit burst 1mb latency 50ms; then
        echo "${hosts[i]}: sends 1 Gbit/s at most"
    else
        echo "${hosts[i]}: this kernel cannot limit its link"
    fi
done

ip netns exec "daskrecon-$$-scheduler" "$deploy/hosts/scheduler.sh" tls 10.77.0.1 \
    >scheduler.log 2>&1 &
started+=($!)
for i in 2 3; do
    host=${hosts[i]}
    ip netns exec "daskrecon-$$-$host" "$deploy/hosts/worker.sh" tls tls://10.77.0.1:8786 \
        --host "10.77.0.$i" --nthreads 1 --memory-limit 3GiB --local-directory "$scratch/$host" \
        >"$host.log" 2>&1 &
    started+=($!)
done
cluster=(--scheduler tls://10.77.0.1:8786 --min-workers 2 --wait 180 --chunks 2 1
    --tls-ca-file tls/ca.pem --tls-cert tls/client.pem --tls-key tls/client.key)

solve() {
    ip netns exec "$switch" daskrecon reconstruct counts.h5 --power pk.txt --tiles on \
        --checkpoint "$1" -o "$1.zarr" "${cluster[@]}"
}

sent_by_workers() {
    for host in worker1 worker2; do
        ip netns exec "daskrecon-$$-$host" cat /sys/class/net/eth0/statistics/tx_bytes
    done | awk '{ sum += $1 } END { printf "%.0f", sum }'
}

ip netns exec "$switch" daskrecon plan --mesh "$side" --tiles on --json "${cluster[@]}" >plan.json
off_plan=0
before=$(sent_by_workers)
solve whole
agrees_with_threads whole.zarr
python - $(($(sent_by_workers) - before)) <<'PYTHON' || off_plan=1
import json
import sys
import daskrecon as dr

sent, plan = int(sys.argv[1]), json.load(open("plan.json"))
made = dr.read_meshes("whole.zarr").attrs["convolutions"]
planned = made * plan["bytes_moved_per_convolution"]
print(
    f"the workers sent {sent / 2**20:.0f} MiB in {made} convolutions, {sent / planned:.2f} times "
    f"the plan's {planned / 2**20:.0f} MiB for as many; it expected {plan['global_convolutions']}"
)
# The plan leaves out coarse meshes, headers and messages, which only a small mesh would notice.
sys.exit(planned > 2**27 and not 0.8 < sent / planned < 1.5)
PYTHON

for host in scheduler worker1 worker2; do
    for address in $(ip netns exec "daskrecon-$$-$host" ss -Hltn | awk '{print $4}'); do
        if [[ $address == 127.0.0.1:* ]]; then
            echo "$host: $address is loopback"
        else
            ip netns exec "$switch" openssl s_client -connect "$address" -verify_return_error \
                -CAfile tls/ca.pem -cert tls/client.pem -key tls/client.key </dev/null &>probe.log
            echo "$host: $address speaks TLS"
        fi
    done
done

solve cut &
cut=$!
await 900 has_state cut
ip -n "$switch" link set port3 down
echo "worker2 is cut off"
lost_at=$(latest_state cut)
wait "$cut"
was_in_mid_solve cut "$lost_at"
agrees_with_threads cut.zarr
((off_plan == 0)) || { echo "the traffic was not that of the plan" >&2 && exit 1; }
