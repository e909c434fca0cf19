"""The paths of a user's code are kept and reused, and never once they are stale."""

import json
import shutil
import subprocess
import sys
import threading
import warnings
from collections import Counter
from pathlib import Path

import nbformat
import numpy as np
import pandas as pd
import pytest
from nbclient import NotebookClient

from spde_core import Discretisation, Equation, Integrator, open_results, run_study, simulate
from spde_core.cli.main import main
from spde_core.running import fingerprint
from spde_core.running.case import Case
from spde_core.running.planning import tasks
from spde_core.running.probe import probes_by_case, repeatable_probe, require_probe
from spde_core.studies.expansion import Expansion
from spde_core.studies.study import load_study, study_from_python
from spde_core.usercode import parcels
from tests.guides import blocks
from tests.helpers import HEAT, ROOT, Workspace, refused

pytestmark = pytest.mark.usefixtures("in_an_empty_folder")

STUDY = """
from pathlib import Path
from spde_core import Integrator
import helper

class Mine(Integrator):
    def step(self, step):
        share = helper.share() * float((Path(__file__).parent / "share.txt").read_text())
        return (step.coefficients + share * step.kick) / (1 + step.dt * step.eigenvalues)

study = {
    "name": "mine",
    "paths": 3000,
    "equation": {"covariance": [1], "diffusivity": 0.1},
    "statistics": {"J": 1, "n": 4, "times": 1, "integrator": Mine(), "observables": "norm**2"},
}
"""
# Four steps of implicit Euler for one mode with the rate π²/10, in closed form.
VARIANCE = sum(0.25 * (1 + np.pi**2 / 40) ** (-2 * k) for k in range(1, 5))


@pytest.fixture
def computed(monkeypatch):
    """The numbers of the batches that have been computed, since it was last cleared."""
    numbers, compute = [], Case.batch_with_sums

    def counting(case, number):
        numbers.append(number)
        return compute(case, number)

    monkeypatch.setattr(Case, "batch_with_sums", counting)
    return numbers


def write(folder="first", study=STUDY):
    Path(folder).mkdir(exist_ok=True)
    Path(folder, "study.py").write_text(study)
    Path(folder, "helper.py").write_text("def share():\n    return 1.0\n")
    Path(folder, "share.txt").write_text("1")
    return Path(folder, "study.py")


def edit(path, old, new):
    assert old in Path(path).read_text()
    Path(path).write_text(Path(path).read_text().replace(old, new))


def variance(study, **options):
    rows = run_study(study, progress=False, **options).tables["statistics"]
    return rows["mean"].iloc[-1]


def test_a_comment_a_move_and_more_paths_reuse_the_paths_and_an_edit_does_not(computed):
    first = variance(write())
    assert first == pytest.approx(VARIANCE, rel=4 * (2 / 3000) ** 0.5)
    batches = len(computed)
    assert batches > 1

    shutil.move("first", "second")
    edit("second/study.py", "class Mine", "# My scheme.\n\nclass Mine")
    computed.clear()
    assert variance("second/study.py") == first
    assert computed == [0]
    assert "# My scheme." in Path("results/mine/code/study.py").read_text()

    edit("second/study.py", "3000", "6000")
    computed.clear()
    more = variance("second/study.py")
    assert computed == [0, *range(batches, max(computed) + 1)]
    assert more == variance("second/study.py", directory="fresh") != first

    edit("second/helper.py", "1.0", "2.0")  # within the second, and of the same length
    assert variance("second/study.py") == pytest.approx(4 * more, rel=1e-12)
    assert "2.0" in Path("results/mine/code/helper.py").read_text()


def test_a_changed_file_is_noticed_by_the_first_batch():
    first = variance(write())
    Path("first/share.txt").write_text("3")
    with pytest.warns(UserWarning, match="no longer gives the paths") as caught:
        assert variance("first/study.py") == pytest.approx(9 * first, rel=1e-12)
    assert [warning.message.code for warning in caught] == ["unreproduced-store"]
    assert len(list(Path("results/mine/cases").glob("*.earlier-*.zarr"))) == 1


