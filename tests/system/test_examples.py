"""The shipped studies at their full size."""

import pytest

from spde_core.analysis.judgement import CHECKS
from spde_core.cli import bundled
from tests.studies import ROOT, Workspace, example

pytestmark = pytest.mark.system


@pytest.mark.parametrize("name", ["additive", "allen-cahn", "sharpness", "sphere", "square"])
def test_every_check_holds(name, tmp_path):
    space = Workspace(tmp_path, example(name))
    space.run()
    assert set(space.table().filter(CHECKS).values.ravel()) - {"not applicable"} == {"holds"}
    assert (space.results / "figures" / "sample_path.png").exists() == (name != "sharpness")


def test_default_study(tmp_path):
    space = Workspace(tmp_path, example(bundled.DEFAULT_STUDY.stem))
    space.call("snakemake", "--snakefile", ROOT / "Snakefile", "--cores", "2")
    table = space.table()
    assert table["case"].nunique() >= 48
    assert set(table["bound"]) == {2, 8}
    assert (table[["verdict", "sharp_verdict", "budget_verdict"]] == "holds").all().all()
    assert (table["ratio_low"] < table["max_weight"]).all()
    assert table["quadrature_error"].max() < 1e-4
    # A noise amplitude that is 0.2 % off moves the misfit by 0.4 %, far past the alarm at 3.6 se.
    pooled = space.table("pooled_budget")
    assert set(pooled["budget_verdict"]) == {"holds"}
    assert pooled["misfit_se"].min() < 0.004 / 6
    # The cases are independent, so at one ι their z values are a standard normal sample.
    z = table.loc[table["iota"] == 0, "budget_z"]
    assert abs(z.mean()) < 3.5 / len(z) ** 0.5
    assert z.std() == pytest.approx(1, abs=3.5 / (2 * len(z)) ** 0.5)
