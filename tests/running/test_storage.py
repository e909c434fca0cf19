"""Stores, loose batches and plans, without the processes around them."""

import warnings
from functools import partial
from pathlib import Path

import numpy as np
import pytest
import xarray as xr

from spde_core import PathOverflowError
from spde_core.cli.main import main
from spde_core.running import fingerprint
from spde_core.running.planning.plan import make_plan
from spde_core.running.storage import files, stores
from spde_core.running.storage.case_files import CaseFiles
from spde_core.running.storage.folder import Folder
from spde_core.running.storage.stores import DamagedStoreError
from spde_core.studies.expansion import Expansion
from spde_core.studies.study import validate_study
from tests.helpers import HEAT, NONLINEAR, computed, peak_memory


def expanded(paths, execution=None, **sweep):
    study = {"paths": paths, "equation": HEAT | {"noise": NONLINEAR}, "execution": execution or {}}
    return Expansion(validate_study(study | {"sweep": {"J": 4, "n": 3} | sweep}))


def cases_of(expansion):
    return list(expansion.cases.values())


def finish(folder, case):
    on_disk = CaseFiles(folder, case)
    needs_values, batches = on_disk.missing()
    if needs_values:
        on_disk.save_case_values(case.case_values())
    for batch in batches:
        on_disk.save_batches(range(batch, batch + 1), case.batch(batch))
    on_disk.publish(HEAT | {"noise": NONLINEAR})
    return on_disk, batches


def files_in(path):
    return [item for item in path.rglob("*") if item.is_file()]


def test_changing_paths_keeps_every_batch(tmp_path):
    size, counts = cases_of(expanded(1))[0].batch_paths, set()
    for paths, new in ((size + 1, [0, 1]), (3, []), (2 * size, []), (9 * size - 1, [*range(2, 9)])):
        (case,) = cases_of(expanded(paths))
        on_disk, batches = finish(Folder(tmp_path), case)
        assert batches == new
        np.testing.assert_array_equal(on_disk.read()[0], computed(case)[0])
        counts.add(len(files_in(tmp_path)))
    assert max(counts) <= 20


@pytest.mark.system
def test_a_case_is_saved_in_blocks_whatever_its_paths(tmp_path, monkeypatch):
    monkeypatch.setattr(stores, "_BLOCK_NUMBERS", 7 * 1500)
    peaks = []
    for paths in (10_000, 40_000, 4000):
        (case,) = cases_of(expanded(paths))
        copies = [CaseFiles(Folder(tmp_path / name), case) for name in ("first", "second")]
        for on_disk in copies:
            on_disk.save_case_values(case.case_values())
            for batch in on_disk.missing()[1]:
                on_disk.save_batches(range(batch, batch + 1), case.batch(batch))
        peaks.append(peak_memory(*(partial(on_disk.publish, HEAT) for on_disk in copies)))
        expected = computed(case)
        np.testing.assert_array_equal(on_disk.read().samples, expected.samples)
        np.testing.assert_array_equal(xr.open_zarr(on_disk.store)["rhs"], expected.samples[:, 1])
    assert max(peaks[1:]) < 8 * 7 * 40_000 / 2


def test_any_damaged_file_is_noticed(tmp_path):
    on_disk, _ = finish(Folder(tmp_path), cases_of(expanded(5))[0])
    for path in files_in(on_disk.store):
        original = path.read_bytes()
        flipped = original[:-3] + bytes([original[-3] ^ 1]) + original[-2:]
        for damaged in (original[:-1], flipped, None):
            path.unlink() if damaged is None else path.write_bytes(damaged)
            assert on_disk.missing() == (True, [0]), path
        path.write_bytes(original)
        assert on_disk.is_published()
    (on_disk.store / "lhs" / "c.0.0").unlink()
    with pytest.raises(DamagedStoreError):
        on_disk.read()


def test_a_truncated_loose_batch_is_computed_again(tmp_path):
    (case,) = cases_of(expanded(5))
    on_disk = CaseFiles(Folder(tmp_path), case)
    on_disk.save_batches(range(1), case.batch(0))
    assert on_disk.missing() == (True, [])
    (path,) = files_in(tmp_path)
    path.write_bytes(path.read_bytes()[:999])
    assert on_disk.missing() == (True, [0])


