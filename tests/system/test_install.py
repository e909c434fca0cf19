"""The package as users get it: outside the checkout, in an environment of its own."""

import subprocess
import sys

import pandas as pd
import pytest

from tests.studies import HEAT, ROOT, Workspace

pytestmark = pytest.mark.system


@pytest.mark.parametrize("source", ["wheel", "git"])
def test_init_then_run(source, tmp_path):
    def call(*command):
        done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, timeout=1500)
        assert done.returncode == 0, done.stdout + done.stderr
        return done.stdout

    call(sys.executable, "-m", "venv", "env")
    pip, command = tmp_path / "env/bin/pip", tmp_path / "env/bin/spde-sweep"
    if source == "wheel":
        call(pip, "wheel", "--no-deps", ROOT)
        call(pip, "install", "--constraint", ROOT / "constraints.txt", *tmp_path.glob("*.whl"))
    else:
        call(pip, "install", f"git+{ROOT.as_uri()}")
    assert call(command, "snakefile").startswith(str(tmp_path / "env"))
    assert list(tmp_path.glob("env/**/bundled/workflow/profiles/slurm/config.yaml"))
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

rule mine:
    input: "results/inner/ratios.csv", rules.spde_all.input
    output: "copy.csv"
    shell: "cp {{input[0]}} {{output}}"
"""
    )
    space.call("snakemake", "--cores", "2", "mine")
    assert pd.read_csv(tmp_path / "copy.csv")["verdict"].tolist() == ["holds"]
    assert "Nothing to be done" in space.call("snakemake", "--cores", "2", "mine")
