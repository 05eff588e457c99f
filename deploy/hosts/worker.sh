#!/bin/sh
# usage: worker.sh CERTIFICATES tls://HOST:8786 [options of `dask worker`]
# Give --nthreads, --memory-limit, and a --local-directory on a fast local disk to spill to.
# With --host, its TLS port is on that address alone.
set -eu
tls=${1:?usage: worker.sh CERTIFICATES tls://HOST:8786}
shift
export DASK_DISTRIBUTED__COMM__REQUIRE_ENCRYPTION=True
exec dask worker --protocol tls --no-dashboard --dashboard-address 127.0.0.1:0 \
    --tls-ca-file "$tls/ca.pem" --tls-cert "$tls/worker.pem" --tls-key "$tls/worker.key" "$@"