@pytest.mark.system
@pytest.mark.parametrize("share", [1, 3])
def test_a_killed_run_that_has_left_only_later_batches(share, computed, monkeypatch):
    expected = variance(write(), directory="undisturbed")
    last = max(computed)
    monkeypatch.setattr(tasks, "_TASK_SECONDS", 1e-9)
    compute = Case.batch_with_sums

    def interrupted(case, number):
        if number == last:
            raise KeyboardInterrupt
        return compute(case, number)

    with monkeypatch.context() as patch:
        patch.setattr(Case, "batch_with_sums", interrupted)
        with pytest.raises(KeyboardInterrupt):
            variance("first/study.py")
    for name in ("0-1.npz", "case-values.json"):
        next(Path("results/mine/.work/batches").rglob(name)).unlink()

    Path("first/share.txt").write_text(str(share))
    computed.clear()
    with warnings.catch_warnings(action="ignore"):
        assert variance("first/study.py") == pytest.approx(share**2 * expected, rel=1e-12)
    assert computed == ([1, 0, last] if share == 1 else [1, 0, *range(2, last + 1)])


@pytest.mark.system
@pytest.mark.parametrize("share", [1, 3])
def test_after_an_upgrade(share, computed, monkeypatch):
    first = variance(write())
    monkeypatch.setattr(fingerprint, "_NUMERICAL_DIGEST", "of a later release")
    Path("first/share.txt").write_text(str(share))
    computed.clear()
    assert variance("first/study.py") == pytest.approx(share**2 * first, rel=1e-12)
    assert (computed == [0]) == (share == 1)


def from_a_file():
    return float(Path("scale.txt").read_text())


class Scaled(Integrator):
    def step(self, step):
        moved = step.coefficients + from_a_file() * step.kick
        return moved / (1 + step.dt * step.eigenvalues)


def scaled_noise(t, x, u):
    return from_a_file() * np.cos(u)


def scaled_norm(c):
    return from_a_file() * (c**2).sum(axis=1)


NOISY = HEAT | {"noise": "cos(u)"}
IN_TIME = {"J": 2, "n": [4, 8]}
PLACES = {
    "noise": {"equation": HEAT | {"noise": scaled_noise}, "sweep": IN_TIME},
    "drift": {"equation": NOISY | {"drift": scaled_noise}, "convergence": IN_TIME},
    "initial, exact": {
        "equation": HEAT | {"initial": lambda x: from_a_file() * np.sin(np.pi * x)},
        "sweep": IN_TIME,
        "paths": 0,
    },
    "noise_matrix": {
        "equation": {
            "covariance": [1, 0.5],
            "noise_matrix": lambda t, c: from_a_file() * np.eye(2) * np.cos(c)[:, :, None],
        },
        "sweep": IN_TIME,
    },
    "functional": {"equation": NOISY, "convergence": IN_TIME | {"functional": scaled_norm}},
    "observable": {"equation": NOISY, "statistics": IN_TIME | {"observables": {"e": scaled_norm}}},
    "next": {
        "equation": NOISY,
        "convergence": IN_TIME | {"integrator": Scaled(), "reference": "next"},
    },
    "precision": {
        "equation": HEAT | {"noise": scaled_noise},
        "sweep": IN_TIME,
        "precision": 0.05,
        "paths": 10**5,
    },
    "multilevel": {
        "equation": NOISY,
        "expectation": {"tolerance": 0.02, "functional": [scaled_norm]},
        "paths": 10**5,
    },
}


def numbers(results):
    """All tables, without their timings and the hashes in the names of cases."""
    table = pd.concat(results.tables.values())
    return table.select_dtypes("number").filter(regex="^(?!.*(seconds|cpu))")


@pytest.mark.system
@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("place", PLACES)
def test_code_in_every_place_is_reused_and_confirmed(place, computed):
    study = {"paths": 2100} | PLACES[place]
    Path("scale.txt").write_text("1")
    first = numbers(run_study(study, progress=False))
    computed.clear()
    pd.testing.assert_frame_equal(numbers(run_study(study, progress=False)), first)
    assert set(computed) <= {0}

    Path("scale.txt").write_text("0.5")
    changed = numbers(run_study(study, progress=False))
    pd.testing.assert_frame_equal(changed, numbers(run_study(study, directory="fresh")))
    assert not changed.equals(first)


