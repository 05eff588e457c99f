#!/bin/sh
# usage: scheduler.sh CERTIFICATES HOST [options of `dask scheduler`]
# A scheduler at tls://HOST:8786. Its dashboard is on loopback: reach it through `ssh -L`.
set -eu
tls=${1:?usage: scheduler.sh CERTIFICATES HOST}
host=${2:?usage: scheduler.sh CERTIFICATES HOST}
shift 2
export DASK_DISTRIBUTED__COMM__REQUIRE_ENCRYPTION=True
# A stolen task drags its chunks to the thief, and the next one drags them back.
export DASK_DISTRIBUTED__SCHEDULER__WORK_STEALING=False
exec dask scheduler --protocol tls --host "$host" --dashboard-address 127.0.0.1:8787 \
    --tls-ca-file "$tls/ca.pem" --tls-cert "$tls/scheduler.pem" --tls-key "$tls/scheduler.key" "$@"
