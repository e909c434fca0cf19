"""The `spde-sweep` command. Each subcommand imports only what it needs, to start quickly."""

import argparse
import json
import re
import sys
from collections.abc import Sequence
from pathlib import Path

from spde_core.cli import bundled, exits
from spde_core.cli.init import init, list_examples
from spde_core.version import __version__

_EXIT_CODES = "Exit codes: 0 done, 1 the run or a case failed, 2 bad input, 3 a check is violated."


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="spde-sweep",
        description="Studies of time-stepping schemes for stochastic PDEs.",
        epilog=_EXIT_CODES,
    )
    parser.add_argument("--version", action="version", version=f"spde-sweep {__version__}")
    commands = parser.add_subparsers(dest="command", required=True, metavar="command")

    def add(name: str, text: str) -> argparse.ArgumentParser:
        return commands.add_parser(name, help=text, description=text, allow_abbrev=False)

    init = add("init", "write a commented study to start from")
    init.add_argument("example", nargs="?", default="quick", help="default: quick")
    init.add_argument("--list", action="store_true", help="show the examples by topic")
    init.add_argument("-o", "--output", type=Path, help="default: study.yaml, or study.py")
    check = add("check", "validate a study, and print its cases and their cost")
    check.add_argument(
        "--all", action="store_true", help="list every case, with its conventions and its route"
    )
    run = add("run", "run a study; further flags, such as --cores 4 or -n, go to Snakemake")
    run.add_argument("--verbose", action="store_true", help="show Snakemake's own output too")
    is_in_python = Path("study.py").exists() and not Path("study.yaml").exists()
    for command in (check, run):
        command.add_argument(
            "study",
            nargs="?",
            type=Path,
            default="study.py" if is_in_python else "study.yaml",
            help="a file of YAML, JSON or Python; default: study.yaml, or else study.py",
        )
    show = add("show", "print the verdicts of a results folder")
    clean = add("clean", "list the stored results that the latest study does not use")
    clean.add_argument("--delete", action="store_true", help="remove them")
    for command in (show, clean):
        command.add_argument("folder", type=Path, help="such as results/heat")
    add("schema", "print the JSON schema of study files, for editors")
    add("snakefile", "print the path of the Snakefile, to import it as a module")
    return parser


def _dispatch(given: argparse.Namespace, snakemake_flags: list[str]) -> int:
    """Run the subcommand, and return its exit code."""
    if given.command == "init":
        return list_examples() if given.list else init(given.example, given.output)
    if given.command == "check":
        from spde_core.cli.check import check

        return check(given.study, given.all)
    if given.command == "run":
        from spde_core.cli.run import run

        return run(given.study, snakemake_flags)
    if given.command in ("show", "clean"):
        from spde_core.cli.show import clean, show
        from spde_core.running.storage.folder import Folder

        folder = Folder(given.folder)
        return show(folder) if given.command == "show" else clean(folder, given.delete)
    if given.command == "schema":
        from spde_core.studies.study import MODEL

        print(json.dumps(MODEL.model_json_schema(), indent=2))
    else:
        print(bundled.SNAKEFILE)
    return exits.OK


def _split_run(arguments: list[str]) -> tuple[list[str], list[str]]:
    """Split the arguments into ours and Snakemake's.

    argparse alone would take the 4 of `run --cores 4` for the study.
    """
    if arguments[:1] != ["run"] or {"-h", "--help"} & set(arguments):
        return arguments, []
    rest = arguments[1:]
    for index, word in enumerate(rest):
        if word.startswith("-"):
            continue
        is_file = re.search(r"^[^=]*\.(ya?ml|json|py)$", word, re.IGNORECASE)
        if index == 0 or (is_file and "profile" not in rest[index - 1]):
            return ["run", word], rest[:index] + rest[index + 1 :]
    return ["run"], rest


def main(arguments: Sequence[str] | None = None) -> int:
    """Run the command with these arguments, by default the process's, and return its code."""
    exits.outlive_readers()
    ours, snakemake_flags = _split_run(list(sys.argv[1:] if arguments is None else arguments))
    given = _parser().parse_args(ours)
    with exits.plain_errors():
        return _dispatch(given, snakemake_flags)
