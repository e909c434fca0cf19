"""The README, the tutorial and the guides, with the command from the wheel."""

import pytest

from tests.guides import GUIDES, follow
from tests.helpers import ROOT

pytestmark = pytest.mark.system
# The guide for clusters runs with the tests that have Slurm.
PAGES = [ROOT / "README.md", *sorted(set(GUIDES.glob("*.md")) - {GUIDES / "run-on-a-cluster.md"})]


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.stem)
def test_a_page(page, tmp_path, wheel_programs):
    follow(page, tmp_path, wheel_programs)


def test_the_tutorial(tmp_path, wheel_programs):
    follow(ROOT / "docs" / "tutorial.md", tmp_path, wheel_programs)
    assert (tmp_path / "pendulum.pdf").stat().st_size > 1000
