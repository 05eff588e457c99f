#!/bin/bash
# Runs both SLURM recipes on a one-node SLURM of its own, inside namespaces that have only loopback.
# Each has a job requeued in mid-solve: the whole batch job, and then one of dask-jobqueue's workers.
# Needs root, dask-jobqueue, and Debian's slurmctld, slurmd, slurm-client and munge.
set -euo pipefail
if [[ ${1:-} != --inside ]]; then
    # Whatever is still running ends with the process namespace.
    exec unshare --net --uts --pid --fork --kill-child --mount-proc "$0" --inside
fi
ip link set lo up
# SLURM resolves names only on a host that has an address besides 127.0.0.1.
ip address add 10.77.0.1/32 dev lo
hostname localhost
# shellcheck source=deploy/checks/common.sh
source "$(dirname "$0")/common.sh"
trap '(($? == 0)) || tail -n 20 ./*.log ./*.out; rm -rf "$scratch"' EXIT

export SLURM_CONF=$scratch/slurm.conf DASKRECON_CERTIFICATES=$scratch/tls TMPDIR=$scratch
mkdir state spool
cat >"$SLURM_CONF" <<CONF
ClusterName=check
SlurmctldHost=localhost
SlurmUser=root
AuthInfo=socket=$scratch/munge.socket,cred_expire=20
StateSaveLocation=$scratch/state
SlurmdSpoolDir=$scratch/spool
SlurmctldPidFile=$scratch/slurmctld.pid
SlurmdPidFile=$scratch/slurmd.pid
ProctrackType=proctrack/linuxproc
TaskPlugin=task/none
SelectType=select/cons_tres
SelectTypeParameters=CR_CPU_Memory
SlurmdParameters=config_overrides
NodeName=localhost CPUs=2 RealMemory=4096
PartitionName=all Nodes=localhost Default=YES State=UP
CONF
mungekey --create --keyfile munge.key
munged --foreground --force --key-file "$scratch/munge.key" --socket "$scratch/munge.socket" \
    --pid-file "$scratch/munge.pid" --seed-file "$scratch/munge.seed" &>munge.log &
await 60 test -S munge.socket
slurmctld -D &>slurmctld.log &
slurmd -D &>slurmd.log &
await 120 sh -c 'sinfo -h -o %t | grep -qx idle'
sinfo --version

make_problem 128 --tol 1e-6 --dtype float64
job=$(sbatch --parsable --ntasks 2 --cpus-per-task 1 --mem-per-cpu 1G --output batch.out \
    "$deploy/slurm/job.sbatch" reconstruct counts.h5 --power pk.txt --tol 1e-6 --dtype float64 \
    --chunks 2 1 --checkpoint first -o batch.zarr)
await 600 has_state first
scontrol requeue "$job"
await 900 sh -c "scontrol show job $job | grep -Eq 'JobState=(COMPLETED|FAILED)'"
cat batch.out
scontrol show job "$job" | grep -Eo 'JobState=COMPLETED|Restarts=1' | paste -sd ' ' |
    grep -x 'JobState=COMPLETED Restarts=1'
was_in_mid_solve first "$(sed -En 's/^resuming from .*step-0*([0-9]+).*/\1/p' batch.out)"
agrees_with_threads batch.zarr

timeout 900 python "$deploy/slurm/with_jobqueue.py" counts.h5 pk.txt second jobqueue.zarr \
    --jobs 2 --cores 1 --memory 1GiB --certificates tls &
solve=$!
await 600 has_state second
worker=$(squeue --noheader --states running --format %i | head -n 1)
scontrol requeue "$worker"
await 120 sh -c "! squeue --noheader --states running,completing --format %i | grep -qx $worker"
lost_at=$(latest_state second)
wait "$solve"
was_in_mid_solve second "$lost_at"
agrees_with_threads jobqueue.zarr
