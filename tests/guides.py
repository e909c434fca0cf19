"""Follows a page of the manual to the letter."""

import doctest
import re
import shlex
from contextlib import chdir

import yaml

from tests.helpers import BIN, ROOT, Workspace

GUIDES = ROOT / "docs" / "guides"


def blocks(text):
    """The language and the text of each."""
    return re.findall(r"```(\w*)\n(.*?)```", text, re.DOTALL)


def assert_examples_pass(page):
    outcome = doctest.testfile(str(page), module_relative=False, encoding="utf-8")
    assert outcome.attempted > 0
    assert outcome.failed == 0


def follow(page, folder, programs=BIN, adapt=lambda command: command):
    """Studies are saved by their names, commands run, and a block of text is in their output."""
    space, checked = Workspace(folder, {"name": "none"}, programs), 0
    (folder / "study.yaml").unlink()
    for language, text in blocks(page.read_text()):
        if language == "yaml" and (name := yaml.safe_load(text).get("name")):
            (folder / f"{name}.yaml").write_text(text)
        elif language == "sh":
            for command in text.splitlines():
                space.call(*adapt(shlex.split(command, comments=True)))
        elif language == "text":
            assert set(text.splitlines()) <= set(space.output.splitlines()), space.output
            checked += 1
    if is_python := ">>>" in page.read_text():
        with chdir(folder):
            assert_examples_pass(page)
    assert checked or is_python
    return space
