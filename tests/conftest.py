import os
from pathlib import Path
from types import SimpleNamespace

import dask
import pytest

from daskrecon.cli.main import run

# Real files, worker processes and servers.
SLOW_FIXTURES = {"data", "shared_client", "cluster", "s3"}


def pytest_collection_modifyitems(items):
    for item in items:
        parameters = item.callspec.params if hasattr(item, "callspec") else {}
        fixtures = set(item.fixturenames) - parameters.keys()
        if SLOW_FIXTURES & fixtures or parameters.get("scheduler") == "client":
            item.add_marker(pytest.mark.slow)


@pytest.fixture(scope="session")
def data():
    """The folder of real files."""
    folder = os.environ.get("DASKRECON_TEST_DATA")
    if not folder:
        pytest.skip("DASKRECON_TEST_DATA does not name the folder of real files")
    return Path(folder).resolve()


@pytest.fixture(scope="session")
def shared_client():
    from distributed import Client, LocalCluster

    options = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "threads_per_worker": 1}
    with (
        LocalCluster(n_workers=2, **options) as cluster,
        Client(cluster, set_as_default=False) as client,
    ):
        yield client


@pytest.fixture
def client(shared_client):
    """Run the test on two worker processes."""
    with dask.config.set(scheduler=shared_client):
        yield shared_client


@pytest.fixture(params=["threads", "client"])
def scheduler(request):
    """Run the test on threads, and again on two worker processes."""
    return request.getfixturevalue("client") if request.param == "client" else None


@pytest.fixture
def cli(capsys):
    """Run a command in this process: `cli("info", path)` has `.status`, `.out` and `.err`."""

    def call(*arguments):
        capsys.readouterr()
        status = run([str(argument) for argument in arguments])
        out, err = capsys.readouterr()
        return SimpleNamespace(status=status, out=out, err=err)

    return call
