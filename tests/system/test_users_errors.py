"""What the command shows of an error in a user's code, and what it leaves of earlier results."""

import shutil

import pytest

from tests.processes import summaries

pytestmark = pytest.mark.system


def assert_told_once(text, *facts):
    for fact in facts:
        assert text.count(fact) == 1, text
    assert "Traceback" not in text
    assert "spde_core/" not in text


@pytest.mark.parametrize("command", ["check", "run"])
def test_an_error_while_the_study_is_checked(own_code, command):
    with (own_code.path / "study.py").open("a") as file:
        file.write("study['statistics']['observables'] = {'mine': lambda c: c.colum(0)}\n")
    output = own_code.call("spde-sweep", command, "study.py", expect=2)
    assert_told_once(output, 'File "study.py"', "c.colum(0)", "AttributeError", "at t = 1")
    assert not own_code.results.exists()


def test_an_error_on_the_workers_in_some_cases(own_code):
    own_code.edit_helper("return coefficients /", "return (cs if step.t else coefficients) /")
    facts = "NameError: name 'cs'", "line 12, in damped", "in the step from t = 0.125 to 0.25"
    assert_told_once(own_code.run("--cores", "2", expect=1), *facts)
    assert "2 cases failed" in own_code.output
    assert len(own_code.table()) == 1
    for name in ("failures.csv", "report.html"):
        text = (own_code.results / name).read_text()
        assert_told_once(text.replace("&#39;", "'"), *facts)
    assert not any("Traceback" in log.read_text() for log in own_code.results.glob("logs/*"))


def test_a_rerun_whose_code_never_works_spares_the_tables(own_code, undisturbed_own_code):
    shutil.copytree(undisturbed_own_code.results, own_code.results)
    (own_code.path / "planted" / "sitecustomize.py").unlink()
    own_code.edit_helper("np.cos(u)", "(np.coz(u) if t == 0.125 else np.cos(u))")
    output = own_code.run(expect=1)
    assert_told_once(output, "in noise", "no attribute 'coz'", "the earlier tables are kept")
    assert summaries(own_code.results) == summaries(undisturbed_own_code.results)
