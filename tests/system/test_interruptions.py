"""Whenever a run is stopped, its folder has all the results of one finished run, and no others."""

import os
import shutil
import signal
import subprocess
import sys

import pytest

from spde_core import open_results, run_study
from tests.helpers import HEAT, Workspace, refused, warned
from tests.processes import end_processes, processes_of, summaries, wait_until

pytestmark = pytest.mark.system
COMMON = {"name": "kept", "paths": 200, "equation": HEAT, "sweep": {"J": 2, "n": 4}}
EARLIER = COMMON | {"statistics": {"J": 2, "n": 4, "times": 2, "samples": 2}}
LATER = COMMON | {"seed": 1, "convergence": {"J": 2, "n": [2, 4]}}
# The file `fault` names a function, and says whether a call of it waits or finds the disk full.
FAULTS = """
    import errno, os, sys, time
    command = " ".join(sys.orig_argv)
    if os.path.exists("fault") and any(word in command for word in ("snakemake", "cli.steps")):
        from pkgutil import resolve_name
        from spde_core.cli import workflow

        owner, name, kind = open("fault").read().split()
        if kind == "waits-apart":
            workflow._SHORT_SUMMARY_SECONDS = 0

        def faulty(*arguments, **options):
            if kind == "fails":
                raise OSError(errno.ENOSPC, "No space left on device")
            open("reached", "w").close()
            time.sleep(600)

        setattr(resolve_name(owner), name, faulty)
"""
SHARD = "spde_core.running.storage.case_files:CaseFiles publish"
TABLES = "spde_core.studies.tables write_notes"
REPORT = "spde_core.report.pdf_files:PdfFiles finish"


@pytest.fixture(scope="module")
def finished(tmp_path_factory):
    space = Workspace(tmp_path_factory.mktemp("kept"), EARLIER)
    space.run()
    return space


@pytest.fixture
def space(finished, tmp_path):
    """A folder with the results of the earlier study, in which the later is about to run."""
    shutil.copytree(finished.path, tmp_path / "copy")
    space = Workspace(tmp_path / "copy", LATER)
    space.plant(FAULTS)
    yield space
    end_processes(space)


def stop(space, command, fault, stop_signal):
    (space.path / "fault").write_text(fault)
    run = space.start(*command)
    if stop_signal:
        wait_until((space.path / "reached").exists)
        os.killpg(run.pid, stop_signal)
    assert run.wait(timeout=100) != 0
    wait_until(lambda: not processes_of(space), seconds=20)
    (space.path / "fault").unlink()


def assert_kept(space, finished):
    assert summaries(space.results) == summaries(finished.results)
    with warned("unfinished-run"):
        results = open_results(space.results)
    assert results.verdict.splitlines()[1:] == open_results(finished.results).verdict.splitlines()
    assert results.samples().equals(open_results(finished.results).samples())


def assert_replaced(space):
    names = {path.name for path in space.results.iterdir()}
    assert {"orders.csv", "ratios.csv", "report.html", "figures"} <= names
    assert not names & {"statistics.csv", "statistics.zarr", "averages.csv", "samples", "profiles"}
    assert not (space.results / "figures" / "observables.png").exists()
    assert open_results(space.results).ratios.attrs["study"]["seed"] == 1


def test_one_run_after_another_is_stopped_further_on(space, finished):
    ours, plain = ("spde-sweep", "run"), space.snakemake("--cores", "2")
    for command, fault, stop_signal in [
        (ours, f"{SHARD} waits", signal.SIGKILL),
        (plain, f"{TABLES} waits-apart", signal.SIGINT),
        (plain, f"{REPORT} waits", signal.SIGKILL),
        (ours, f"{REPORT} fails", None),
    ]:
        (space.path / "reached").unlink(missing_ok=True)
        stop(space, command, fault, stop_signal)
        assert_kept(space, finished)
    assert "No space left" in space.output
    assert "A later run has begun" in space.call("spde-sweep", "show", space.results)
    assert "not finished" in space.call("spde-sweep", "clean", space.results, "--delete", expect=2)
    assert "--touch: the results" in space.run("--touch", expect=2)

    space.run()
    assert_replaced(space)
    assert set(space.saved_batches().values()) == {1}
    assert "Found 2 superseded" in space.call("spde-sweep", "clean", space.results)


def test_a_workflow_that_imports_ours_never_reads_the_earlier_table(space, finished):
    snakefile = space.call("spde-sweep", "snakefile").strip()
    (space.path / "Snakefile").write_text(
        f"module spde:\n    snakefile: {snakefile!r}\n    config: {{'study': 'study.yaml'}}\n\n"
        "use rule * from spde as spde_*\n\n"
        "rule copy:\n    input: rules.spde_ratios.output[0]\n    output: 'copy.csv'\n"
        "    shell: 'cp {input} {output}'\n"
    )
    stop(space, ("snakemake", "-c2", "--keep-going"), f"{REPORT} fails", None)
    assert_kept(space, finished)
    assert not (space.path / "copy.csv").exists()
    assert "Warning" not in space.call("snakemake", "-c2")
    assert_replaced(space)
    assert (space.path / "copy.csv").read_bytes() == (space.results / "ratios.csv").read_bytes()


