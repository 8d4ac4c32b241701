"""Talking to a Dask scheduler, and telling its faults from those of a task."""

import asyncio
import contextlib
import functools
import hashlib
import itertools
import logging
import operator
import pickle
import time
import weakref
from collections.abc import Callable, Iterator
from concurrent.futures import CancelledError, Future
from typing import Any

import dask.config
import distributed
import toolz

from .._errors import InputError, short_repr, warn

_SECONDS_TO_CONNECT = 3
_SECONDS_BETWEEN_THREAD_COUNTS = 1
# A worker that cannot unpickle a task shuts down. Unpickling inside the task makes that an error.
_UNPACK_AND_CALL = toolz.compose(operator.methodcaller("__call__"), pickle.loads)


@contextlib.contextmanager
def client_at(address: str) -> Iterator[distributed.Client]:
    """Connect to the scheduler at `address`, and yield a client, which is closed afterwards."""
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
        yield client
    finally:
        with contextlib.suppress(OSError):
            client.close(timeout=1)


class Shared:
    """A value that many tasks take, and that Dask sends to each worker once.

    In a task's pickle it is a buffer "out of band", whose bytes are the result of a task of their
    own. The scheduler can repeat that one, so no worker is indispensable.
    """

    def __init__(self, task: distributed.Future) -> None:
        self.task = task
        self.marker = pickle.PickleBuffer(b"")

    def __reduce__(self) -> tuple[Any, ...]:
        return pickle.loads, (self.marker,)


class Scheduler:
    """The scheduler of a client, as one sweep uses it. Its tasks bear the sweep's `name`."""

    def __init__(self, client: object, name: str) -> None:
        if not isinstance(client, distributed.Client):
            raise InputError(
                f"client must be a dask.distributed.Client, but is {short_repr(client)}."
            )
        if client.asynchronous:
            raise InputError(
                "A sweep waits for its results, so it cannot use an asynchronous client. Connect "
                "another with Client(ADDRESS), and call the sweep through asyncio.to_thread."
            )
        self._shared: weakref.WeakValueDictionary[str, Shared] = weakref.WeakValueDictionary()
        self._client = client
        self._name = name
        self._task_numbers = itertools.count()
        self._threads = -1  # not yet counted
        self._counted_at = -float("inf")
        self.threads()

    def threads(self) -> int:
        """Return how many threads the workers have in all. Warn when that has fallen to none."""
        if time.monotonic() - self._counted_at > _SECONDS_BETWEEN_THREAD_COUNTS:
            with self._translating_errors():
                by_worker: Any = self._client.nthreads()
            threads = sum(by_worker.values())
            if self._threads and not threads:
                warn("The scheduler has no workers. The sweep waits until some join.")
            self._threads = threads
            self._counted_at = time.monotonic()
        return self._threads

    def share(self, value: object) -> Shared:
        """Send a value to the scheduler once, and return what stands for it in a task's arguments.

        Equal values get the same `Shared`. The workers keep one for as long as it is kept here.
        """
        content = pickle.dumps(value, protocol=5)
        key = f"lvjax_shared_{self._name}-{hashlib.sha256(content).hexdigest()[:24]}"
        shared = self._shared.get(key)
        if shared is None:
            quiet = {"distributed.admin.large-graph-warning-threshold": 2 * len(content) + 2**24}
            with self._translating_errors(), dask.config.set(quiet):
                shared = self._shared[key] = Shared(self._client.submit(bytes, content, key=key))
        return shared

    def submit(self, function: Callable[..., Any], *args: object) -> Future:
        """Begin `function(*args)` as a task. Cancelling the future drops it."""
        # Dask expects a task to last as long as others whose keys begin alike.
        key = f"lvjax_{function.__name__}_{self._name}-{next(self._task_numbers)}"
        tasks_by_marker = {id(shared.marker): shared.task for shared in self._shared.values()}
        dependencies = []

        def is_in_band(buffer: pickle.PickleBuffer) -> bool:
            """Leave the marker of a `Shared` out of the pickle, and depend on its task."""
            if id(buffer) not in tasks_by_marker:
                return True
            dependencies.append(tasks_by_marker[id(buffer)])
            return False

        call = pickle.dumps(
            functools.partial(function, *args), protocol=5, buffer_callback=is_in_band
        )
        with self._translating_errors():
            for dependency in dependencies:
                if dependency.status == "error":  # its workers were ended
                    dependency.retry()
            task = self._client.submit(_UNPACK_AND_CALL, call, buffers=dependencies, key=key)
            loop: Any = self._client.loop
            return asyncio.run_coroutine_threadsafe(self._outcome(task), loop.asyncio_loop)

    async def _outcome(self, task: distributed.Future) -> Any:
        """Wait for a task, and return its result or raise its error.

        Dask's own executor would wait for ever for a result that is lost on its way here.
        """

        async def fetch() -> tuple[Any, Exception | None]:
            try:
                return await task, None
            except Exception as error:
                return None, error

        try:
            # Dask fetches several results in one request. To cancel that would lose the others.
            result, fault = await asyncio.shield(fetch())
            if fault is not None:
                raise fault
            return result
        except Exception as error:
            if task.status != "error":
                with self._translating_errors():
                    raise
            if _lacks_lvjax(error):
                raise InputError(
                    "A worker lacks this version of lvjax. "
                    "Start every worker from an environment like the caller's."
                ) from None
            raise
        finally:
            task.release()

    @contextlib.contextmanager
    def _translating_errors(self) -> Iterator[None]:
        """Turn a lost connection, or a cancellation by Dask, into an `InputError` that says so."""
        try:
            yield
        except Exception as error:
            cause = getattr(error, "reason", "unknown")
            lost = isinstance(error, OSError) or cause == "scheduler-connection-lost"
            if lost or self._client.status != "running":
                raise InputError("There is no longer a connection to the scheduler.") from None
            if isinstance(error, CancelledError):
                raise InputError(f"Dask cancelled the sweep. Its reason: {cause}.") from None
            raise


def _lacks_lvjax(error: Exception) -> bool:
    """Whether a task could not even be unpickled, and so could not compare versions."""
    if isinstance(error, ModuleNotFoundError):
        return (error.name or "").partition(".")[0] == "lvjax"
    return isinstance(error, AttributeError) and f"module '{__package__}." in str(error)
