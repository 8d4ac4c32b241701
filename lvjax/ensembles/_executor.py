"""Who computes the chunks: by default, threads of this process."""

import abc
from collections.abc import Generator, Iterable, Iterator
from concurrent.futures import FIRST_COMPLETED, Future, ThreadPoolExecutor, wait

from .._jax_settings import with_current_settings
from ..hints import thread_count
from ._chunks import Chunk, Hardware
from ._compute import FinishedMembers, compute_chunk

# If no task ends for so long, the executor is asked again how many should be in flight.
_SECONDS_BETWEEN_POLLS = 0.5


class Executor(abc.ABC):
    """Something that computes chunks in the background, as tasks. `run_chunks` drives it."""

    @abc.abstractmethod
    def hardware(self, foreseen: Iterable[Chunk] = ()) -> Hardware:
        """Return the hardware of one of its processes, for which the chunks will be cut.

        `foreseen` is the work, as this process would cut it.
        """

    @abc.abstractmethod
    def most_in_flight(self) -> int:
        """Return how many tasks should be running or waiting at this moment."""

    @abc.abstractmethod
    def start(self, chunks: Iterator[Chunk]) -> Future | None:
        """Begin a task of one or more of the chunks. Return None if none is left."""

    @abc.abstractmethod
    def collect(self, task: Future) -> list[FinishedMembers]:
        """Return the results of an ended task. What it left undone, `start` begins again."""

    @abc.abstractmethod
    def stop(self) -> None:
        """Drop the tasks that are left, without waiting for them."""


def run_chunks(executor: Executor, chunks: Iterator[Chunk]) -> Generator[FinishedMembers]:
    """Yield the chunks' results as they come. The tasks in flight are bounded, and so is memory."""
    in_flight: set[Future] = set()
    try:
        while True:
            while len(in_flight) < executor.most_in_flight():
                task = executor.start(chunks)
                if task is None:
                    break
                in_flight.add(task)
            if not in_flight:
                return
            ended, in_flight = wait(in_flight, _SECONDS_BETWEEN_POLLS, FIRST_COMPLETED)
            for task in ended:
                yield from executor.collect(task)
    finally:
        executor.stop()


class Threads(Executor):
    """The executor on this process: a thread for each core, or for each set of devices."""

    def __init__(self) -> None:
        self._compute = with_current_settings(compute_chunk)
        self._threads = max(thread_count() // self.hardware().devices, 1)
        self._pool = ThreadPoolExecutor(self._threads)

    def hardware(self, foreseen: Iterable[Chunk] = ()) -> Hardware:
        return Hardware.here()

    def most_in_flight(self) -> int:
        return 2 * self._threads + 1

    def start(self, chunks: Iterator[Chunk]) -> Future | None:
        chunk = next(chunks, None)
        return None if chunk is None else self._pool.submit(self._compute, chunk)

    def collect(self, task: Future) -> list[FinishedMembers]:
        return task.result()

    def stop(self) -> None:
        self._pool.shutdown(wait=False, cancel_futures=True)
