"""Run on workers that Slurm starts: python slurm_cluster.py INTERFACE [N]

INTERFACE is the network that this machine shares with the compute nodes, such as ib0.
It needs dask-jobqueue, and a working folder that the nodes can see.
"""

import signal
import sys

from bridge import job

import mcdist


def main(interface, n=1e10):
    from dask_jobqueue import SLURMCluster

    # Importing dask-jobqueue makes Ctrl-C exit with status 0, as if all had gone well.
    signal.signal(signal.SIGINT, signal.default_int_handler)

    with SLURMCluster(
        cores=2,
        processes=2,  # as many as cores: threads would wait for each other
        memory="2GB",
        walltime="01:00:00",
        interface=interface,
        security=True,  # or anyone who can reach the scheduler can run code as you
        shared_temp_directory=".",  # where the workers find the certificate
        scheduler_options={"dashboard_address": "127.0.0.1:0"},
        worker_extra_args=["--dashboard-address", "127.0.0.1:0"],
    ) as cluster:
        cluster.scale(jobs=2)  # the run begins when the first of them leaves the queue
        result = mcdist.run(job, float(n), seed=1, client=cluster, store="runs/bridge-dask")
    print(result)
    return 0 if result.complete else 75


if __name__ == "__main__":
    sys.exit(main(*sys.argv[1:3]) if sys.argv[1:] else __doc__)
