"""The package as users get it: outside the checkout, in an environment of its own."""

import os
import signal
import subprocess
import sys
from pathlib import Path

import pandas as pd
import pytest

from tests.helpers import HEAT, ROOT, Workspace
from tests.processes import HELPER, assert_recovered, processes_of, wait_until

pytestmark = pytest.mark.system


@pytest.mark.parametrize("source", ["wheel", "git"])
def test_init_then_run(source, tmp_path, wheel_programs):
    def call(*command):
        done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, timeout=1500)
        assert done.returncode == 0, done.stdout + done.stderr
        return done.stdout

    programs = wheel_programs
    if source == "git":
        programs = tmp_path / "env/bin"
        call(sys.executable, "-m", "venv", "env")
        call(programs / "pip", "install", "--no-compile", f"git+{ROOT.as_uri()}")
    command = programs / "spde-sweep"
    bundled = Path(call(command, "snakefile").strip()).parent
    assert bundled.is_relative_to(programs.parent)
    for profile in ("workflow/profiles/slurm", "profiles/default"):
        assert (bundled / profile / "config.yaml").exists()
    call(command, "init")
    call(command, "run")
    assert "holds throughout: 8 cases" in call(command, "show", "results/quick")
    table = pd.read_csv(tmp_path / "results/quick/ratios.csv")
    assert (abs(table["ratio"] - table["ratio_exact"]) < 4 * table["ratio_se"]).all()


@pytest.mark.parametrize("config", ['{"study": "study.yaml"}', "config"])
def test_import_as_a_module(config, tmp_path):
    study = {"name": "inner", "paths": 0, "equation": HEAT, "sweep": {"J": 2, "n": 4}}
    space = Workspace(tmp_path, study)
    snakefile = space.call("spde-sweep", "snakefile").strip()
    (tmp_path / "Snakefile").write_text(
        f"""
configfile: "study.yaml"

module spde:
    snakefile: {snakefile!r}
    config: {config}

use rule * from spde as spde_*

rule reshard:
    input: "results/inner/ratios.csv", rules.spde_all.input
    output: "copy.csv"
    shell: "cp {{input[0]}} {{output}}"
"""
    )
    space.call("snakemake", "--cores", "2")
    assert pd.read_csv(tmp_path / "copy.csv")["verdict"].tolist() == ["holds"]
    assert "Nothing to be done" in space.call("snakemake", "--cores", "2")
    for rule, set_aside in (("reshard", 0), ("spde_shard", 1)):
        space.call("snakemake", "--cores", "2", "-R", rule)
        assert len(list(space.results.glob("cases/*.earlier-*"))) == set_aside


def test_a_module_alone_is_the_target_and_its_workers_end_with_snakemake(installed):
    snakefile = installed.call("spde-sweep", "snakefile").strip()
    module = f"module spde:\n    snakefile: {snakefile!r}\n    config: {{'study': 'study.yaml'}}\n"
    (installed.path / "Snakefile").write_text(f"{module}\nuse rule * from spde as spde_*\n")
    installed.pause()
    snakemake = installed.start("snakemake", "--cores", "2")
    wait_until(installed.saved_batches)
    snakemake.kill()
    snakemake.wait()
    wait_until(lambda: not processes_of(installed), seconds=20)
    assert not (installed.results / "ratios.csv").exists()


def has_two_batches_of_a_case(space):
    """A resumed run computes the first batch again, and so can only save on a later one."""
    saved = space.saved_batches()
    return any((case, 1) in saved for case, batch in saved if batch == 0)


def test_a_users_scheme_resumes_after_a_kill(installed_own_code, undisturbed_own_code):
    space = installed_own_code
    assert "site-packages" in space.call("spde-sweep", "snakefile")
    space.pause()
    run = space.start("spde-sweep", "run", "study.py", "--cores", "2")
    wait_until(lambda: has_two_batches_of_a_case(space))
    os.killpg(run.pid, signal.SIGKILL)
    run.wait()
    wait_until(lambda: not processes_of(space), seconds=20)
    assert len(space.saved_batches()) < len(undisturbed_own_code.saved_batches())

    space.resume()
    assert "Reused" in space.run("--cores", "2")
    assert_recovered(space, undisturbed_own_code)
    assert (space.results / "code" / "helper.py").read_text() == HELPER


def test_a_module_takes_a_python_study(own_code, undisturbed_own_code):
    snakefile = own_code.call("spde-sweep", "snakefile").strip()
    (own_code.path / "Snakefile").write_text(
        f"module spde:\n    snakefile: {snakefile!r}\n    config: {{'study': 'study.py'}}\n\n"
        "use rule * from spde as spde_*\n\n"
        "rule copy:\n    input: 'results/long/statistics.csv'\n    output: 'copy.csv'\n"
        "    shell: 'cp {input} {output}'\n"
    )
    own_code.call("snakemake", "--cores", "2")
    assert_recovered(own_code, undisturbed_own_code)
    assert (own_code.path / "copy.csv").read_bytes() in undisturbed_own_code.numbers
