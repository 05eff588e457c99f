#!/bin/bash
# Runs both SLURM recipes on a one-node SLURM of its own, inside namespaces that have only loopback.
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
AuthInfo=socket=$scratch/munge.socket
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
until [[ -S munge.socket ]]; do sleep 0.2; done
slurmctld -D &>slurmctld.log &
slurmd -D &>slurmd.log &
timeout 120 sh -c 'until sinfo -h -o %t | grep -qx idle; do sleep 1; done'
sinfo --version

sbatch --wait --ntasks 2 --cpus-per-task 1 --mem-per-cpu 1G --output batch.out \
    "$deploy/slurm/job.sbatch" \
    reconstruct counts.h5 --power pk.txt --chunks 2 1 --checkpoint first -o batch.zarr
cat batch.out
agrees_with_threads batch.zarr

timeout 600 python "$deploy/slurm/with_jobqueue.py" counts.h5 pk.txt second jobqueue.zarr \
    --jobs 2 --cores 1 --memory 1GiB --certificates tls
agrees_with_threads jobqueue.zarr
