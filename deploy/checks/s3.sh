#!/bin/bash
# Solves for a mean with draws, from a bucket to a bucket of SeaweedFS, on workers that share no
# folder. The server is killed in a checkpoint and twice in the last write, and the run resumes.
# All of it runs in namespaces that have only loopback. Needs root, iproute2 and daskrecon[s3].
# Unless `weed` is on the PATH, micromamba installs it from conda-forge.
set -euo pipefail
if [[ ${1:-} != --inside ]]; then
    if ! command -v weed >/dev/null; then
        prefix=${XDG_CACHE_HOME:-$HOME/.cache}/daskrecon/seaweedfs
        [[ -x $prefix/bin/weed ]] || micromamba create -q -y -p "$prefix" -c conda-forge seaweedfs
        PATH=$PATH:$prefix/bin
    fi
    # Whatever is still running ends with the process namespace.
    exec unshare --net --pid --fork --kill-child --mount-proc "$0" --inside
fi
ip link set lo up
# shellcheck source=deploy/checks/common.sh
source "$(dirname "$0")/common.sh"
trap '(($? == 0)) || tail -n 20 ./*.log; rm -rf "$scratch"' EXIT

unset AWS_PROFILE AWS_SESSION_TOKEN AWS_ENDPOINT_URL_S3
export AWS_ENDPOINT_URL=http://127.0.0.1:8333 AWS_DEFAULT_REGION=us-east-1
export AWS_ACCESS_KEY_ID=dummy AWS_SECRET_ACCESS_KEY=dummy AWS_EC2_METADATA_DISABLED=true
export TMPDIR=$scratch
cat >users.json <<'JSON'
{"identities": [{"name": "check", "actions": ["Admin", "Read", "Write", "List"],
                 "credentials": [{"accessKey": "dummy", "secretKey": "dummy"}]}]}
JSON
mkdir objects

start_server() {
    weed server -dir objects -ip 127.0.0.1 -ip.bind 127.0.0.1 -master.telemetry=false \
        -master.volumeSizeLimitMB 64 -volume.max 32 -s3 -s3.config users.json \
        -filer.localSocket "$scratch/filer.socket" -s3.localSocket "$scratch/s3.socket" \
        &>>weed.log &
    server=$!
    disown
    await 180 bash -c ": </dev/tcp/127.0.0.1/8333"
    await 180 python -c '
import s3fs
system = s3fs.S3FileSystem()
system.exists("work") or system.mkdir("work")
system.pipe_file("work/ready", bytes(2**12))'
}

start_server
weed version 2>&1 | grep version
model=(--estimate mean --draws 2 --seed 1 --tol 1e-5)
make_problem 32 "${model[@]}"
daskrecon grid counts.h5 -o s3://work/counts.zarr
# The result replaces this, which must last until its replacement is whole.
daskrecon grid counts.h5 -o s3://work/field.zarr

dask scheduler --host 127.0.0.1 --no-dashboard --dashboard-address 127.0.0.1:0 &>scheduler.log &
for worker in 1 2; do
    # Each has an empty folder of its own in place of this one.
    # shellcheck disable=SC2016
    unshare --mount sh -c 'mount -t tmpfs tmpfs "$TMPDIR" && cd "$TMPDIR" && exec "$@"' worker \
        dask worker tcp://127.0.0.1:8786 --host 127.0.0.1 --nthreads 1 --memory-limit 1GiB \
        --no-dashboard --dashboard-address 127.0.0.1:0 &>"worker$worker.log" &
done
command=(reconstruct s3://work/counts.zarr --power pk.txt "${model[@]}" --chunks 2 1
    --checkpoint s3://work/run -o s3://work/field.zarr --overwrite
    --scheduler tcp://127.0.0.1:8786 --min-workers 2 --wait 180)

# usage: outage PATTERN, which matches the write or the removal after which the server dies
outage() {
    echo "== the server dies after: $1"
    local status=0 began=$SECONDS
    python "$deploy/checks/outage.py" "$server" "$1" "${command[@]}" &>run.log || status=$?
    cat run.log
    echo "status $status after $((SECONDS - began)) s"
    ((status == 2))
    if grep -q Traceback run.log; then return 1; fi
    start_server
}

outage 'write .*/step-000002.*/x/zarr.json'
outage 'write .*/.partial-.*field.zarr/delta/zarr.json'
grep -q 'resuming from' run.log
daskrecon grid s3://work/field.zarr -o old.h5
outage 'remove .*/field.zarr$'
agrees_with_threads "$(sed -n 's/.*The whole output is at //p' run.log)"

echo "== no outage"
daskrecon "${command[@]}"
agrees_with_threads s3://work/field.zarr
python -c '
import s3fs
left = [name for name in s3fs.S3FileSystem().find("work") if ".partial-" in name]
print(f"partial objects left in the bucket: {len(left)}")
raise SystemExit(bool(left))'
