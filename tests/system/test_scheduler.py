"""A Dask scheduler that the user started."""

import socket
from contextlib import contextmanager

import pytest
from distributed import LocalCluster, Security

from tests.processes import assert_recovered

pytestmark = pytest.mark.system


@contextmanager
def cluster(**options):
    addresses = {"dashboard_address": "127.0.0.1:0", "worker_dashboard_address": "127.0.0.1:0"}
    with LocalCluster(
        n_workers=2, threads_per_worker=1, host="127.0.0.1", **addresses, **options
    ) as running:
        yield running


def test_same_numbers_over_tls(space, undisturbed):
    security = Security.temporary()
    (space.path / "cert.pem").write_text(security.tls_ca_file)
    (space.path / "key.pem").write_text(security.tls_client_key)
    tls = {"ca": "cert.pem", "certificate": "cert.pem", "key": "key.pem"}
    with cluster(protocol="tls://", security=security) as running:
        space.change(execution={"scheduler": running.scheduler_address, "tls": tls})
        space.run()
    assert_recovered(space, undisturbed)
    space.change(execution={})
    assert "Nothing to be done" in space.run(), "where it ran is no part of a result"


def test_workers_with_other_code_are_refused(space):
    with cluster(env={"SPDE_KERNELS": "numpy"}) as running:
        space.change(execution={"scheduler": running.scheduler_address})
        assert "other numerical code" in space.run(expect=1).splitlines()[-1]
    assert not space.saved_batches()


def test_absent_scheduler(space):
    with socket.socket() as reserved:
        reserved.bind(("127.0.0.1", 0))
        space.change(execution={"scheduler": f"tcp://127.0.0.1:{reserved.getsockname()[1]}"})
        assert "execution.scheduler: no connection" in space.run(expect=1).splitlines()[-1]
    assert "Traceback" not in space.output
