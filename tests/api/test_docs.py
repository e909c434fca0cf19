"""The manual's examples run, and its references are complete."""

import doctest
import inspect
import os
import re

import nbformat
import pytest
import yaml
from nbclient import NotebookClient

import spde_core
from spde_core.formulas.trees import FUNCTIONS
from spde_core.scheme.integrators import INTEGRATORS
from spde_core.studies.expansion import Expansion
from spde_core.studies.study import KINDS, validate_study
from spde_core.studyfile.sections import Section
from tests.guides import assert_examples_pass, blocks
from tests.helpers import BIN, ROOT, example

PAGES = [ROOT / "README.md", ROOT / "config" / "README.md", *sorted(ROOT.glob("docs/**/*.md"))]


def text_of(*names):
    return "".join((ROOT / "docs" / f"{name}.md").read_text() for name in names)


def test_api_page(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert_examples_pass(ROOT / "docs" / "api.md")
    assert all(name in text_of("api") for name in spde_core.__all__)


@pytest.mark.parametrize("name", ["equations", "operators", "boundaries", "elements", "statistics"])
@pytest.mark.usefixtures("in_an_empty_folder")
def test_other_pages(name):
    assert_examples_pass(ROOT / "docs" / f"{name}.md")


def test_integrators_page():
    assert_examples_pass(ROOT / "docs" / "integrators.md")
    assert all(f"`{name}`" in text_of("integrators") for name in INTEGRATORS)


PUBLIC = {name: getattr(spde_core, name) for name in spde_core.__all__ if name != "__version__"}
PUBLIC["from_schedule"] = spde_core.Discretisation.from_schedule


@pytest.mark.parametrize("name", PUBLIC)
def test_help_explains_every_argument_and_its_example_runs(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    item, text = PUBLIC[name], inspect.getdoc(PUBLIC[name])
    if inspect.isroutine(item) or name in ("Equation", "Discretisation"):
        assert all(f"\n    {argument}: " in text for argument in inspect.signature(item).parameters)
        assert "Raises:" in text
        assert "Returns:" in text or inspect.isclass(item)
    outcome = doctest.DocTestRunner().run(
        doctest.DocTestParser().get_doctest(text, {}, name, None, 0)
    )
    assert outcome.attempted > 0 == outcome.failed


@pytest.mark.system
def test_the_notebook(tmp_path, monkeypatch):
    monkeypatch.setenv("PATH", f"{BIN}{os.pathsep}{os.environ['PATH']}")
    notebook = nbformat.read(ROOT / "docs" / "own-integrator.ipynb", as_version=4)
    check = "assert np.allclose(sorted(orders['order']), [0.55, 1], atol=0.1), orders['order']"
    notebook.cells.append(nbformat.v4.new_code_cell(check))
    NotebookClient(notebook, timeout=300, resources={"metadata": {"path": tmp_path}}).execute()
    shown = [
        output.get("data", {}) for cell in notebook.cells for output in cell.get("outputs", ())
    ]
    assert sum("image/png" in data for data in shown) == 3
    assert any("These checks hold: replay" in data.get("text/html", "") for data in shown)
    assert (tmp_path / "orders.pdf").stat().st_size > 1000


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_studies_are_valid_and_links_lead_somewhere(page):
    text = page.read_text()
    for given in (yaml.safe_load(own) for language, own in blocks(text) if language == "yaml"):
        if page.stem == "gallery":
            assert given == example(given["name"])
        else:
            study = given if "equation" in given else example("quick") | given
            assert Expansion(validate_study(study, folder=ROOT / "config")).cases
    for path, anchor in re.findall(r"\]\(([^)#]*)#?([^)]*)\)", text):
        target = page.parent / path if path else page
        assert target.exists()
        if anchor:
            assert f"# {anchor.replace('-', ' ')}\n" in re.sub(
                r"[,.']", "", target.read_text().lower()
            ).replace("-", " ")


def test_the_gallery_shows_each_published_study_in_python_as_it_is():
    shown = [text for language, text in blocks(text_of("gallery")) if language == "python"]
    files = set(ROOT.glob("config/*.py")) - {ROOT / "config" / "own-scheme.py"}
    assert sorted(shown) == sorted(path.read_text() for path in files)


def test_every_key_function_and_column_is_documented():
    def words(*pages):
        return set(re.findall(r"\w+", text_of(*pages)))

    def keys_of(section):
        return {*section.model_fields}.union(*map(keys_of, section.__subclasses__()))

    keys = keys_of(Section)
    assert {"integrator", "jobqueue", "reference", "sweep"} <= keys
    assert keys | set(FUNCTIONS) <= words("study-file", "equations", "clusters")
    stems = {
        re.sub(r"_(se|low|high|widening)$|_local_order.*", "", name)
        for name in frozenset().union(*(kind.columns for kind in KINDS))
    }
    assert stems <= words("results")


def test_the_contents_lead_to_every_page():
    listed = re.findall(r"\]\((.+?\.md)\)", text_of("README"))
    found = {(ROOT / "docs" / path).resolve() for path in listed}
    assert found | {ROOT / "README.md", ROOT / "docs" / "README.md"} == set(PAGES)


def test_the_citation_has_the_version():
    assert yaml.safe_load((ROOT / "CITATION.cff").read_text())["version"] == spde_core.__version__
