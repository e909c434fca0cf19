"""The first release in a process of its own, so that it can take turns with today's code."""

import subprocess
import sys
import tarfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from io import BytesIO
from pathlib import Path
from tempfile import TemporaryDirectory

COMMIT = "329c9ff"
_SERVER = """
import functools, json, sys
from threadpoolctl import threadpool_limits
from benchmarks.timing import heat, one_batch
threadpool_limits(1)

@functools.cache
def prepared(line):
    J, n, schedule, iotas = json.loads(line)
    return one_batch(heat(J, n, schedule), iotas)

for line in sys.stdin:
    prepared(line)()
    print(flush=True)
"""


@contextmanager
def released_source() -> Iterator[Path]:
    archive = subprocess.check_output(["git", "archive", COMMIT], cwd=Path(__file__).parents[1])
    with TemporaryDirectory() as folder, tarfile.open(fileobj=BytesIO(archive)) as files:
        files.extractall(folder, filter="data")
        yield Path(folder)


@contextmanager
def first_release() -> Iterator[Callable[[str], object]]:
    """Gives a function that runs one batch of the JSON list [J, n, schedule, values of ι]."""
    with released_source() as folder:
        pipe, command = subprocess.PIPE, [sys.executable, "-c", _SERVER]
        with subprocess.Popen(command, cwd=folder, stdin=pipe, stdout=pipe, text=True) as server:

            def run(line: str) -> None:
                assert server.stdin
                assert server.stdout
                print(line, file=server.stdin, flush=True)
                if not server.stdout.readline():
                    raise RuntimeError("the first release has stopped")

            yield run