def test_the_same_callable_in_another_place_is_another_case():
    study = {"paths": 64, "sweep": {"J": 2, "n": 4}}
    Path("scale.txt").write_text("1")
    names = {
        run_study(study | {"equation": HEAT | keys}).tables["ratios"]["case"].item()
        for keys in (
            {"noise": scaled_noise, "drift": lambda t, x, u: u},
            {"drift": scaled_noise, "noise": lambda t, x, u: u},
        )
    }
    assert len(names) == 2


def test_code_that_cannot_be_identified_is_computed_afresh(computed):
    lock = threading.Lock()

    def noise(t, x, u):
        with lock:
            return np.cos(u)

    study = {"paths": 600, "equation": HEAT | {"noise": noise}, "sweep": {"J": 2, "n": 4}}
    for _ in range(2):
        with pytest.warns(UserWarning, match="computed afresh.*noise.*`lock` holds a lock"):
            run_study(study)
    assert set(Counter(computed).values()) == {2}
    with refused("execution", "unsent-code", "lock"):
        run_study(study | {"execution": {"scheduler": "tcp://127.0.0.1:1"}})


@pytest.mark.system
def test_the_command_runs_code_that_no_pickle_can_hold(tmp_path):
    space = Workspace(tmp_path, {"name": "mine"})
    expected = variance(write(), directory="plain")
    edit(
        "first/helper.py",
        "def share():\n",
        "import threading\nL = threading.Lock()\ndef share():\n    L\n",
    )
    # Steps then run in processes of their own, as long ones do.
    space.plant("from spde_core.running.planning import tasks; tasks._SHORT_SECONDS = 0")
    output = space.call("spde-sweep", "run", "first/study.py", "--cores", "2")
    assert "computed afresh" in output
    assert space.table("statistics")["mean"].iloc[-1] == expected


CELLS = [
    "import numpy as np\nfrom spde_core import Integrator, run_study\nSHARE = 1.0",
    """class Mine(Integrator):
    def step(self, step):
        moved = step.coefficients + SHARE * np.real(step.kick)
        return moved / (1 + step.dt * step.eigenvalues)""",
    """def case():
    section = {"J": 1, "n": 4, "integrator": Mine()}
    study = {"paths": 64, "equation": {"covariance": [1]}, "statistics": section}
    return run_study(study, progress=False).tables["statistics"]["case"][0]""",
    "print(case(), case())\nSHARE = 2.0\nprint(case())",
]


@pytest.mark.system
def test_a_notebook_and_a_script_find_each_others_paths():
    notebook = nbformat.v4.new_notebook(cells=[*map(nbformat.v4.new_code_cell, CELLS)])
    NotebookClient(notebook, timeout=300).execute()
    printed = "".join(out.text for out in notebook.cells[-1].outputs if out.get("name") == "stdout")
    first, again, edited = printed.split()
    assert first == again != edited
    assert any(
        "class Mine" in path.read_text() for path in Path("results/study/code").rglob("*.py")
    )

    Path("script.py").write_text("\n".join(CELLS))
    assert subprocess.check_output([sys.executable, "script.py"], text=True) == printed
    assert Path("results/study/code/script.py").read_text() == "\n".join(CELLS)


@pytest.mark.system
def test_reading_results_or_running_yaml_runs_no_code(tmp_path):
    space = Workspace(tmp_path, {"name": "mine", "paths": 0, "equation": HEAT, "sweep": IN_TIME})
    run_study(write(study=STUDY + "Path('has-run').touch()\n"))
    Path("has-run").unlink()
    # Loading this pickle would make the file again.
    trap = b"cbuiltins\nopen\n(Vhas-run\nVw\ntR."
    next(space.results.rglob("code.pickle")).write_bytes(trap)
    results = open_results(space.results)
    assert results.figures
    results.write_report()
    assert main(["show", "results/mine"]) == main(["clean", "results/mine"]) == 0

    space.run()
    assert not (space.results / "code").exists()
    run = json.loads((space.results / ".work/plan.json").read_text())["run"]
    (space.results / ".work/runs" / run / "code.pickle").write_bytes(trap)
    space.run("--forcerun", "gather")
    space.change(study="first/study.py")
    assert "study: unknown key" in space.call(*space.snakemake("--cores", "1"), expect=2)
    assert not Path("has-run").exists()


