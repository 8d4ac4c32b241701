"""The executor whose workers are Dask's.

It packs chunks into tasks of about a second each, and sends again whatever a worker left undone or
died with. `_scheduler.py` talks to Dask, and `_worker.py` is the other end.
"""

import contextlib
import itertools
import secrets
import time
from collections import deque
from collections.abc import Hashable, Iterable, Iterator
from concurrent.futures import FIRST_COMPLETED, Future, wait
from typing import Any, NamedTuple

from .._errors import InputError, warn
from .._extras import requires_extra
from .._jax_settings import jax_settings
from ..solving import Job
from . import _worker
from ._chunks import Chunk, Hardware
from ._compute import FinishedMembers
from ._executor import Executor

with requires_extra("cluster", "A sweep on several machines"):
    from distributed import Client, KilledWorker

    from ._forms import form_of, outline_key, split_job
    from ._scheduler import Scheduler, client_at

# An adaptive cluster grows by the tasks that it sees. Until a worker has timed some chunks, a task
# has only one. So the work is shown by degrees, after a moment in which to get that timing.
_SECONDS_FOR_A_TIMING = 0.5
_FIRST_TASKS, _MORE_FOR_EACH_DONE, _MOST_TASKS = 256, 16, 4096
# The tasks that are shown to the scheduler hold no more than this between them.
_BYTES_IN_FLIGHT = 2**28
# A larger part of a job is sent to each worker once, and not with every task.
_BYTES_TO_SHARE = 2**17
# The sweep stops once so many workers have ended while they held the same chunk.
_MOST_DEATHS = 12
# A batch system ends many workers together. Work that waits this long misses the rest of them.
_SECONDS_AFTER_A_DEATH = 1.0


@contextlib.contextmanager
def connected(address: str) -> Iterator["Cluster"]:
    """Connect to the scheduler at `address`, and yield an executor on its workers."""
    with client_at(address) as client:
        yield Cluster(client)


class _Parcel(NamedTuple):
    """A chunk on its way to a worker."""

    payload: _worker.Payload
    deaths: int = 0
    """How many workers have ended while they held it."""
    not_before: float = 0.0
    """The earliest `time.monotonic()` at which to send it."""


class _PackedJob(NamedTuple):
    """A job, with its two parts as they are sent."""

    job: Job
    form: Any
    numbers: list[Any]