def test_snakemake_deletes_nothing_if_it_fails_in_the_rules_that_name_the_files(space):
    space.plant("""
        if "snakemake" in command:
            import snakemake.api
            from snakemake.dag import DAG
            from snakemake.exceptions import WorkflowError
            check = DAG.check_and_touch_output

            async def failing(self, job, **options):
                if job.rule.name == "ratios":
                    raise WorkflowError("the disk is gone")
                await check(self, job, **options)

            DAG.check_and_touch_output = failing
    """)
    assert "the disk is gone" in space.call(*space.snakemake("--cores", "2"), expect=1)
    assert_replaced(space)


def test_a_first_run_whose_report_fails_has_its_tables(space):
    shutil.rmtree(space.results)
    stop(space, ("spde-sweep", "run"), f"{REPORT} fails", None)
    assert len(open_results(space.results).tables["convergence"]) == 2
    assert not (space.results / "figures").exists()


@pytest.mark.parametrize(("rule", "name"), [("ratios", "ratios.csv"), ("page", "report.html")])
def test_a_forced_rule_makes_its_file_again(space, rule, name):
    space = Workspace(space.path, EARLIER)
    (space.results / name).write_text("scribbled over")
    space.call(*space.snakemake("--cores", "2", rule, "--forcerun", rule))
    assert "holds" in (space.results / name).read_text()
    assert set(space.saved_batches().values()) == {1}


KILLS_AT_EVERY_RENAME = """
import os, shutil, signal, sys
from itertools import count
from spde_core import run_study
from spde_core.running.storage import drafts

def dying(function):
    def call(*arguments, **options):
        if next(calls) == fatal:
            os.kill(os.getpid(), signal.SIGKILL)
        return function(*arguments, **options)
    return call

def publish(*arguments, real=drafts.publish):
    os.rename, os.replace = dying(os.rename), dying(os.replace)
    real(*arguments)

def no_link(*arguments):
    raise PermissionError("this file system has no hard links")

run_study("study.yaml", directory="undisturbed", progress=False)
shutil.copytree("undisturbed/kept/cases", "results/kept/cases", dirs_exist_ok=True)
drafts.publish = publish
for fatal in count():
    shutil.copytree("results", f"killed-{fatal}")
    if not os.fork():
        calls = count()
        if fatal % 2:
            os.link = no_link
        run_study("study.yaml", directory=f"killed-{fatal}", progress=False)
        os._exit(0)
    if (status := os.waitstatus_to_exitcode(os.wait()[1])) != -signal.SIGKILL:
        sys.exit(status)
"""


@pytest.mark.filterwarnings("ignore:A later run", "ignore:These results are in")
def test_a_kill_at_every_rename_leaves_one_whole_run(space, finished):
    subprocess.run([sys.executable, "-c", KILLS_AT_EVERY_RENAME], cwd=space.path, check=True)
    folders = finished.results, space.path / "undisturbed" / "kept"
    earlier, later = map(summaries, folders)
    verdicts = [open_results(folder).verdict for folder in folders]
    seeds = []
    for killed in sorted(space.path.glob("killed-*"), key=lambda path: int(path.name[7:])):
        visible, results = summaries(killed / "kept"), open_results(killed / "kept")
        assert visible.items() <= earlier.items() or visible.items() <= later.items()
        assert "study.json" not in visible or visible in (earlier, later)
        seeds.append(results.ratios.attrs["study"]["seed"])
        assert results.verdict.endswith(verdicts[seeds[-1]])
        assert seeds[-1] == 1 or visible == earlier
        run_study(LATER, directory=killed, progress=False)
        assert summaries(killed / "kept") == later
    assert seeds == sorted(seeds)
    assert 0 < seeds.count(0) < 10 < seeds.count(1)


def test_results_that_were_opened_before_a_later_run_do_not_read_its_arrays(space):
    opened = open_results(space.results)
    profiles, wider = (
        opened.profiles(),
        EARLIER["statistics"] | {"J": [EARLIER["statistics"]["J"], 5]},
    )
    run_study(EARLIER | {"statistics": wider}, directory=space.results.parent, progress=False)
    assert opened.profiles().equals(profiles)
    run_study(EARLIER | {"paths": 300}, directory=space.results.parent, progress=False)
    for read in (opened.profiles, opened.write_report, lambda: opened.figures):
        with refused(str(space.results), "replaced"):
            read()
