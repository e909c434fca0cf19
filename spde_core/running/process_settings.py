"""Settings of the whole process, which several studies in threads may need at the same time."""

import threading
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import AbstractContextManager, ExitStack, contextmanager
from importlib import import_module

from threadpoolctl import threadpool_limits


class SharedSetting:
    """A setting that is made when the first thread enters, and undone when the last leaves.

    Otherwise one thread would undo it under another, and that one would then leave it for good.
    A thread of its own does both, since threadpoolctl lets no other thread undo a limit.
    """

    def __init__(self, make: Callable[[], AbstractContextManager[object]]) -> None:
        self._make, self._undo = make, ExitStack()
        self._lock, self._users = threading.Lock(), 0

    @contextmanager
    def __call__(self) -> Iterator[None]:
        with self._lock:
            if not self._users:
                keeper, setting = self._undo.enter_context(ThreadPoolExecutor(1)), ExitStack()
                self._undo.callback(lambda: keeper.submit(setting.close).result())
                keeper.submit(lambda: setting.enter_context(self._make())).result()
            self._users += 1
        try:
            yield
        finally:
            with self._lock:
                self._users -= 1
                if not self._users:
                    self._undo.close()


_shared_limit = SharedSetting(lambda: threadpool_limits(1))


@contextmanager
def one_blas_thread() -> Iterator[None]:
    """Limit BLAS to one thread. More would crowd the cores, and could reorder sums."""
    import_module("scipy.linalg")  # it has a BLAS of its own, and a limit reaches only loaded ones
    with _shared_limit(), threadpool_limits(1):  # some libraries have a limit for each thread
        yield