@pytest.mark.parametrize(
    ("text", "code", "fact"),
    [
        ("x = 1", "no-study", "does not define `study`"),
        ("study = [1]", "wrong-type", "is a list"),
        ("study = {", "failed", "line 1(.|\n)*SyntaxError"),
        ("import helper\n\nhelper.share(3)", "failed", r"line 3(.|\n)*helper.share\(3\)"),
        ("import absent", "failed", "No module named 'absent'"),
        ("raise SystemExit(0)", "failed", "SystemExit"),
        ("import spde_core\nspde_core.run_study({})", "runs-itself", "__main__"),
        ("study = {}".encode("utf-16").decode("latin-1"), "encoding", "UTF-8"),
    ],
)
def test_a_bad_file_is_refused(text, code, fact):
    path = write()
    path.write_text(text, encoding="latin-1")
    with refused(str(path.resolve()), code, fact) as caught:
        run_study(path)
    assert "spde_core/" not in str(caught.value)
    assert not Path("results").exists()


@pytest.mark.system
def test_numbas_own_cache_cannot_keep_an_old_helper():
    """Numba goes by the date of the compiled function's file, and so misses the edit."""
    path = write()
    Path("first/constants.py").write_text("K = 1.0")
    Path("first/helper.py").write_text(
        "import numba, constants\n@numba.njit(cache=True)\n"
        "def share(depth=1): return share(depth - 1) if depth else constants.K\n"
    )
    first = variance(path)
    edit("first/constants.py", "1.0", "2.0")
    assert variance(path) == pytest.approx(4 * first, rel=1e-12)


def test_a_generator_of_the_users_own_gets_a_warning():
    mine = Scaled()
    mine.rng = np.random.default_rng(1)
    study = {"equation": HEAT | {"noise": lambda t, x, u: np.random.default_rng().random(u.shape)}}
    study["convergence"] = IN_TIME | {"integrator": [Scaled(), mine]}
    notes = study_from_python(study).code.notes
    assert [note.code for note in notes] == ["own-generator"] * 2
    assert "`np.random`" in notes[0].text
    assert "`rng`" in notes[1].text


class WithGhosts(Integrator):
    def __init__(self):
        self.padded = np.zeros(3)
        self.inner = self.padded[1:-1]

    def step(self, step):
        self.inner[:] = step.dt
        return step.coefficients + self.padded.sum()


def test_a_work_array_and_its_view_stay_one_in_every_batch():
    scheme = Discretisation(1, 4, integrator=WithGhosts())
    run = simulate(Equation(covariance=1), scheme, paths=3000, keep="final")
    np.testing.assert_allclose(run["coefficients"], 1)


def test_values_that_differ_at_every_reading_are_pointed_out():
    path = write()
    Path("first/helper.py").write_text("import time\nT = time.time_ns()\nshare = lambda: 1 + 0*T")
    first = variance(path)
    with pytest.warns(UserWarning, match="Mine reaches other values"):
        assert variance(path) == first


IN_A_LIBRARY = "import math\nmath.share = 2.0\ndef share():\n    return math.share\n"


@pytest.mark.system
def test_workers_repeat_what_a_study_file_sets_in_a_library(tmp_path):
    expected = variance(write(), directory="plain")
    Path("first/helper.py").write_text(IN_A_LIBRARY)
    space = Workspace(tmp_path, {"name": "mine"})
    space.plant("from spde_core.running.planning import tasks; tasks._SHORT_SECONDS = 0")
    space.call("spde-sweep", "run", "first/study.py", "--cores", "1")
    assert space.table("statistics")["mean"].iloc[-1] == pytest.approx(4 * expected, rel=1e-12)