class Cluster(Executor):
    """The executor on Dask. Its scheduler holds all that tasks need, so workers may come and go."""

    def __init__(self, client: Client) -> None:
        self._caller = _worker.Caller(
            versions=_worker.versions(),
            settings=jax_settings(),
            process=_worker.THIS_PROCESS,
            sweep=secrets.token_hex(4),
        )
        self._scheduler = Scheduler(client, self._caller.sweep)
        self._chunks_in_a_task = 1
        self._tasks_to_show = _FIRST_TASKS
        self._bytes_in_last_task = 1
        self._first_task_sent = float("inf")
        self._warned_of_deaths = False
        self._forms: dict[Hashable, Any] = {}
        self._last_packed: _PackedJob | None = None
        self._in_flight: dict[Future, list[_Parcel]] = {}
        self._to_resend: deque[_Parcel] = deque()

    def hardware(self, foreseen: Iterable[Chunk] = ()) -> Hardware:
        """Ask every worker for its hardware, so that all load JAX at once. The first answer counts.

        With no worker yet, a question for each foreseen chunk shows how much work is to come.
        """
        count = self._scheduler.threads() or len(list(itertools.islice(foreseen, _FIRST_TASKS)))
        asked: dict[Future, int] = {}  # each question, and the workers that have died with it

        def ask(deaths: int) -> None:
            asked[self._scheduler.submit(_worker.hardware, self._caller)] = deaths

        try:
            for _ in range(max(count, 1)):
                ask(0)
            while True:
                self._scheduler.threads()  # warns if no worker is left
                for task in wait(asked, 1, FIRST_COMPLETED).done:
                    try:
                        return Hardware(*task.result())
                    except KilledWorker as error:
                        ask(self._count_deaths(error, asked.pop(task)))
        finally:
            _cancel(asked)

    def most_in_flight(self) -> int:
        """Return enough to keep the workers busy; and soon more, for an adaptive cluster to see."""
        threads = self._scheduler.threads()
        to_show = min(
            self._tasks_to_show,
            max(_MOST_TASKS, 16 * threads),
            _BYTES_IN_FLIGHT // self._bytes_in_last_task,
        )
        has_waited = time.monotonic() - self._first_task_sent > _SECONDS_FOR_A_TIMING
        return max(2 * threads + 1, to_show if has_waited else 0)

    def start(self, chunks: Iterator[Chunk]) -> Future | None:
        if self._to_resend:
            count = min(self._chunks_in_a_task, len(self._to_resend))
            parcels = [self._to_resend.popleft() for _ in range(count)]
        else:
            new = itertools.islice(chunks, self._chunks_in_a_task)
            parcels = [_Parcel(self._payload(chunk)) for chunk in new]
        if not parcels:
            return None
        time.sleep(max(max(parcel.not_before for parcel in parcels) - time.monotonic(), 0))
        payloads = [parcel.payload for parcel in parcels]
        self._bytes_in_last_task = _bytes_in_task(payloads)
        task = self._scheduler.submit(_worker.work, self._caller, payloads)
        self._in_flight[task] = parcels
        self._first_task_sent = min(self._first_task_sent, time.monotonic())
        return task

    def _payload(self, chunk: Chunk) -> _worker.Payload:
        """Pack a chunk. Those of one job come in a row, so the job is packed once for them all."""
        if self._last_packed is None or self._last_packed.job is not chunk.job:
            outline, numbers = split_job(chunk.job)
            key = outline_key(outline), chunk.entries
            if key not in self._forms:
                self._forms[key] = self._share_if_large(form_of(outline, chunk))
            numbers = [self._share_if_large(array) for array in numbers]
            self._last_packed = _PackedJob(chunk.job, self._forms[key], numbers)
        in_the_form = "job", "prepared", "entries"
        fields = {name: value for name, value in vars(chunk).items() if name not in in_the_form}
        return _worker.Payload(self._last_packed.form, self._last_packed.numbers, fields)

    def _share_if_large(self, part: object) -> Any:
        return self._scheduler.share(part) if _bytes_in(part) > _BYTES_TO_SHARE else part

    def collect(self, task: Future) -> list[FinishedMembers]:
        parcels = self._in_flight.pop(task)
        try:
            report: _worker.TaskReport = task.result()
        except KilledWorker as error:
            later = time.monotonic() + _SECONDS_AFTER_A_DEATH
            self._to_resend += [
                _Parcel(parcel.payload, self._count_deaths(error, parcel.deaths), later)
                for parcel in parcels
            ]
            return []
        self._to_resend += parcels[report.chunks_done :]
        self._chunks_in_a_task = report.chunks_in_a_task
        self._tasks_to_show += _MORE_FOR_EACH_DONE
        return [FinishedMembers(*piece) for piece in report.pieces]

    def stop(self) -> None:
        _cancel(self._in_flight)

    def _count_deaths(self, error: KilledWorker, deaths: int) -> int:
        """Add to `deaths` those after which Dask gave a task up. Warn, or if too many, raise."""
        deaths += error.allowed_failures + 1
        what = f"Workers ended while they held the same runs: {deaths} in turn"
        what += f", the last at {error.last_worker.address}. Its log says why"
        if deaths >= _MOST_DEATHS:
            raise InputError(
                f"{what}: perhaps a time limit, a crash in the model, or a lack of memory, "
                "for which a smaller chunk helps."
            ) from None
        if not self._warned_of_deaths:
            self._warned_of_deaths = True
            warn(f"{what}. The runs are sent again, until {_MOST_DEATHS} have ended so.")
        return deaths


def _bytes_in_task(payloads: list[_worker.Payload]) -> int:
    """Return the size of a task. What several chunks share is sent once."""
    parts = (
        part for each in payloads for part in (each.form, *each.numbers, *each.fields["values"])
    )
    return sum({id(part): _bytes_in(part) for part in parts}.values())


def _bytes_in(part: object) -> int:
    """Return the size of some bytes or an array. A `Shared` is not in the task, so it counts 0."""
    return len(part) if isinstance(part, bytes) else getattr(part, "nbytes", 0)


def _cancel(tasks: Iterable[Future]) -> None:
    for task in tasks:
        with contextlib.suppress(RuntimeError):  # the client's loop may have closed
            task.cancel()
