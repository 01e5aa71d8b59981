"""Running tasks in this process or on a Dask cluster, with the same outcomes."""

import logging
import threading
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from typing import Any, NamedTuple

from egljax._version import __version__
from egljax.errors import InputError, InputWarning, import_extra
from egljax.survey.pieces import SaveError

_CONNECT_SECONDS = 30
#: sep and the warnings filters keep global state, so a worker runs one task at a time.
_ONE_AT_A_TIME = threading.Lock()


class Outcome(NamedTuple):
    """What a task returned, or why its input could not be used, and what it warned of."""

    value: Any
    error: str | None
    notes: list[str]


#: Calls a function on each tuple of arguments, and yields (position, outcome) as each ends.
Runner = Callable[[Callable[..., Any], Sequence[tuple[Any, ...]]], Iterator[tuple[int, Outcome]]]


@contextmanager
def noted() -> Iterator[list[str]]:
    """Collect the InputWarnings of a block as text, in a list that is filled as it ends."""
    notes: list[str] = []
    try:
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", InputWarning)
            yield notes
    finally:
        for warning in caught:
            if issubclass(warning.category, InputWarning):
                notes.append(str(warning.message))
            else:
                warnings.warn(warning.message, stacklevel=3)


@contextmanager
def open_runner(workers: int | None, scheduler: Any) -> Iterator[Runner]:
    """In-process, on a new local cluster, or through a scheduler's address or a Dask client."""
    if workers is None and scheduler is None:
        yield _run_here
        return
    distributed = import_extra("distributed", "dask")
    with ExitStack() as stack:
        if workers is not None:
            scheduler = stack.enter_context(local_cluster(workers))
        if not isinstance(scheduler, distributed.Client):
            try:
                client = distributed.Client(
                    scheduler, timeout=_CONNECT_SECONDS, set_as_default=False
                )
            except (OSError, ValueError) as error:
                raise InputError(
                    f"cannot reach a Dask scheduler at {scheduler}: {error}"
                ) from error
            scheduler = stack.enter_context(client)
        yield lambda function, tasks: _run_on(scheduler, function, tasks)


def local_cluster(workers: int) -> Any:
    """Single-threaded worker processes that only this machine can reach."""
    return import_extra("distributed", "dask").LocalCluster(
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


def _run_here(
    function: Callable[..., Any], tasks: Sequence[tuple[Any, ...]]
) -> Iterator[tuple[int, Outcome]]:
    for position, arguments in enumerate(tasks):
        yield position, _attempt(function, arguments)


def _run_on(
    client: Any, function: Callable[..., Any], tasks: Sequence[tuple[Any, ...]]
) -> Iterator[tuple[int, Outcome]]:
    distributed = import_extra("distributed", "dask")
    if tasks and not client.nthreads():
        warnings.warn("the cluster has no worker yet: waiting", InputWarning, stacklevel=2)
    futures = {
        client.submit(_WorkerTask(function, arguments), pure=False): position
        for position, arguments in enumerate(tasks)
    }
    for future in distributed.as_completed(futures, loop=client.loop):
        try:
            outcome = future.result()
        except distributed.KilledWorker:
            outcome = Outcome(None, "every worker that tried it died, perhaps out of memory", [])
        except (distributed.CancelledError, distributed.comm.CommClosedError) as error:
            message = "the Dask scheduler was lost: run the same command again to resume"
            raise ConnectionError(message) from error
        yield futures.pop(future), outcome


class _WorkerTask:
    """Opaque to Dask, which would otherwise take the arguments apart in search of tasks."""

    def __init__(self, function: Callable[..., Any], arguments: tuple[Any, ...]) -> None:
        self.function, self.arguments, self.version = function, arguments, __version__

    def __call__(self) -> Outcome:
        from egljax.batch import enable_compilation_cache

        if self.version != __version__:
            raise InputError(f"a worker has egljax {__version__}, not {self.version}")
        with _ONE_AT_A_TIME:
            enable_compilation_cache()
            return _attempt(self.function, self.arguments)


def _attempt(function: Callable[..., Any], arguments: tuple[Any, ...]) -> Outcome:
    value, cause = None, None
    with noted() as notes:
        try:
            value = function(*arguments)
        except SaveError:
            raise
        except (InputError, OSError) as error:
            cause = in_words(error)
        except MemoryError:
            cause = "there is not enough memory"
    return Outcome(value, cause, notes)


def in_words(error: Exception) -> str:
    """One line on a file that cannot be used."""
    if isinstance(error, OSError) and error.filename:
        return f"{error.filename}: {error.strerror}"
    return str(error)
