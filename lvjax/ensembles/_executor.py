"""Who computes the chunks: by default, threads of this process."""

import abc
from collections.abc import Generator, Iterable, Iterator
from concurrent.futures import FIRST_COMPLETED, Future, ThreadPoolExecutor, wait

from .._jax_settings import with_current_settings
from ..hints import thread_count
from ._chunks import Chunk, Hardware
from ._compute import Piece, compute

_SECONDS_BETWEEN_LOOKS = 0.5


class Executor(abc.ABC):
    @abc.abstractmethod
    def hardware(self, foreseen: Iterable[Chunk] = ()) -> Hardware:
        """That of one of its processes. `foreseen` is the work, as this process would cut it."""

    @abc.abstractmethod
    def window(self) -> int:
        """How many tasks should be out at this moment, whether running or waiting."""

    @abc.abstractmethod
    def start(self, chunks: Iterator[Chunk]) -> Future | None:
        """Begin a task of one or more of the chunks, if any are left."""

    @abc.abstractmethod
    def collect(self, task: Future) -> list[Piece]:
        """The results of a task that has ended. What it left undone, `start` begins again."""

    @abc.abstractmethod
    def stop(self) -> None:
        """Drop the tasks that are left, without waiting for them."""


def finished(executor: Executor, chunks: Iterator[Chunk]) -> Generator[Piece]:
    """Pieces as they come. The tasks that are out at once are bounded, and so is memory."""
    out: set[Future] = set()
    try:
        while True:
            while len(out) < executor.window() and (task := executor.start(chunks)):
                out.add(task)
            if not out:
                return
            ended, out = wait(out, _SECONDS_BETWEEN_LOOKS, FIRST_COMPLETED)
            for task in ended:
                yield from executor.collect(task)
    finally:
        executor.stop()


class Threads(Executor):
    """One for each core, or for each set of devices."""

    def __init__(self) -> None:
        self._compute = with_current_settings(compute)
        self._slots = max(thread_count() // self.hardware().devices, 1)
        self._pool = ThreadPoolExecutor(self._slots)

    def hardware(self, foreseen: Iterable[Chunk] = ()) -> Hardware:
        return Hardware.here()

    def window(self) -> int:
        return 2 * self._slots + 1

    def start(self, chunks: Iterator[Chunk]) -> Future | None:
        chunk = next(chunks, None)
        return chunk and self._pool.submit(self._compute, chunk)

    def collect(self, task: Future) -> list[Piece]:
        return task.result()

    def stop(self) -> None:
        self._pool.shutdown(wait=False, cancel_futures=True)
