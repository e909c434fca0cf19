"""What the workflow tells `spde-sweep run`, as marked lines among Snakemake's own output."""

import json
import os
import sys
from typing import Any

LISTENING = "SPDE_SWEEP_LISTENING"
"""The environment variable that is set if `spde-sweep run` reads the marked lines."""
_MARK = "\x1espde-sweep "


def announce(**fields: object) -> None:
    """Send these fields to `spde-sweep run`, if that is listening."""
    if LISTENING in os.environ:
        sys.stderr.write(f"\n{_MARK}{json.dumps(fields)}\n")
        sys.stderr.flush()


def tell(text: str) -> None:
    """Show a text to the user, who may not see the rest of Snakemake's output."""
    if LISTENING in os.environ:
        announce(text=text)
    else:
        print(text, file=sys.stderr)


def parsed(line: str) -> dict[str, Any] | None:
    """Return the fields of a marked line, or None for one of Snakemake's own."""
    return dict(json.loads(line.removeprefix(_MARK))) if line.startswith(_MARK) else None
