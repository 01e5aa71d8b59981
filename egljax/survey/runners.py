"""Running tasks in this process or on a Dask cluster, with the same outcomes."""

import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import TYPE_CHECKING, Generic, Protocol, TypeVar

from egljax.errors import InputError, InputWarning
from egljax.survey.pieces import SaveError

if TYPE_CHECKING:
    from distributed import Client

Value = TypeVar("Value")


@dataclass(frozen=True)
class TaskOutcome(Generic[Value]):
    """What a task returned, or why its input could not be used, and what it warned of."""

    value: Value | None
    error: str | None
    notes: list[str]


class TaskRunner(Protocol):
    """Runs tasks, in this process or on a cluster."""

    def __call__(
        self, function: Callable[..., Value], tasks: Sequence[tuple[object, ...]]
    ) -> Iterator[tuple[int, TaskOutcome[Value]]]:
        """Call a function on each tuple of arguments; yield its index and outcome as each ends."""


@contextmanager
def open_runner(workers: int | None, scheduler: "str | Client | None") -> Iterator[TaskRunner]:
    """Run tasks in this process, on a new local cluster, or through a Dask scheduler."""
    if workers is None and scheduler is None:
        yield _run_here
        return
    from egljax.survey.cluster import open_cluster

    with open_cluster(workers, scheduler) as runner:
        yield runner


def _run_here(
    function: Callable[..., Value], tasks: Sequence[tuple[object, ...]]
) -> Iterator[tuple[int, TaskOutcome[Value]]]:
    for index, arguments in enumerate(tasks):
        yield index, attempt(function, arguments)


def attempt(function: Callable[..., Value], arguments: tuple[object, ...]) -> TaskOutcome[Value]:
    """Run one task. A bad input is its outcome; anything else is raised."""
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
    return TaskOutcome(value, cause, notes)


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


def in_words(error: Exception) -> str:
    """One line on a file that cannot be used."""
    if isinstance(error, OSError) and error.filename:
        return f"{error.filename}: {error.strerror}"
    return str(error)
