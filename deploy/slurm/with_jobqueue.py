"""Reconstruct a mesh file on workers that dask-jobqueue submits to SLURM, a job each.

The scheduler runs in this process. Workers that reach their wall time are replaced, and their
chunks made again from the checkpoint, so they need no --lifetime.
"""

import argparse
import socket
from pathlib import Path

import dask
from dask_jobqueue import SLURMCluster
from distributed import Client, Security

import daskrecon as dr


def security(directory: Path) -> Security:
    """TLS from the files of make-certificates.sh, which the compute nodes must see too."""
    files = {"tls_ca_file": directory / "ca.pem"}
    for role in ("scheduler", "worker", "client"):
        files[f"tls_{role}_cert"] = directory / f"{role}.pem"
        files[f"tls_{role}_key"] = directory / f"{role}.key"
    return Security(require_encryption=True, **{k: str(v.absolute()) for k, v in files.items()})


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    for name in ("counts", "power", "checkpoint", "output"):
        parser.add_argument(name, help="a path or a URL")
    parser.add_argument("--jobs", type=int, default=8)
    parser.add_argument("--cores", type=int, default=4)
    parser.add_argument("--memory", default="16GiB")
    parser.add_argument("--walltime", default="04:00:00")
    parser.add_argument("--queue")
    parser.add_argument("--certificates", type=Path, default=Path.home() / ".daskrecon/tls")
    options = parser.parse_args()
    if Path(options.output).exists():
        parser.error(f"{options.output} exists")
    power = dr.read_power(options.power)

    dask.config.set({"distributed.scheduler.work-stealing": False})
    cluster = SLURMCluster(
        cores=options.cores,
        processes=1,
        memory=options.memory,
        walltime=options.walltime,
        queue=options.queue,
        security=security(options.certificates),
        scheduler_options={"host": socket.gethostname(), "dashboard_address": "127.0.0.1:0"},
        worker_extra_args=[
            "--host=$SLURMD_NODENAME",
            "--no-dashboard",
            "--dashboard-address=127.0.0.1:0",
        ],
    )
    with cluster, Client(cluster) as client:
        cluster.adapt(minimum=options.jobs, maximum=options.jobs)
        # Chunks are planned for the workers that are there at the start.
        client.wait_for_workers(options.jobs)
        result = dr.reconstruct(options.counts, power=power, checkpoint=options.checkpoint)
        result.save(options.output)
    print(f"{options.output}: converged in {result.convolutions} convolutions")


if __name__ == "__main__":
    main()