@pytest.mark.parametrize("sweep", [{"J": 4}, {"J": 50, "schedule": "dyadic"}])
def test_one_iota_does_not_change_the_bits_of_another(sweep, either_kernels):
    alone, among = (
        computed(cases_of(expanded(20, iota=iota, **sweep))[0]) for iota in (0.25, [0, 0.25, 0.5])
    )
    np.testing.assert_array_equal(alone[0][:, :, 0], among[0][:, :, 1])


def test_a_store_of_other_code_does_not_count_as_it_stands(monkeypatch, tmp_path):
    covered = {
        path
        for pattern in fingerprint._NUMERICAL_SOURCE
        for path in fingerprint._PACKAGE.glob(pattern)
    }
    assert {
        "stepper.py",
        "fft.py",
        "sphere.py",
        "regularity.py",
        "case.py",
        "cases.py",
        "etd.py",
    } <= {p.name for p in covered}
    on_disk, _ = finish(Folder(tmp_path), cases_of(expanded(5))[0])
    monkeypatch.setattr(fingerprint, "_NUMERICAL_DIGEST", "edited")
    assert not on_disk.is_published()
    (shard,) = make_plan(expanded(5000), Folder(tmp_path), cores=1, jobs=None).shards
    assert [(task.batches, task.candidates) for task in shard.tasks] == [
        (range(1), (on_disk.store.name,))
    ]


def test_a_kill_between_two_stores_loses_neither(tmp_path):
    on_disk, _ = finish(Folder(tmp_path), cases_of(expanded(5))[0])
    on_disk.store.rename(on_disk.store.with_name(f".previous-{on_disk.store.name}"))
    files.tidy(on_disk.store.parent)
    assert on_disk.is_published()


def test_shards_are_balanced_and_share_a_large_case(tmp_path):
    expansion = expanded(1_500_000, {"job_cores": 2, "job_minutes": 2}, J=[4, 8, 128], n=[16, 256])
    shards = make_plan(expansion, Folder(tmp_path), cores=1, jobs=3).shards
    loads = [sum(task.seconds for task in shard.tasks) for shard in shards]
    assert len(loads) > 2
    assert max(loads) < 1.1 * min(loads)
    assert max(loads) < 1.05 * 2 * 120
    assert all(shard.threads == 2 and 60 * shard.minutes > max(loads) for shard in shards)
    for name, case in expansion.cases.items():
        tasks = [task for shard in shards for task in shard.tasks if task.case == name]
        assert [batch for task in tasks for batch in task.batches] == [*range(case.batches)]
        assert sum(task.with_case_values for task in tasks) == 1
    assert all(cases_of(expansion)[-1].name not in shard.publishes for shard in shards)
    assert not list(tmp_path.iterdir()), "planning writes nothing"


def test_format_1_still_opens(capsys):
    """Written by spde-sweep 0.1.0. Never make it again: add a folder for each new format."""
    folder = Path(__file__).parents[1] / "data" / "format-1"
    assert main(["show", str(folder)]) == 0
    assert "holds throughout: 1 case" in capsys.readouterr().out
    with warnings.catch_warnings(action="error"):
        (case,) = map(xr.open_zarr, folder.glob("cases/*.zarr"))
        summary = xr.open_zarr(folder / "ratios.zarr")
    assert case.attrs["format_version"] == summary.attrs["format_version"] == 1
    ratio = case["lhs"].mean("path") / case["rhs"].mean("path")
    assert ratio.values == pytest.approx(summary["ratio"].values.ravel())


def test_a_spare_path_fails_only_when_it_is_asked_for(tmp_path):
    equation = {"covariance": 0.2, "noise": "sqrt(u)", "initial": "sin(pi*x)", "diffusivity": 0.01}
    few, many = (
        Expansion(validate_study({"paths": paths, "equation": equation, "sweep": {"J": 1, "n": 4}}))
        for paths in (2, 500)
    )
    on_disk, _ = finish(Folder(tmp_path), cases_of(few)[0])
    assert np.isfinite(on_disk.read()[0]).all()
    with pytest.raises(PathOverflowError, match="`noise` is undefined"):
        finish(Folder(tmp_path), cases_of(many)[0])
    assert on_disk.is_published()
