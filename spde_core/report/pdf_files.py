"""The figures' PDFs, which a second process can draw while this one goes on to the next figure.

That process only turns figures into bytes. So a full disk shows here, and an orphan does no harm.
"""

import pickle
import sys
from concurrent.futures import Future, ThreadPoolExecutor
from io import BytesIO
from multiprocessing.connection import Connection, Pipe
from pathlib import Path
from subprocess import DEVNULL, Popen
from typing import TYPE_CHECKING

import cloudpickle

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class PdfFiles:
    """Saves figures as PDF. Make it early, so that both processes import Matplotlib at once."""

    def __init__(self, cores: int = 1) -> None:
        self._waiting: list[tuple[Figure, Path, Future[bytes | None]]] = []
        self._helper = _Helper() if cores > 1 else None

    def add(self, figure: "Figure", path: Path) -> None:
        """Have a figure saved by the end of `finish`. It must not change until then."""
        path.parent.mkdir(exist_ok=True)
        if self._helper is None:
            path.write_bytes(_as_pdf(figure))
        else:
            self._waiting.append((figure, path, self._helper.submit(figure)))

    def finish(self) -> None:
        """Save what is waiting, drawing from the queue's end until it meets the second process."""
        while self._waiting:
            figure, path, answer = self._waiting.pop()
            from_helper = None if answer.cancel() else answer.result()
            path.write_bytes(from_helper or _as_pdf(figure))

    def close(self) -> None:
        if self._helper is not None:
            self._helper.close()


class _Helper:
    """The second process, with a thread that sends it one figure at a time."""

    def __init__(self) -> None:
        self._connection, far_end = Pipe()
        with far_end:
            self._process = Popen(
                [sys.executable, "-P", "-m", __name__, str(far_end.fileno())],
                pass_fds=[far_end.fileno()],
                stdout=DEVNULL,
                stderr=DEVNULL,
            )
        self._messenger = ThreadPoolExecutor(1)

    def submit(self, figure: "Figure") -> Future[bytes | None]:
        return self._messenger.submit(self._ask, figure)

    def close(self) -> None:
        self._process.kill()
        self._process.wait()
        self._messenger.shutdown(cancel_futures=True)
        self._connection.close()

    def _ask(self, figure: "Figure") -> bytes | None:
        """Return the PDF, or None on any fault, which then shows when we draw it ourselves."""
        try:
            self._connection.send_bytes(cloudpickle.dumps(figure))
            return self._connection.recv_bytes()
        except (OSError, EOFError, TypeError, pickle.PicklingError):
            return None


def _as_pdf(figure: "Figure") -> bytes:
    figure.savefig(pdf := BytesIO(), format="pdf", dpi=200, metadata={"CreationDate": None})
    return pdf.getvalue()


def _serve(connection: Connection) -> None:
    """Answer each figure with its PDF, until the other end closes."""
    import matplotlib.backends.backend_pdf  # noqa: F401

    while True:
        connection.send_bytes(_as_pdf(connection.recv()))


if __name__ == "__main__":
    _serve(Connection(int(sys.argv[1])))
