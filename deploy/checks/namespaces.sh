#!/bin/bash
# Runs the plain-hosts recipe with the scheduler, two workers and the client each in a network
# namespace of its own, joined by a bridge that leads nowhere else. Needs root and iproute2.
set -euo pipefail
# shellcheck source=deploy/checks/common.sh
source "$(dirname "$0")/common.sh"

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
done

ip netns exec "daskrecon-$$-scheduler" "$deploy/hosts/scheduler.sh" tls 10.77.0.1 \
    >scheduler.log 2>&1 &
started+=($!)
for i in 2 3; do
    host=${hosts[i]}
    ip netns exec "daskrecon-$$-$host" "$deploy/hosts/worker.sh" tls tls://10.77.0.1:8786 \
        --host "10.77.0.$i" --nthreads 1 --memory-limit 1GiB --local-directory "$scratch/$host" \
        >"$host.log" 2>&1 &
    started+=($!)
done
ip netns exec "$switch" daskrecon reconstruct counts.h5 --power pk.txt --chunks 2 1 \
    --checkpoint checkpoint -o field.zarr \
    --scheduler tls://10.77.0.1:8786 --min-workers 2 --wait 180 \
    --tls-ca-file tls/ca.pem --tls-cert tls/client.pem --tls-key tls/client.key
agrees_with_threads field.zarr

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
