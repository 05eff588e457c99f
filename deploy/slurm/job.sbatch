#!/bin/bash
# usage: sbatch [options] job.sbatch reconstruct INPUT --power FILE --checkpoint DIR -o OUT
# Runs one daskrecon command, with a worker for each task. Submit it again to resume.
#SBATCH --job-name=daskrecon
#SBATCH --ntasks=8
#SBATCH --cpus-per-task=4
#SBATCH --mem-per-cpu=4G
#SBATCH --time=04:00:00
#SBATCH --requeue
#SBATCH --no-kill
#SBATCH --open-mode=append
set -euo pipefail

tls=${DASKRECON_CERTIFICATES:-$HOME/.daskrecon/tls}
if [[ ! -r $tls/ca.pem ]]; then
    echo "no certificates in $tls; run deploy/make-certificates.sh $tls" >&2
    exit 2
fi
threads=${SLURM_CPUS_PER_TASK:-1}
# A tenth is left for the scheduler and the command itself, which share the first node.
memory=$((${SLURM_MEM_PER_CPU:?give --mem-per-cpu, not --mem} * threads * 9 / 10))MiB
address=$PWD/scheduler-$SLURM_JOB_ID-${SLURM_RESTART_COUNT:-0}.json

export DASK_DISTRIBUTED__COMM__REQUIRE_ENCRYPTION=True
export DASK_DISTRIBUTED__SCHEDULER__WORK_STEALING=False
export DASK_LOGGING__DISTRIBUTED=warning

dask scheduler --scheduler-file "$address" --protocol tls --host "$SLURMD_NODENAME" --port 0 \
    --no-dashboard --dashboard-address 127.0.0.1:0 \
    --tls-ca-file "$tls/ca.pem" --tls-cert "$tls/scheduler.pem" --tls-key "$tls/scheduler.key" &
scheduler=$!

# Workers spill to $TMPDIR, which should be a disk of the node's own.
# shellcheck disable=SC2016  # Each node fills in its own name.
srun --cpus-per-task="$threads" --kill-on-bad-exit=0 --wait=0 --no-kill \
    sh -c 'exec dask worker --host "$SLURMD_NODENAME" "$@"' worker \
    --scheduler-file "$address" --protocol tls \
    --nthreads "$threads" --memory-limit "$memory" --no-dashboard --dashboard-address 127.0.0.1:0 \
    --tls-ca-file "$tls/ca.pem" --tls-cert "$tls/worker.pem" --tls-key "$tls/worker.key" &
workers=$!

finish() {
    # The scheduler closes its workers. SLURM ends any that are left with the job.
    kill "$scheduler" || true
    timeout 20 tail --pid="$workers" -f /dev/null || true
    rm -f "$address"
}
trap finish EXIT

daskrecon "$@" --scheduler-file "$address" --min-workers "$SLURM_NTASKS" --wait 600 \
    --tls-ca-file "$tls/ca.pem" --tls-cert "$tls/client.pem" --tls-key "$tls/client.key"
