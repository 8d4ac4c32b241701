"""The executor whose workers are Dask's."""

import contextlib
import itertools
import logging
import time
from collections.abc import Iterator
from concurrent.futures import FIRST_COMPLETED, CancelledError, Future, wait
from typing import Any

import equinox as eqx
import jax

from .._errors import InputError, brief, warn
from .._extras import needing
from .._precision import is_double
from ._chunks import Chunk, Hardware
from ._compute import Piece
from ._executor import Executor

with needing("cluster", "A sweep on several machines"):
    import distributed

    from . import _worker
    from ._pickling import packed

_SECONDS_TO_CONNECT = 3
# Long enough to dwarf the scheduler's costs; short enough that a lost task hardly matters.
_SECONDS_IN_A_TASK = 1.0
_BYTES_IN_A_TASK = 2**26


@contextlib.contextmanager
def connected(address: str) -> Iterator["Cluster"]:
    """The executor of the scheduler at `address`."""
    # Whatever goes wrong is told once, by an error.
    for name in ("distributed", "distributed.client", "tornado", "asyncio"):
        logging.getLogger(name).setLevel(logging.CRITICAL)
    try:
        client = distributed.Client(address, timeout=_SECONDS_TO_CONNECT, set_as_default=False)
    except (OSError, ValueError, TypeError, ImportError) as error:
        reason = f"no answer in {_SECONDS_TO_CONNECT} s" if isinstance(error, OSError) else error
        raise InputError(
            f"Cannot reach a Dask scheduler at {address}: {reason}. "
            "Give the address that `dask scheduler` prints, as tcp://HOST:PORT."
        ) from None
    try:
        yield Cluster(client)
    finally:
        with contextlib.suppress(OSError):
            client.close(timeout=1)


class Cluster(Executor):
    """A task holds all that it needs, so workers may come and go."""

    def __init__(self, client: Any) -> None:
        if not isinstance(client, distributed.Client):
            raise InputError(f"client must be a dask.distributed.Client, but is {brief(client)}.")
        self._client, self._requirements = client, (_worker.versions(), is_double())
        self._slots, self._looked, self._stride = -1, -float("inf"), 1
        self._forms: dict[Any, bytes] = {}
        self._latest: tuple[Any, bytes, list[Any]] = None, b"", []
        self.slots()
        self._executor = client.get_executor(pure=False)

    def hardware(self) -> Hardware:
        """Every worker is asked, so that all load JAX at once. The first answer counts."""
        asked = range(max(self.slots(), 1))
        tasks = [self._executor.submit(_worker.hardware, self._requirements) for _ in asked]
        while not (done := wait(tasks, 1, FIRST_COMPLETED).done):
            self.slots()
        return Hardware(*self._result(done.pop()))

    def slots(self) -> int:
        if time.monotonic() - self._looked > 1:
            with self._explained():
                threads: Any = self._client.nthreads()
            slots = sum(threads.values())
            if self._slots and not slots:
                warn("The scheduler has no workers. The sweep waits until some join.")
            self._slots, self._looked = slots, time.monotonic()
        return self._slots

    def start(self, chunks: Iterator[Chunk]) -> Future | None:
        payloads = [self._payload(chunk) for chunk in itertools.islice(chunks, self._stride)]
        with self._explained():
            return (
                self._executor.submit(_worker.work, self._requirements, payloads)
                if payloads
                else None
            )

    def _payload(self, chunk: Chunk) -> _worker.Payload:
        if self._latest[0] is not chunk.job:
            self._latest = chunk.job, *self._taken_apart(chunk)
        fields = {name: v for name, v in vars(chunk).items() if name not in ("job", "entries")}
        return _worker.Payload(self._latest[1], self._latest[2], fields)

    def _taken_apart(self, chunk: Chunk) -> tuple[bytes, list[Any]]:
        """Workers unpack each form once, so a user's code keeps its identity and its program."""
        arrays, rest = eqx.partition(chunk.job, eqx.is_array)
        numbers, structure = jax.tree.flatten(arrays)
        form = structure, chunk.entries, *jax.tree.leaves(rest)
        if form not in self._forms:
            self._forms[form] = packed(
                (eqx.combine(jax.tree.map(_blank, arrays), rest), chunk.entries)
            )
        return self._forms[form], jax.device_get(numbers)

    def collect(self, task: Future) -> list[Piece]:
        pieces, count, seconds = self._result(task)
        size = sum(leaf.nbytes for _, leaves in pieces for leaf in leaves)
        growth = min(_SECONDS_IN_A_TASK / seconds, _BYTES_IN_A_TASK / size, 2)
        self._stride = max(int(count * growth), 1)
        return [Piece(*piece) for piece in pieces]

    def stop(self) -> None:
        with contextlib.suppress(OSError, RuntimeError, CancelledError):
            self._executor.shutdown(wait=False)

    def _result(self, task: Future) -> Any:
        with self._explained():
            return task.result()

    @contextlib.contextmanager
    def _explained(self) -> Iterator[None]:
        try:
            yield
        except distributed.KilledWorker:
            raise InputError(
                "One chunk has killed several workers in turn, most likely by filling their "
                "memory. Give them more, or give a smaller chunk."
            ) from None
        except Exception as error:
            if isinstance(error, OSError | CancelledError) or self._client.status != "running":
                raise InputError("There is no longer a connection to the scheduler.") from None
            raise


def _blank(_: Any) -> _worker.Blank:
    return _worker.Blank()
