"""`init`: the shipped examples, as a list or as files to start from."""

import shlex
from pathlib import Path

from spde_core.cli import bundled, exits
from spde_core.errors import InputError, suggestion


def list_examples() -> int:
    """Print a line on each shipped example, by topic."""
    width = max(map(len, bundled.examples()))
    for topic, lines in bundled.topics().items():
        print(topic, *(f"  {name:{width}}  {line}" for name, line in lines.items()), "", sep="\n")
    print("Write one as study.yaml or study.py with: spde-sweep init NAME")
    return exits.OK


def init(example: str, target: Path | None) -> int:
    """Copy an example to `target`, with any mesh beside it. Nothing is overwritten."""
    examples = bundled.examples()
    if example not in examples:
        advice = f"{suggestion(example, examples)} `spde-sweep init --list` describes them."
        raise InputError("example", f"'{example}' is unknown. {advice}")
    ending = examples[example].suffix
    target = target or Path(f"study{ending}")
    if (target.suffix.lower() == ".py") != (ending == ".py"):
        cause = f"a file's ending says how it is read, and '{example}' is a {ending} file."
        raise InputError("--output", f"{cause} Give a name that ends in {ending}.")
    sources = {target: examples[example]}
    if (mesh := examples[example].with_suffix(".msh")).exists():
        beside = target.parent / mesh.name
        if not beside.exists():
            sources[beside] = mesh
        elif not (beside.is_file() and beside.read_bytes() == mesh.read_bytes()):
            raise InputError(str(beside), "File exists. Choose another folder with --output.")
    for path, source in sources.items():
        try:
            with path.open("xb") as file:
                file.write(source.read_bytes())
        except OSError as error:
            raise InputError(
                str(path), f"{error.strerror}. Choose another with --output."
            ) from None
    written = " and ".join(map(str, sources))
    print(f"Wrote {written}. Edit the study, then: spde-sweep run {shlex.quote(str(target))}")
    return exits.OK
