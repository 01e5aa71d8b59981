"""Tasks on a Dask cluster whose workers may die.

Dask blames a death on every task that it had sent to the worker, even one that only waited there.
So from the first death on, each worker is handed one task at a time, and the blame is counted here.
"""

import logging
import threading
import time
import warnings
from collections import Counter, deque
from collections.abc import Callable, Generator, Iterator, Sequence
from contextlib import ExitStack, closing, contextmanager
from typing import TYPE_CHECKING, Generic

from egljax._version import __version__
from egljax.errors import InputError, InputWarning, import_extra
from egljax.survey.runners import TaskOutcome, Value, attempt

if TYPE_CHECKING:
    from distributed import Client, Future, LocalCluster

distributed = import_extra("distributed", "dask")

#: How many seconds a run waits once all its workers are gone.
PATIENCE_SECONDS = 60.0

_CONNECT_SECONDS = 30
_POLL_SECONDS, _WORKER_POLL_SECONDS = 0.01, 0.5
#: A task is given up when it has been alone on so many workers as they died.
_MOST_DEATHS = 2
#: sep and the warnings filters keep global state, so a worker runs one task at a time.
_ONE_AT_A_TIME = threading.Lock()
_SCHEDULER_LOST = "the Dask scheduler was lost: run the same command again to resume"


@contextmanager
def open_cluster(
    workers: int | None, scheduler: "str | Client | None"
) -> Iterator["ClusterRunner"]:
    """Run tasks on a new local cluster, or on the user's, given its address or a client."""
    with ExitStack() as stack:
        if workers is not None:
            scheduler = stack.enter_context(local_cluster(workers))
        if isinstance(scheduler, distributed.Client):
            yield ClusterRunner(scheduler)
            return
        try:
            client = distributed.Client(scheduler, timeout=_CONNECT_SECONDS, set_as_default=False)
        except (OSError, ValueError) as error:
            raise InputError(f"cannot reach a Dask scheduler at {scheduler}: {error}") from error
        yield ClusterRunner(stack.enter_context(client))


def local_cluster(workers: int) -> "LocalCluster":
    """Single-threaded worker processes that only this machine can reach."""
    return distributed.LocalCluster(
        n_workers=workers,
        threads_per_worker=1,
        host="127.0.0.1",
        dashboard_address="127.0.0.1:0",
        worker_dashboard_address="127.0.0.1:0",
        scheduler_kwargs={"dashboard": False},
        memory_limit=None,
        silence_logs=logging.CRITICAL,
        # Otherwise the first worker takes most of a GPU's memory.
        env={"XLA_PYTHON_CLIENT_PREALLOCATE": "false"},
    )


class _Task(Generic[Value]):
    """A call that is opaque to Dask, which would otherwise search its arguments for tasks."""

    def __init__(self, function: Callable[..., Value], arguments: tuple[object, ...]) -> None:
        self.function, self.arguments, self.version = function, arguments, __version__

    def __call__(self) -> TaskOutcome[Value]:
        from egljax.backend.cache import enable_compilation_cache

        if self.version != __version__:
            raise InputError(f"a worker has egljax {__version__}, not {self.version}")
        with _ONE_AT_A_TIME:
            enable_compilation_cache()
            return attempt(self.function, self.arguments)


def _wait_until_idle() -> None:
    """Wait for any cancelled task to end: it runs on, and may yet kill its worker."""
    with _ONE_AT_A_TIME:
        # Dask does not restart a worker that dies while it is still starting.
        time.sleep(_WORKER_POLL_SECONDS)


