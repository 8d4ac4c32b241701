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
# A worker that cannot unpickle a task shuts down. Unpickling inside the task makes that an error.
_UNPACK_AND_CALL = toolz.compose(operator.methodcaller("__call__"), pickle.loads)


@contextlib.contextmanager
def client_at(address: str) -> Iterator[Any]:
    """A client of the scheduler at `address`."""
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

    def __init__(self, task: Any) -> None:
        self.task, self.marker = task, pickle.PickleBuffer(b"")

    def __reduce__(self) -> tuple[Any, ...]:
        return pickle.loads, (self.marker,)


class Scheduler:
    """The scheduler of a client, as one sweep uses it. Its tasks bear the sweep's `name`."""

    def __init__(self, client: Any, name: str) -> None:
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
        self._client, self._name, self._numbers = client, name, itertools.count()
        self._threads, self._looked = -1, -float("inf")
        self.threads()

    def threads(self) -> int:
        """Those of all its workers."""
        if time.monotonic() - self._looked > 1:
            with self._connection():
                each: Any = self._client.nthreads()
            threads = sum(each.values())
            if self._threads and not threads:
                warn("The scheduler has no workers. The sweep waits until some join.")
            self._threads, self._looked = threads, time.monotonic()
        return self._threads

    def share(self, value: Any) -> Shared:
        """Equal values are one. The workers keep it for as long as the result is kept here."""
        content = pickle.dumps(value, protocol=5)
        key = f"lvjax_shared_{self._name}-{hashlib.sha256(content).hexdigest()[:24]}"
        if (found := self._shared.get(key)) is None:
            quiet = {"distributed.admin.large-graph-warning-threshold": 2 * len(content) + 2**24}
            with self._connection(), dask.config.set(quiet):
                found = self._shared[key] = Shared(self._client.submit(bytes, content, key=key))
        return found

    def submit(self, function: Callable[..., Any], *args: Any) -> Future:
        """Begin a task. Cancelling the future drops it."""
        # Dask expects a task to last as long as others whose keys begin alike.
        key = f"lvjax_{function.__name__}_{self._name}-{next(self._numbers)}"
        known, needed = {id(each.marker): each.task for each in self._shared.values()}, []

        def is_in_band(buffer: pickle.PickleBuffer) -> bool:
            needed.extend([known[id(buffer)]] if id(buffer) in known else [])
            return id(buffer) not in known

        call = pickle.dumps(functools.partial(function, *args), 5, buffer_callback=is_in_band)
        with self._connection():
            for lost in (each for each in needed if each.status == "error"):
                lost.retry()  # its workers were ended
            task = self._client.submit(_UNPACK_AND_CALL, call, buffers=needed, key=key)
            loop: Any = self._client.loop
            return asyncio.run_coroutine_threadsafe(self._outcome(task), loop.asyncio_loop)

    async def _outcome(self, task: Any) -> Any:
        """Dask's own executor would wait for ever for a result that is lost on its way here."""

        async def fetched() -> tuple[Any, Exception | None]:
            try:
                return await task, None
            except Exception as error:
                return None, error

        try:
            # Dask fetches several results in one request. To cancel that would lose the others.
            result, fault = await asyncio.shield(fetched())
            if fault is not None:
                raise fault
            return result
        except Exception as error:
            if task.status != "error":
                with self._connection():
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
    def _connection(self) -> Iterator[None]:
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
