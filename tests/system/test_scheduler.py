"""A Dask scheduler that the user started."""

import importlib.util
import shutil
import socket
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager

import numpy as np
import pytest
from distributed import Client, LocalCluster, Security

from spde_core import run_study
from spde_core.running.clusters.pools import DaskPool
from spde_core.running.planning.tasks import Task
from spde_core.studies.expansion import Expansion
from spde_core.studies.study import validate_study
from tests.helpers import ROOT, Workspace, example
from tests.processes import SHORT_STUDY, assert_recovered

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


def test_a_mesh_goes_to_the_workers_with_the_work(tmp_path):
    study = example("plate") | {"paths": 104}
    study["statistics"] |= {"n": 8, "times": 2}
    local, remote = (Workspace(tmp_path / name, study) for name in ("local", "remote"))
    for space in (local, remote):
        shutil.copy(ROOT / "config" / "plate.msh", space.path)
    local.run()
    with cluster() as running:  # whose folder has no such file
        remote.change(execution={"scheduler": running.scheduler_address})
        remote.run()
    assert remote.numbers == local.numbers
    assert len(local.numbers) > (local.results / "statistics.csv").stat().st_size


def test_a_users_code_goes_to_the_workers_anew_with_each_run(own_code, undisturbed_own_code):
    space = own_code
    with cluster() as running, Client(running) as client:
        assert not any(client.run(importlib.util.find_spec, "helper").values())
        space.change(execution={"scheduler": running.scheduler_address})
        space.run()
        assert_recovered(space, undisturbed_own_code)
        tasks = running.scheduler.n_tasks

        space.edit_helper("STRENGTH = 1.0", "STRENGTH = 0.5")
        space.run()
        assert running.scheduler.n_tasks == 2 * tasks > 0
    edited = space.numbers
    assert edited != undisturbed_own_code.numbers
    shutil.rmtree(space.results)
    space.change(execution={})
    run_study(space.path / "study.py", directory=space.results.parent, progress=False)
    assert space.numbers == edited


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


def test_workers_are_replaced_while_a_lost_result_is_awaited():
    work = Expansion(validate_study(SHORT_STUDY))
    name, to_replace = next(iter(work.cases)), []

    def upkeep():
        if to_replace:
            running.scale(to_replace.pop())

    with ThreadPoolExecutor() as thread, cluster() as running, Client(running) as client:
        finished = DaskPool(client, upkeep).run(iter([Task(name, False, 0, 1, 1.0)]), work)
        _, fetch = next(finished)
        for nanny in running.workers.values():
            running.sync(nanny.close)
        to_replace.append(3)
        rows = thread.submit(fetch).result(timeout=60).rows
    np.testing.assert_array_equal(rows, work.cases[name].batch(0))