class ClusterRunner:
    """Runs tasks through a Dask client."""

    def __init__(self, client: "Client") -> None:
        self.client = client
        self.workers: set[str] = set()
        self.last_polled = -float("inf")
        self.last_seen: float | None = None

    def __call__(
        self, function: Callable[..., Value], tasks: Sequence[tuple[object, ...]]
    ) -> Iterator[tuple[int, TaskOutcome[Value]]]:
        """Call a function on each tuple of arguments; yield its index and outcome as each ends."""
        left = {index: _Task(function, arguments) for index, arguments in enumerate(tasks)}
        if left and not self._live_workers() and self.last_seen is None:
            warnings.warn("the cluster has no worker yet: waiting", InputWarning, stacklevel=2)
        try:
            for strategy in (self._all_at_once, self._one_for_each_worker):
                with closing(strategy(dict(left))) as outcomes:
                    for index, outcome in outcomes:
                        del left[index]
                        yield index, outcome
        except (distributed.CancelledError, distributed.comm.CommClosedError) as error:
            raise ConnectionError(_SCHEDULER_LOST) from error

    def _all_at_once(
        self, tasks: dict[int, _Task[Value]]
    ) -> Generator[tuple[int, TaskOutcome[Value]], None, None]:
        """Submit all the tasks, and yield outcomes until they are done or a worker is gone."""
        known = self._live_workers()
        indices = {self.client.submit(task, pure=False): index for index, task in tasks.items()}
        ended = distributed.as_completed(indices, loop=self.client.loop)
        try:
            while indices and known <= (known := self._live_workers()):
                for future in ended.next_batch(block=False):
                    outcome = future.result()
                    yield indices.pop(future), outcome
                time.sleep(_POLL_SECONDS)
        except distributed.KilledWorker:
            return
        finally:
            ended.clear()
            for future in indices:
                future.release()

    def _one_for_each_worker(
        self, tasks: dict[int, _Task[Value]]
    ) -> Generator[tuple[int, TaskOutcome[Value]], None, None]:
        """Give each worker one task at a time, so that a death is blamed on the right one."""
        waiting, deaths = deque(tasks), Counter[int]()
        busy: dict[str, tuple[int | None, Future]] = {}
        idle: set[str] = set()
        try:
            while waiting or any(index is not None for index, _ in busy.values()):
                alive = self._live_workers()
                for worker, (index, future) in list(busy.items()):
                    if worker in alive and not future.done():
                        continue
                    del busy[worker]
                    if future.done() and not _was_killed(future):
                        outcome = future.result()
                        idle.add(worker)
                        if index is not None:
                            yield index, outcome
                    elif index is not None:
                        deaths[index] += 1
                        if deaths[index] < _MOST_DEATHS:
                            waiting.append(index)
                        else:
                            cause = "every worker that tried it died, perhaps out of memory"
                            yield index, TaskOutcome(None, cause, [])
                    future.release()
                for worker in sorted(alive - busy.keys())[: len(waiting)]:
                    index = waiting.popleft() if worker in idle else None
                    idle.discard(worker)
                    task = _wait_until_idle if index is None else tasks[index]
                    busy[worker] = index, self.client.submit(task, workers=[worker], pure=False)
                time.sleep(_POLL_SECONDS)
        finally:
            for _, future in busy.values():
                future.release()

    def _live_workers(self) -> set[str]:
        """The workers' addresses. Ends a run that has had workers, and has long had none."""
        now = time.monotonic()
        if now - self.last_polled < _WORKER_POLL_SECONDS:
            return self.workers
        try:
            self.workers, self.last_polled = set(self.client.nthreads()), now
        except (OSError, AttributeError) as error:  # A closed client has no scheduler.
            raise ConnectionError(_SCHEDULER_LOST) from error
        if self.workers:
            self.last_seen = now
        elif self.last_seen is not None and now - self.last_seen > PATIENCE_SECONDS:
            raise ConnectionError(
                f"all the Dask workers are gone, and none has come back in {PATIENCE_SECONDS:.0f} "
                "s: start new ones, and run the same command again to resume"
            )
        return self.workers


def _was_killed(future: "Future") -> bool:
    return future.status == "error" and isinstance(future.exception(), distributed.KilledWorker)
