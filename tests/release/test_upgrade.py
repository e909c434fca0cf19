"""Results of an earlier release, or of other code, under today's. With real processes."""

import os
import shutil
import textwrap
from pathlib import Path

import numpy as np
import pytest
import xarray as xr
import yaml

from spde_core import __version__, open_results, run_study
from spde_core.cli.main import main
from spde_core.running import fingerprint
from spde_core.running.storage.adoption import Catalogue, adopt
from spde_core.running.storage.case_files import CaseFiles
from spde_core.running.storage.folder import Folder
from spde_core.studies.expansion import Expansion
from spde_core.studies.study import validate_study
from tests.helpers import ROOT, Workspace, results


def study_of(name):
    return yaml.safe_load((Path(__file__).parent / f"{name}.yaml").read_text())


def stores(folder):
    return {path.name: xr.open_zarr(path).load() for path in folder.glob("cases/*.zarr")}


def adoptions(folder, study):
    """What comes of each case's candidates."""
    found, folder = [], Folder(folder)
    for case in Expansion(validate_study(study)).cases.values():
        if candidates := [item.store for item in Catalogue(folder).candidates(case)]:
            rows = case.batch(0) if case.paths else np.empty((0, case.columns))
            notice = adopt(folder, case, candidates, case.case_values(), rows)
            found.append(notice and notice["adopted"])
            assert CaseFiles(folder, case).is_published() == bool(found[-1])
    return found


@pytest.mark.parametrize(("file", "name", "cases"), [("study", "kept", 3), ("exact", "exact", 4)])
def test_every_store_is_adopted_with_its_bits(file, name, cases, released, capsys):
    assert main(["show", str(released / name)]) == 0
    assert "holds throughout" in capsys.readouterr().out
    before = stores(released / name)
    assert adoptions(released / name, study_of(file)) == [True] * cases
    after = stores(released / name)
    assert len(after) == cases
    for new in after.values():
        assert any(new.drop_vars("value", errors="ignore").equals(old) for old in before.values())
        assert new.attrs["versions"]["spde-sweep"] == __version__ != "0.1.0"
        assert new.attrs["adopted_from"][0]["versions"]["spde-sweep"] == "0.1.0"


@pytest.mark.parametrize(
    "change",
    [
        {"seed": 4},
        {"equation": study_of("study")["equation"] | {"noise": "1 + a*sin(u) + (u > 50)"}},
    ],
)
def test_another_study_has_no_candidates(change, released):
    assert adoptions(released / "kept", study_of("study") | change) == []


def test_a_later_upgrade_keeps_the_names_and_the_history(released, monkeypatch):
    adoptions(released / "kept", study_of("study"))
    names = set(stores(released / "kept"))
    monkeypatch.setattr(fingerprint, "_NUMERICAL_DIGEST", "a comment has changed")
    assert adoptions(released / "kept", study_of("study")) == [True] * 3
    after = stores(released / "kept")
    assert set(after) == names
    assert {len(store.attrs["adopted_from"]) for store in after.values()} == {2}


@pytest.mark.system
def test_an_upgrade_with_more_paths_computes_only_those(released):
    space = Workspace(released.parent, study_of("study") | {"paths": 2000})
    assert "3 of them have a store from other code" in space.run("-n")
    assert "Reused 3 of the stores of spde-sweep 0.1.0" in space.run()
    assert 0 not in {batch for _, batch in space.saved_batches()}
    fresh = results(space.study)
    np.testing.assert_allclose(space.table()["ratio"], fresh.tables["ratios"]["ratio"], rtol=1e-12)
    np.testing.assert_allclose(
        space.table("convergence")["final"], fresh.tables["convergence"]["final"], rtol=1e-12
    )
    assert "Found 0 superseded" in space.call("spde-sweep", "clean", space.results)
    assert "Nothing to be done" in space.run()


@pytest.mark.system
@pytest.mark.parametrize("adopted_first", [False, True])
def test_changed_numerics_are_not_adopted(adopted_first, released, tmp_path):
    """The change is in the source, and so small that no check of a run can see it."""
    space = Workspace(released.parent, study_of("study"))
    if adopted_first:
        space.run()
    before = stores(space.results)
    for name in ("spde_core", "workflow", "config"):
        shutil.copytree(ROOT / name, tmp_path / "changed" / name)
    shutil.copy(ROOT / "Snakefile", tmp_path / "changed")
    with (tmp_path / "changed/spde_core/equation/noise/base.py").open("a") as source:
        source.write(
            textwrap.dedent("""
                _variances = Noise.variances
                Noise.variances = lambda self, count: (1 + 1e-6) * _variances(self, count)
            """)
        )
    space.environment["PYTHONPATH"] = os.fspath(tmp_path / "changed")
    output = space.run()
    assert "Reused" not in output
    assert output.count("Computed again") == 3
    after = stores(space.results)
    assert len(after) == 6
    for old in before.values():
        assert sum(old.identical(store) for store in after.values()) == 1
    assert "Found 3 superseded" in space.call("spde-sweep", "clean", space.results)


@pytest.mark.system
def test_the_stores_of_the_second_release_are_adopted(released):
    """But for the levels whose functional has a comparison, which now record its outcomes."""
    before, found = stores(released / "wider"), run_study(study_of("wider"), directory=released)
    after = stores(released / "wider")
    for name, old in before.items():
        is_adopted = "adopted_from" in after[name].attrs
        assert is_adopted != name.startswith("level")
        assert after[name][list(old)].equals(old) or not is_adopted
        assert is_adopted or any(store.identical(old) for store in after.values())
    assert found.passed


def test_even_periodic_grids_are_computed_again_and_the_old_stores_kept(released):
    before = stores(released / "periodic")
    old = open_results(released / "periodic").tables["ratios"]
    new = run_study(study_of("periodic"), directory=released).tables["ratios"]
    # RHS is the sum of the variances of the grid's modes.
    assert [*old["rhs"], *new["rhs"]] == pytest.approx([4, 5, 3.5, 5])
    after = stores(released / "periodic")
    assert len(after) == len(before) + 2
    for name, store in before.items():
        is_even = store.attrs["parameters"]["J"] == 4
        assert ("adopted_from" in after[name].attrs) != is_even
        assert any(store.identical(kept) for kept in after.values()) == is_even


def test_the_third_release_opens_with_its_fields_and_is_reused(released, monkeypatch):
    monkeypatch.setattr(fingerprint, "_NUMERICAL_DIGEST", "a later release")
    old = open_results(released / "in-time")
    fields, before = [old.profiles().load(), old.samples().load()], stores(old.folder)
    new = run_study(study_of("in-time"), directory=released)
    assert all(map(xr.Dataset.equals, fields, [new.profiles(), new.samples()]))
    for name, store in stores(new.folder).items():
        assert store.equals(before[name])
        assert store.attrs["adopted_from"][0]["versions"]["spde-sweep"] == "0.3.0"


@pytest.mark.parametrize(
    "change", [{"observables": ["norm**2", "at(u, 0.5) > 1e-12"]}, {"samples": 3}]
)
def test_a_store_that_agrees_on_the_first_batch_alone_is_left(change, released, monkeypatch):
    monkeypatch.setattr(fingerprint, "_NUMERICAL_DIGEST", "a later release")
    study = {
        key: own for key, own in study_of("in-time").items() if key not in ("sweep", "expectation")
    }
    study["statistics"] |= change
    assert adoptions(released / "in-time", study) == []
