"""Watching the processes of a run."""

import os
import time
from contextlib import suppress

import psutil

from tests.helpers import HEAT, NONLINEAR, Workspace

# Long enough to be dealt to several Slurm jobs, and to fill a small disk.
LONG_STUDY = {
    "name": "long",
    "seed": 3,
    "paths": 40_000,
    "equation": HEAT | {"noise": NONLINEAR},
    "sweep": {"J": [8, 64], "n": 128, "schedule": ["uniform", "dyadic"]},
}
SHORT_STUDY = LONG_STUDY | {
    "paths": 3000,
    "sweep": {"J": [4, 8], "n": 8, "schedule": ["uniform", "dyadic"]},
}
ADAPTIVE_STUDY = {
    "name": "rounds",
    "seed": 3,
    "precision": 0.04,
    "equation": HEAT | {"noise": "cos(u)"},
    "sweep": {"J": 8, "n": [8, 32]},
    "expectation": {"tolerance": 0.02},
    "statistics": {"J": 4, "n": 8, "times": 2, "samples": 2},
}


# A scheme and a noise of a user's, in a study file and in a module beside it.
OWN_STUDY = """
from helper import damped, noise

from spde_core import Integrator


class Mine(Integrator):
    def step(self, step):
        return damped(step, step.project(step.u + step.g * step.dW))


study = {keys!r}
study["equation"]["noise"] = noise
study["statistics"]["integrator"] = Mine()
"""
HELPER = """
import numpy as np

STRENGTH = 1.0


def noise(t, x, u):
    return STRENGTH * np.cos(u)


def damped(step, coefficients):
    return coefficients / (1 + step.dt * step.eigenvalues)
"""


class PausingWorkspace(Workspace):
    """A short study that is planned like a long one, and that can be held in mid-run.

    Each batch is a task for a Dask worker. During a pause, one batch of each case waits.
    """

    def __init__(self, path, *programs):
        super().__init__(path, SHORT_STUDY, *programs)
        self.plant("""
            import os, sys, time
            command = " ".join(sys.orig_argv)
            if any(word in command for word in ("spawn_main", "snakemake", "cli.steps")):
                from spde_core.running import case
                from spde_core.running.planning import tasks
                tasks._TASK_SECONDS = tasks._SHORT_SECONDS = 1e-9
                compute = case.Case.batch_with_sums

                def pausing(self, number):
                    while number == 2 and os.path.exists("pause"):
                        time.sleep(0.05)
                    return compute(self, number)

                case.Case.batch_with_sums = pausing
        """)

    def pause(self):
        (self.path / "pause").touch()

    def resume(self):
        (self.path / "pause").unlink()


class OwnCodeWorkspace(PausingWorkspace):
    """A folder whose study is a study.py with a helper.py beside it. Its run can be held too."""

    def __init__(self, path, *programs):
        super().__init__(path, *programs)
        # The planted code must not make the helper importable.
        (planted := self.path / "planted").mkdir()
        (self.path / "sitecustomize.py").rename(planted / "sitecustomize.py")
        others = self.environment["PYTHONPATH"].split(os.pathsep)[1:]
        self.environment["PYTHONPATH"] = os.pathsep.join([str(planted), *others])
        self.change(sweep={"J": 4, "n": 8}, statistics={"J": [4, 8], "n": 8, "times": 2})
        (self.path / "helper.py").write_text(HELPER)

    def change(self, **keys):
        self.study = self.study | keys
        (self.path / "study.py").write_text(OWN_STUDY.format(keys=self.study))

    def edit_helper(self, old, new):
        assert old in HELPER
        (self.path / "helper.py").write_text(HELPER.replace(old, new))

    def run(self, *flags, expect=0):
        return self.call("spde-sweep", "run", "study.py", *flags, expect=expect)


def wait_until(condition, seconds=120):
    deadline = time.monotonic() + seconds
    while not (found := condition()):
        assert time.monotonic() < deadline, "timed out"
        time.sleep(0.1)
    return found


def processes_of(space, word=""):
    """Those that work in the folder, whoever their parent now is."""
    found = []
    for process in psutil.process_iter():
        with suppress(psutil.Error):
            if process.cwd() == str(space.path) and any(word in part for part in process.cmdline()):
                found.append(process)
    return found


def end_processes(space):
    for process in processes_of(space):
        with suppress(psutil.Error):
            process.kill()


def assert_recovered(space, undisturbed):
    assert space.numbers == undisturbed.numbers
    assert set(space.saved_batches().values()) == {1}, "a finished batch was computed twice"
    wait_until(lambda: not processes_of(space), seconds=20)


def summaries(folder):
    """The bytes of all that a run has made from its cases, by the files' names."""
    paths = (path.relative_to(folder) for path in folder.rglob("[!.]*") if path.is_file())
    others = ("cases", "logs", ".work")
    return {
        str(path): (folder / path).read_bytes() for path in paths if path.parts[0] not in others
    }
