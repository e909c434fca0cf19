"""The workflow and the example studies: inside an installed wheel, or at the top of a checkout."""

import re
from pathlib import Path

_PACKAGE = Path(__file__).parents[1]
ROOT = _PACKAGE / "bundled" if (_PACKAGE / "bundled").is_dir() else _PACKAGE.parent
SNAKEFILE = ROOT / "Snakefile"
PROFILES = ROOT / "workflow" / "profiles"
DEFAULT_STUDY = ROOT / "config" / "config.yaml"


def examples() -> dict[str, Path]:
    """Return the example studies, by the name of the results folder that each one writes."""
    paths = sorted(
        path for path in DEFAULT_STUDY.parent.iterdir() if path.suffix in (".yaml", ".py")
    )
    return {"heat" if path == DEFAULT_STUDY else path.stem: path for path in paths}


def topics() -> dict[str, dict[str, str]]:
    """Return a line on each example by topic, from the page that lists them."""
    page = (DEFAULT_STUDY.parent / "README.md").read_text(encoding="utf-8")
    sections = (text.partition("\n") for text in page.split("\n## ")[1:])
    row = re.compile(r"^\| \[`(.+)`\]\(.+\) \| (.+) \|$", re.MULTILINE)
    return {topic: dict(row.findall(text)) for topic, _, text in sections}
