"""Notes and refusals keep their codes wherever they travel."""

import pickle
import shutil

import pytest

from spde_core import AccuracyWarning, InputError, NoExactValueError, open_results, run_study
from spde_core.notes import Note
from spde_core.report.summary import Results
from spde_core.running.storage.folder import Folder
from spde_core.studies.statistics import rows
from tests.helpers import HEAT, refused, warned

COARSE_STEPS = {"paths": 200, "equation": HEAT, "statistics": {"J": 4, "n": 2, "times": 1}}


def test_a_note_reads_as_its_text_and_then_its_remedy():
    note = Note("few-paths", "Too few.", "Raise `paths`.")
    assert str(note) == "Too few. Raise `paths`."
    assert str(note.prefixed("At n = 4: ").followed_by("Or wait.")) == (
        "At n = 4: Too few. Raise `paths`. Or wait."
    )
    assert str(Note("few-paths", "Too few.").followed_by("Wait.")) == "Too few. Wait."


@pytest.mark.parametrize("kind", [InputError, NoExactValueError])
def test_a_refusal_keeps_its_code_through_a_pickle_and_under_another_key(kind):
    error = pickle.loads(pickle.dumps(kind("noise", "it is wrong.", code="not-finite")))
    assert (type(error), error.args, error.code) == (kind, ("noise", "it is wrong."), "not-finite")
    with refused("equation.noise", "not-finite", "^here it is wrong.$"):
        raise error.with_key("equation.noise", "here ")


def test_a_warning_keeps_its_code_through_a_pickle():
    warning = pickle.loads(pickle.dumps(AccuracyWarning(Note("few-paths", "Too few.", "Wait."))))
    assert (warning.code, warning.args) == ("few-paths", ("Too few. Wait.",))


def test_a_summary_goes_by_the_code_of_a_note_and_not_by_its_words(tmp_path, monkeypatch):
    reworded = Note("step-error", "Other words.", "Another remedy.")
    monkeypatch.setattr(rows, "STEP_ERROR", reworded)
    folder = run_study(COARSE_STEPS, directory=tmp_path, progress=False).folder
    tables = Results.read(Folder(folder)).tables
    assert tables.rows_by_note(tables["statistics"]) == {reworded: [0]}
    assert open_results(folder)._summary.has_caveats


def test_a_folder_that_has_only_the_texts_of_its_notes_gives_the_same_verdict(tmp_path):
    sweep = {"J": 4, "n": 2, "integrator": "explicit-euler"}
    with warned("unstable-integrator"):
        results = run_study(COARSE_STEPS | {"sweep": sweep}, directory=tmp_path, progress=False)
    assert "the integrator is unstable" in results.verdict
    shutil.rmtree(results.folder / ".work")
    reopened = open_results(results.folder)
    assert reopened.verdict == results.verdict
    assert reopened._summary.by_kind["statistics"].has_caveats
