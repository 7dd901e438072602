"""A dask cluster for tests and benchmarks. Dask's defaults would listen beyond this machine."""

from contextlib import contextmanager

from distributed import Client, LocalCluster


@contextmanager
def loopback_client():
    """A client of two worker processes on the loopback address."""
    with (
        LocalCluster(
            n_workers=2,
            threads_per_worker=1,
            processes=True,
            host="127.0.0.1",
            protocol="tcp://",
            dashboard_address="127.0.0.1:0",
            worker_dashboard_address="127.0.0.1:0",
        ) as cluster,
        Client(cluster) as client,
    ):
        yield client