@pytest.mark.parametrize("data", ["3", None])
def test_a_job_keeps_the_values_of_a_data_file_that_has_changed_or_gone(data):
    path = write()
    Path("first/helper.py").write_text("K = float(open('k').read())\nshare = lambda: K")
    Path("k").write_text("2")
    code = load_study(path).code
    parcel = code.parcel(code.pieces[0])
    Path("k").unlink()
    if data:
        Path("k").write_text(data)
    assert type(parcel.opened()).step.__globals__["helper"].share() == 2


def test_a_copy_that_acts_otherwise_is_refused():
    def expansion(**keys):
        return Expansion(study_from_python({"equation": NOISY, "statistics": IN_TIME | keys}))

    for keys in ({"integrator": Scaled()}, {"observables": [scaled_norm]}):
        Path("scale.txt").write_text("1")
        case = next(iter(expansion(**keys).cases.values()))
        probe = repeatable_probe(case)
        require_probe(case, probe)
        Path("scale.txt").write_text("1.000001")
        with refused("study", "unfaithful-copy"):
            require_probe(case, probe)


SNAKEFILE = """
K = {share}
def helper():
    return K

def noise(t, x, u):
    return helper() + 0*u

equation = dict(covariance=[1], diffusivity=0.1, noise=noise)
module spde:
    snakefile: {snakefile!r}
    config: dict(name="mine", paths=64, equation=equation, statistics=dict(J=1, n=4, times=1))

use rule * from spde as spde_*
"""


@pytest.mark.system
def test_code_that_a_snakefile_defines(tmp_path):
    space, rows = Workspace(tmp_path, {"name": "mine"}), []
    space.plant("from spde_core.running.planning import tasks; tasks._SHORT_SECONDS = 0")
    for share in (1, 2):
        text = SNAKEFILE.format(share=share, snakefile=str(ROOT / "Snakefile"))
        Path("Snakefile").write_text(text)
        space.call("snakemake", "--cores", "1")
        rows.append(space.table("statistics").iloc[-1])
    assert rows[0]["case"] != rows[1]["case"]
    assert rows[1]["mean"] == pytest.approx(4 * rows[0]["mean"], rel=1e-12)


def test_a_worker_with_another_python_refuses_the_code(monkeypatch):
    code = load_study(write()).code
    parcel = code.parcel(code.pieces)
    assert parcel.opened()[0].label == "Mine"
    monkeypatch.setattr(parcels, "_PYTHON", "3.99")
    with refused("execution", "other-python", "3.99"):
        parcel.opened()


EVERYWHERE = """
import numpy as np
from spde_core import Equation, Integrator

class Mine(Integrator):
    def step(self, step):
        from helper import share
        return (step.coefficients + share() * step.change) / (1 + step.dt * step.eigenvalues)

def energy(c):
    return (c**2).sum(axis=1)

equation = Equation(
    covariance="l**-3", noise=lambda t, x, u: np.cos(u), drift=lambda t, x, u: -u**3, initial=np.sin
)
sizes = {"J": 2, "n": np.array([4, 8])}
study = {
    "name": "mine",
    "paths": 1100,
    "equation": equation,
    "sweep": sizes,
    "convergence": sizes | {"integrator": [Mine(), "etd"], "functional": energy},
    "expectation": {"tolerance": 0.1, "functional": [energy, lambda c: c[:, 0]]},
    "statistics": sizes | {"observables": [energy, lambda t, c: t * c[:, 0]], "integrator": Mine()},
}
"""


@pytest.mark.system
def test_jobs_and_workers_get_the_code_of_every_key(tmp_path):
    expected = numbers(run_study(write(study=EVERYWHERE), directory="here"))
    space = Workspace(tmp_path, {"name": "mine"})
    space.plant("from spde_core.running.planning import tasks; tasks._SHORT_SECONDS = 0")
    space.call("spde-sweep", "run", "--cores", "2", "first/study.py", "--config", "seed=0")
    pd.testing.assert_frame_equal(numbers(open_results(space.results)), expected, check_exact=True)


