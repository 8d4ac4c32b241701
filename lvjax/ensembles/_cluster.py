"""The executor whose workers are Dask's."""

import contextlib
import itertools
import secrets
import time
from collections import deque
from collections.abc import Iterable, Iterator
from concurrent.futures import FIRST_COMPLETED, Future, wait
from typing import Any, NamedTuple

from .._errors import InputError, warn
from .._extras import requires_extra
from .._jax_settings import jax_settings
from . import _worker
from ._chunks import Chunk, Hardware
from ._compute import Piece
from ._executor import Executor

with requires_extra("cluster", "A sweep on several machines"):
    from distributed import KilledWorker

    from ._forms import form_of, identity, taken_apart
    from ._scheduler import Scheduler, client_at

# An adaptive cluster grows by the tasks that it sees. Until a worker has timed some chunks, a task
# has only one. So the work is shown by degrees, after a moment in which to get that timing.
_SECONDS_FOR_A_TIMING = 0.5
_FIRST_TASKS, _MORE_FOR_EACH_DONE, _MOST_TASKS = 256, 16, 4096
_BYTES_OUT = 2**28
_BYTES_TO_SHARE = 2**17
_MOST_DEATHS = 12
# A batch system ends many workers together. Work that waits this long misses the rest of them.
_SECONDS_AFTER_A_DEATH = 1.0


@contextlib.contextmanager
def connected(address: str) -> Iterator["Cluster"]:
    """The executor of the scheduler at `address`."""
    with client_at(address) as client:
        yield Cluster(client)


class _Parcel(NamedTuple):
    """A chunk on its way, and how many workers have ended while they held it."""

    payload: _worker.Payload
    deaths: int = 0
    not_before: float = 0.0


class Cluster(Executor):
    """The scheduler holds all that a task needs, so workers may come and go."""

    def __init__(self, client: Any) -> None:
        self._caller = _worker.Caller(
            _worker.versions(), jax_settings(), _worker.THIS_PROCESS, secrets.token_hex(4)
        )
        self._scheduler = Scheduler(client, self._caller.sweep)
        self._stride, self._shown, self._task_bytes = 1, _FIRST_TASKS, 1
        self._began, self._warned = float("inf"), False
        self._forms: dict[Any, Any] = {}
        self._latest: tuple[Any, Any, list[Any]] = None, b"", []
        self._out: dict[Future, list[_Parcel]] = {}
        self._again: deque[_Parcel] = deque()

    def hardware(self, foreseen: Iterable[Chunk] = ()) -> Hardware:
        """Every worker is asked, so that all load JAX at once. The first answer counts.

        With no worker yet, a question for each foreseen chunk shows how much work is to come.
        """
        count = self._scheduler.threads() or len(list(itertools.islice(foreseen, _FIRST_TASKS)))
        asked: dict[Future, int] = {}

        def ask(deaths: int) -> None:
            asked[self._scheduler.submit(_worker.hardware, self._caller)] = deaths

        try:
            for _ in range(max(count, 1)):
                ask(0)
            while True:
                self._scheduler.threads()
                for task in wait(asked, 1, FIRST_COMPLETED).done:
                    try:
                        return Hardware(*task.result())
                    except KilledWorker as error:
                        ask(self._after(error, asked.pop(task)))
        finally:
            _cancel(asked)

    def window(self) -> int:
        threads = self._scheduler.threads()
        shown = min(self._shown, max(_MOST_TASKS, 16 * threads), _BYTES_OUT // self._task_bytes)
        waited = time.monotonic() - self._began > _SECONDS_FOR_A_TIMING
        return max(2 * threads + 1, shown if waited else 0)

    def start(self, chunks: Iterator[Chunk]) -> Future | None:
        if self._again:
            parcels = [self._again.popleft() for _ in range(min(self._stride, len(self._again)))]
        else:
            parcels = [_Parcel(self._payload(c)) for c in itertools.islice(chunks, self._stride)]
        if not parcels:
            return None
        time.sleep(max(max(parcel.not_before for parcel in parcels) - time.monotonic(), 0))
        payloads = [parcel.payload for parcel in parcels]
        self._task_bytes = _size(payloads)
        task = self._scheduler.submit(_worker.work, self._caller, payloads)
        self._out[task], self._began = parcels, min(self._began, time.monotonic())
        return task

    def _payload(self, chunk: Chunk) -> _worker.Payload:
        if self._latest[0] is not chunk.job:
            outline, numbers = taken_apart(chunk.job)
            if (key := (identity(outline), chunk.entries)) not in self._forms:
                self._forms[key] = self._sent(form_of(outline, chunk))
            self._latest = chunk.job, self._forms[key], [*map(self._sent, numbers)]
        in_the_form = "job", "prepared", "entries"
        fields = {name: value for name, value in vars(chunk).items() if name not in in_the_form}
        return _worker.Payload(self._latest[1], self._latest[2], fields)

    def _sent(self, part: Any) -> Any:
        return self._scheduler.share(part) if _bytes(part) > _BYTES_TO_SHARE else part

    def collect(self, task: Future) -> list[Piece]:
        parcels = self._out.pop(task)
        try:
            report = task.result()
        except KilledWorker as error:
            later = time.monotonic() + _SECONDS_AFTER_A_DEATH
            self._again += [
                _Parcel(p.payload, self._after(error, p.deaths), later) for p in parcels
            ]
            return []
        self._again += parcels[report.done :]
        self._stride, self._shown = report.stride, self._shown + _MORE_FOR_EACH_DONE
        return [Piece(*piece) for piece in report.pieces]

    def stop(self) -> None:
        _cancel(self._out)

    def _after(self, error: KilledWorker, deaths: int) -> int:
        """`deaths`, and those after which Dask gave a task up; unless that is too many to go on."""
        deaths += error.allowed_failures + 1
        what = f"Workers ended while they held the same runs: {deaths} in turn"
        what += f", the last at {error.last_worker.address}. Its log says why"
        if deaths >= _MOST_DEATHS:
            raise InputError(
                f"{what}: perhaps a time limit, a crash in the model, or a lack of memory, "
                "for which a smaller chunk helps."
            ) from None
        if not self._warned:
            self._warned = True
            warn(f"{what}. The runs are sent again, until {_MOST_DEATHS} have ended so.")
        return deaths


def _size(payloads: list[_worker.Payload]) -> int:
    """In bytes. What several chunks share is sent once."""
    parts = (
        part for each in payloads for part in (each.form, *each.numbers, *each.fields["values"])
    )
    return sum({id(part): _bytes(part) for part in parts}.values())


def _bytes(part: Any) -> int:
    return len(part) if isinstance(part, bytes) else getattr(part, "nbytes", 0)


def _cancel(tasks: Iterable[Future]) -> None:
    for task in tasks:
        with contextlib.suppress(RuntimeError):  # the client's loop may have closed
            task.cancel()
