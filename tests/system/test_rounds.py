"""Studies whose results decide what is left to do, in real processes."""

import pytest

from tests.helpers import Workspace
from tests.processes import ADAPTIVE_STUDY, assert_recovered, processes_of, wait_until

pytestmark = pytest.mark.system


def test_a_kill_between_rounds_changes_nothing(tmp_path, undisturbed_rounds):
    space = Workspace(tmp_path, ADAPTIVE_STUDY)
    space.plant("""
        import os, sys, time
        from pathlib import Path
        if "snakemake" in " ".join(sys.orig_argv) or "steps" in " ".join(sys.orig_argv):
            from spde_core.running import shard
            real = shard.next_tasks
            def stalling(*arguments):
                if not Path("between").exists():
                    Path("between").touch()
                    time.sleep(100)
                return real(*arguments)
            shard.next_tasks = stalling
    """)
    snakemake = space.start(*space.snakemake("--cores", "1"))
    wait_until((space.path / "between").exists)
    for process in processes_of(space):
        process.kill()
    snakemake.wait()
    assert 0 < len(space.saved_batches()) < len(undisturbed_rounds.saved_batches())
    space.run("--cores", "1")
    assert_recovered(space, undisturbed_rounds)
    assert "Nothing to be done" in space.call(*space.snakemake("--cores", "1"))

    before = space.saved_batches()
    space.change(precision=0.025, expectation=ADAPTIVE_STUDY["expectation"] | {"tolerance": 0.012})
    assert "precision of 2.5 % is reached" in space.run()
    assert set(before) < set(space.saved_batches())
    assert set(space.saved_batches().values()) == {1}
    assert {"levels.png", "multilevel_cost.pdf"} < {p.name for p in space.results.glob("figures/*")}


def test_a_failed_level_is_named_and_the_rest_is_kept(tmp_path):
    equation = {"covariance": "l**-2", "drift": "-u**3", "noise": 40, "diffusivity": 0.01}
    section = {"tolerance": 0.1, "n": "8*4**level"}
    space = Workspace(tmp_path, {"name": "wild", "equation": equation, "expectation": section})
    output = space.run(expect=1)
    assert "level = 0: a path overflowed" in output
    assert "Traceback" not in output


def test_the_terminal_hears_at_once_what_is_out_of_reach(space):
    space.change(**ADAPTIVE_STUDY | {"expectation": {"tolerance": 1e-12}})
    run = space.start("spde-sweep", "run", "study.yaml")
    wait_until(lambda: "`tolerance` = 1e-12 is out of reach" in space.output)
    assert run.poll() is None


def test_the_terminal_hears_that_numpy_replaces_the_kernels(space):
    space.change(paths=8)
    space.plant("import numba.np.random._constants as tables; del tables.wi_double")
    assert space.run().count("NumPy takes their place") == 1
