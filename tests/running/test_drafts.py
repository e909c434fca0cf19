"""What a run that does not finish leaves of the last one, and what a run that does takes away."""

import shutil

import pytest

from spde_core import open_results, run_study
from spde_core.running.storage import drafts
from spde_core.running.storage.folder import Folder
from tests.helpers import HEAT, warned
from tests.processes import summaries

STUDY = {"name": "kept", "equation": HEAT, "expectation": {"tolerance": 0.05}}


def test_an_interrupted_run_leaves_the_tables_and_the_decisions(tmp_path, monkeypatch):
    def interrupt(*arguments):
        raise KeyboardInterrupt

    earlier = run_study(STUDY, directory=tmp_path, progress=False)
    before = summaries(earlier.folder)
    with monkeypatch.context() as patch:
        patch.setattr("spde_core.studies.tables.write_csv", interrupt)
        with pytest.raises(KeyboardInterrupt):
            run_study(STUDY | {"seed": 1}, directory=tmp_path, progress=False)
    assert summaries(earlier.folder) == before
    with warned("unfinished-run"):
        reopened = open_results(earlier.folder)
    assert reopened.expectation.equals(earlier.expectation)
    assert reopened._cases().cases.keys() == earlier._cases().cases.keys()
    assert run_study(STUDY, directory=tmp_path, progress=False).verdict == earlier.verdict


def test_a_reader_starts_again_if_a_run_finishes_meanwhile(tmp_path, monkeypatch):
    from spde_core.report import summary

    study = {"name": "kept", "paths": 0, "equation": HEAT, "sweep": {"J": 2, "n": 4}}
    folder, read_tables = run_study(study, directory=tmp_path).folder, summary.read_tables

    def overtaken(*arguments):
        monkeypatch.undo()
        run_study(study | {"sweep": {"J": 2, "n": 8}}, directory=tmp_path)
        return read_tables(*arguments)

    monkeypatch.setattr(summary, "read_tables", overtaken)
    ratios = open_results(folder).ratios
    assert (ratios["n"].item(), ratios.attrs["study"]["sweep"]["n"]) == (8, ["8"])


def test_the_copies_of_inputs_go_with_their_tables_and_a_users_files_stay(tmp_path):
    folder = Folder(tmp_path)

    def finish(*inputs):
        draft = drafts.new_draft(folder, "run")
        for name in inputs:
            (draft / name).parent.mkdir(exist_ok=True)
            (draft / name).touch()
        drafts.publish(folder, draft, ["study.json"], inputs)
        return set(summaries(tmp_path))

    (tmp_path / "notes.txt").touch()
    assert len(finish("code/study.py", "code/helper.py", "mesh-1.msh")) == 4
    assert finish("code/study.py") == {"code/study.py", "notes.txt"}
    assert finish() == {"notes.txt"}
    shutil.copytree(folder.work, tmp_path / "code")  # now a folder of the user's own
    assert len(finish()) > 1
