"""The manual's examples run, and its references are complete."""

import doctest
import re
import shlex

import pytest
import yaml

import spde_core
from spde_core.model.trees import FUNCTIONS
from spde_core.scheme.integrators import INTEGRATORS, base
from spde_core.studies.expansion import Expansion
from spde_core.studies.study import KINDS, validate_study
from spde_core.studyfile.sections import Section
from tests.studies import ROOT, Workspace, example

PAGES = [ROOT / "README.md", ROOT / "config" / "README.md", *sorted(ROOT.glob("docs/*.md"))]


def text_of(*names):
    return "".join((ROOT / "docs" / f"{name}.md").read_text() for name in names)


def blocks(text, language):
    return re.findall(rf"```{language}\n(.*?)```", text, re.DOTALL)


def assert_examples_pass(page):
    outcome = doctest.testfile(str(page), module_relative=False, encoding="utf-8")
    assert outcome.attempted > 0
    assert outcome.failed == 0


def test_api_page():
    assert_examples_pass(ROOT / "docs" / "api.md")
    assert all(name in text_of("api") for name in spde_core.__all__)


def test_integrators_page():
    assert_examples_pass(ROOT / "docs" / "integrators.md")
    assert all(f"`{name}`" in text_of("integrators") for name in INTEGRATORS)
    assert doctest.testmod(base) == (0, 6)


@pytest.mark.system
def test_tutorial(tmp_path, monkeypatch):
    (study,), (commands,) = (blocks(text_of("tutorial"), language) for language in ("yaml", "sh"))
    space = Workspace(tmp_path, {"name": "pendulum"})
    (tmp_path / "pendulum.yaml").write_text(study)
    for command in commands.splitlines():
        space.call(*shlex.split(command))
    assert "holds throughout" in space.output
    monkeypatch.chdir(tmp_path)
    assert_examples_pass(ROOT / "docs" / "tutorial.md")
    assert (tmp_path / "pendulum.pdf").stat().st_size > 1000


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_studies_are_valid_and_links_lead_somewhere(page):
    text = page.read_text()
    for block in blocks(text, "yaml"):
        given = yaml.safe_load(block)
        study = given if "equation" in given else example("quick") | given
        assert Expansion(validate_study(study)).cases
    for path, anchor in re.findall(r"\]\(([^)#]*)#?([^)]*)\)", text):
        target = page.parent / path if path else page
        assert target.exists()
        if anchor:
            assert f"# {anchor.replace('-', ' ')}\n" in re.sub(
                r"[,.]", "", target.read_text().lower()
            ).replace("-", " ")


def test_every_key_function_and_column_is_documented():
    def words(*pages):
        return set(re.findall(r"\w+", text_of(*pages)))

    def keys_of(section):
        return {*section.model_fields}.union(*map(keys_of, section.__subclasses__()))

    keys = keys_of(Section)
    assert {"integrator", "jobqueue", "reference", "sweep"} <= keys
    assert keys | set(FUNCTIONS) <= words("study-file", "clusters")
    stems = {
        re.sub(r"_(se|low|high|widening)$|_local_order.*", "", name)
        for name in frozenset().union(*(kind.columns for kind in KINDS))
    }
    assert stems <= words("results")