@pytest.mark.system
def test_the_manuals_study_is_our_implicit_euler():
    (_, text), *_ = blocks((ROOT / "docs" / "own-code.md").read_text())
    theirs = run_study(write(study=text)).tables["convergence"]["final"]
    ours = run_study(write(study=text.replace("Euler(),", "'implicit-euler',")))
    np.testing.assert_allclose(theirs, ours.tables["convergence"]["final"], rtol=1e-9)


@pytest.mark.system
def test_workers_find_a_library_that_the_study_file_has_put_on_the_path(tmp_path):
    expected = variance(write(), directory="plain")
    Path("first/site-packages").mkdir()
    Path("first/helper.py").rename("first/site-packages/helper.py")
    edit(
        "first/study.py",
        "import helper",
        "import sys\nsys.path.append('first/site-packages')\nimport helper",
    )
    space = Workspace(tmp_path, {"name": "mine"})
    space.plant("from spde_core.running.planning import tasks; tasks._SHORT_SECONDS = 0")
    space.call("spde-sweep", "run", "first/study.py", "--cores", "1")
    assert space.table("statistics")["mean"].iloc[-1] == expected


SCRIPT = """
import importlib, pathlib, sys
from distributed import Client
from spde_core import run_study
import helper
from study import study

def show():
    print(run_study(study, client=client, progress=False).tables["statistics"]["mean"].iloc[-1])

if __name__ == "__main__":
    sys.dont_write_bytecode = True
    addresses = {"dashboard_address": "127.0.0.1:0", "worker_dashboard_address": "127.0.0.1:0"}
    addresses |= {"host": "127.0.0.1", "protocol": "tcp://"}
    with Client(n_workers=1, processes=PROCESSES, **addresses) as client:
        show()
        pathlib.Path(helper.__file__).write_text("def share(): return 2")
        importlib.reload(helper)
        show()
        pathlib.Path("first/share.txt").write_text("3")
        show()
"""


@pytest.mark.system
@pytest.mark.parametrize("processes", [True, False])
def test_a_clients_workers_keep_nothing_of_an_earlier_run(processes):
    """They have imported the helper before its edit, and hold the first batch of the last case."""
    expected = variance(write(), directory="plain")
    Path("first/script.py").write_text(SCRIPT.replace("PROCESSES", str(processes)))
    printed = subprocess.check_output([sys.executable, "first/script.py"], text=True)
    ratios = [float(value) / expected for value in printed.split()]
    assert ratios == pytest.approx([1, 4, 36], rel=1e-12)
    copies = {path.name for path in Path("results/mine/code").iterdir()}
    assert copies == {"helper.py", "study.py"}


@pytest.mark.parametrize(
    "decorator", ["functools.cache", pytest.param("numba.njit", marks=pytest.mark.system)]
)
def test_a_global_behind_a_cache_counts_as_it_is_now(decorator):
    cell = {"__name__": "__main__"}
    lines = ["import functools, numba", "K = 1.0", f"inner = {decorator}(lambda: K)"]
    lines += [f"outer = {decorator}(lambda: inner())", "noise = lambda t, x, u: outer() + 0*u"]
    exec("\n".join(lines), cell)
    equation = {"covariance": [1], "noise": cell["noise"]}
    study = {"paths": 8, "equation": equation, "statistics": {"J": 1, "n": 2, "times": 1}}
    first = variance(study)
    cell["K"] = 2.0
    assert variance(study) == pytest.approx(4 * first, rel=1e-12)


@pytest.mark.system
def test_a_numba_ufunc_with_earlier_values_is_pointed_out():
    cell = {"__name__": "__main__"}
    exec("import numba\nK = 1.0\n@numba.vectorize(['f8(f8)'])\ndef start(x): return K*x", cell)
    study = {"equation": HEAT | {"initial": eval("lambda x: start(x)", cell)}, "sweep": IN_TIME}
    assert study_from_python(study).code.notes == []
    cell["K"] = 2.0
    assert "earlier values of `start`" in study_from_python(study).code.notes[0].text


def test_a_module_that_only_a_step_can_find_is_read_again():
    path, library = write(), Path("lib").absolute()
    library.mkdir()
    body = f"sys.path.append({str(library)!r}); import late; sys.path.pop(); return late.K"
    Path("first/helper.py").write_text(f"import sys\ndef share(): {body}")
    shares = []
    for text in ("K = 1", "K = 2.0"):
        (library / "late.py").write_text(text)
        shares.append(type(load_study(path).code.pieces[0]).step.__globals__["helper"].share())
    assert shares == [1, 2]


@pytest.mark.system
def test_a_worker_compiles_a_numba_function_anew_for_each_run():
    cell, copies = {"__name__": "__main__"}, []
    exec("import numba\nCAP = 1.0\ndrift = numba.njit(lambda t, x, u: CAP + 0*u)", cell)
    for cell["CAP"] in (1.0, 2.0):
        code = study_from_python(
            {"equation": HEAT | {"drift": cell["drift"]}, "sweep": IN_TIME}
        ).code
        copies.append(code.parcel(code.pieces[0]).opened())
        assert copies[-1](0.0, 0.0, 0.0) == cell["CAP"]


class Late(Integrator):
    def step(self, step):
        return step.coefficients + step.kick * (from_a_file() if step.t > 0.6 else 1)


class Chaotic(Integrator):
    def step(self, step):
        start = step.coefficients if step.t else step.coefficients + 0.3 * from_a_file()
        return 4 * start * (1 - start)


def test_the_probe_sees_a_late_change_and_allows_for_rounding_in_chaos(monkeypatch):
    monkeypatch.setattr("spde_core.running.probe._SECONDS", 60)
    Path("scale.txt").write_text("1")
    section = {"J": 1, "n": 128, "integrator": [Late(), Chaotic()]}
    study = study_from_python({"equation": {"covariance": 1}, "statistics": section})
    late, chaotic = Expansion(study).cases.values()
    probes = probes_by_case([late, chaotic])
    Path("scale.txt").write_text(repr(1 + 1e-15))
    assert repeatable_probe(chaotic)[0][-1] != pytest.approx(probes[chaotic.name][0][-1], rel=1e-3)
    require_probe(chaotic, probes[chaotic.name])
    Path("scale.txt").write_text("1.001")
    with refused("study", "unfaithful-copy"):
        require_probe(late, probes[late.name])


@pytest.mark.system
@pytest.mark.parametrize("value", ["threading.Lock()", "splu(eye(2).tocsc())"])
def test_a_job_refuses_data_that_have_changed_if_no_copy_holds_them(value, tmp_path):
    write()
    Path("k").write_text("1")
    lines = [
        "import threading",
        "from scipy.sparse import eye",
        "from scipy.sparse.linalg import splu",
    ]
    lines += [f"V, K = {value}, float(open('k').read())", "share = lambda: V and K"]
    Path("first/helper.py").write_text("\n".join([*lines, "open('k', 'w').write('2')"]))
    space = Workspace(tmp_path, {"name": "mine"})
    space.plant("from spde_core.running.planning import tasks; tasks._SHORT_SECONDS = 0")
    output = space.call("spde-sweep", "run", "first/study.py", "--cores", "1", expect=1)
    assert "the run began" in output
    assert ("computed afresh" in output) == ("Lock" in value)
    assert not (space.results / "statistics.csv").exists()


@pytest.mark.system
def test_the_copy_in_the_results_runs_and_costs_no_file(computed):
    text = STUDY.replace('float((Path(__file__).parent / "share.txt").read_text())', "1")
    first = variance(write(study=text))
    computed.clear()
    assert variance("results/mine/code/study.py") == first
    assert computed == [0]
    (data := Path("results/mine/code/data.txt")).write_text("1")
    with refused(str(data.resolve()), None, "Move the folder"):
        run_study("results/mine/code/study.py")

    # A study with no code leaves alone a folder of that name which is the user's own.
    plain = {"name": "plain", "paths": 0, "equation": HEAT, "sweep": IN_TIME}
    Path("results/plain/code").mkdir(parents=True)
    run_study(plain)
    assert Path("results/plain/code").exists()
