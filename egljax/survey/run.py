"""What every run over many files shares: its CCDs, its saved pieces, its workers and its log."""

import tempfile
import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import asdict, dataclass, field, is_dataclass, replace
from pathlib import Path
from typing import TypeVar

import numpy as np

from egljax.errors import InputError, InputWarning
from egljax.io.companions import NO_PSF, ImageFiles
from egljax.survey.copies import find_copy, same_grids
from egljax.survey.inputs import Chip, list_chips, on_one_scale
from egljax.survey.lists import Lists
from egljax.survey.overlaps import find_overlaps, joint_bands
from egljax.survey.pieces import Fingerprint, Pieces, file_stamp
from egljax.survey.runners import TaskRunner, open_runner
from egljax.survey.settings import RunSettings, SurveySettings

Progress = Callable[[str, int, int], None]
Value = TypeVar("Value")


@dataclass
class Log:
    """Passes each message on once, and keeps those that tell of a failure."""

    failures: list[str] = field(default_factory=list)
    told: set[str] = field(default_factory=set)

    def note(self, *messages: str) -> None:
        """Warn of what was assumed or repaired."""
        for message in messages:
            if message not in self.told:
                self.told.add(message)
                warnings.warn(message, InputWarning, stacklevel=2)

    def fail(self, message: str, *, alone: bool = False) -> None:
        """``alone`` says that there is nothing else to go on with."""
        if alone:
            raise InputError(message)
        if message not in self.failures:
            self.failures.append(message)
            self.note(f"{message} (left out; the rest go on)")


@dataclass
class Run:
    """A run that has begun. Its passes go through ``each``."""

    images: list[ImageFiles]
    settings: SurveySettings
    pieces: Pieces
    runner: TaskRunner
    log: Log
    progress: Progress | None

    def chips(self) -> tuple[list[Chip], float | None]:
        """The same as ``listed``, once their pixels have shown that none is a copy of another."""
        chips, zero_point = self.listed()
        for group in (groups := [] if self.settings.separate else same_grids(chips)):
            # What the headers show to be wrong is told before any pixel is read.
            joint_bands(group, find_overlaps(group, separate=False))
        self.refuse_copies(groups)
        return chips, zero_point

    def refuse_copies(self, groups: list[list[Chip]]) -> None:
        """Raise InputError if two images of one group have the same noise."""
        if cause := next(filter(None, self.compare(find_copy, groups).values()), None):
            raise InputError(cause)

    def compare(
        self, function: Callable[[list[Chip], SurveySettings], Value], groups: list[list[Chip]]
    ) -> dict[int, Value | None]:
        """The pass, if any is needed, that reads the images of each group side by side."""
        tasks, names = [(group, self.settings) for group in groups], [g[0].ccd.name for g in groups]
        return self.each("Comparing", function, tasks, names) if groups else {}

    def listed(self) -> tuple[list[Chip], float | None]:
        """The CCDs on one scale of flux, and its zero point. This decides ``settings.frame``."""
        tasks = [(image, self.settings) for image in self.images]
        found = self.each("Reading", list_chips, tasks, [image.image for image in self.images])
        chips = [chip for _, part in sorted(found.items()) for chip in part or ()]
        mapped = [chip for chip in chips if chip.ccd.wcs]
        if self.settings.frame is None:
            self.settings = replace(self.settings, frame="sky" if mapped else "pixel")
        if self.settings.frame == "pixel":
            return on_one_scale(chips)
        for chip in chips:
            if chip.ccd.wcs is None:
                message = f"{chip.ccd.name} has no WCS, so its shapes need --frame pixel"
                self.log.fail(message, alone=not mapped)
        return on_one_scale(mapped)

    def each(
        self,
        stage: str,
        function: Callable[..., Value],
        tasks: Sequence[tuple[object, ...]],
        names: Sequence[str],
        saved: Sequence[bool] | None = None,
    ) -> dict[int, Value | None]:
        """Run the tasks that are not ``saved``, and log those that fail under their ``names``.

        Returns the value of each that has succeeded, by its place; None for one that was saved.
        """
        values: dict[int, Value | None] = dict.fromkeys(np.flatnonzero(saved or []).tolist())
        waiting = [place for place in range(len(tasks)) if place not in values]
        tell = self.progress or (lambda *_: None)
        tell(stage, len(values), len(tasks))
        outcomes = self.runner(function, [tasks[place] for place in waiting])
        for count, (position, outcome) in enumerate(outcomes, len(values) + 1):
            place = waiting[position]
            self.log.note(*outcome.notes)
            if outcome.error is None:
                values[place] = outcome.value
            else:
                named = names[place].partition("[")[0] in outcome.error
                message = outcome.error if named else f"{names[place]}: {outcome.error}"
                self.log.fail(message, alone=count == len(tasks) and not values)
            tell(stage, count, len(tasks))
        return values


@contextmanager
def open_run(
    images: list[ImageFiles],
    settings: SurveySettings,
    where: RunSettings,
    *,
    estimator: object,
    lists: Mapping[str, Lists | None],
    log: Log,
    progress: Progress | None = None,
) -> Iterator[Run]:
    """Begin a run, or resume one, and start its workers.

    It resumes only with the same files, ``settings``, ``estimator`` (a dataclass of the command's
    own settings) and ``lists`` (the user's catalogues, under the words that would name each).
    """
    psfs = {image.psf for image in images}
    if NO_PSF in psfs and len(psfs) > 1:
        raise InputError("either every image has a PSF, or none has")
    absolute = [image.absolute() for image in images]
    whole_run = _named_settings(settings) | _named_settings(estimator)
    whole_run["the list of files or their zero points"] = [asdict(image) for image in absolute]
    each_image: list[Fingerprint] = [
        {spec: file_stamp(spec) for spec in image.files}
        | {name: given and given.digest(image.index) for name, given in lists.items()}
        for image in absolute
    ]
    with ExitStack() as stack:
        folder = Path(where.pieces or stack.enter_context(tempfile.TemporaryDirectory()))
        pieces = Pieces(folder.expanduser().absolute())
        stack.enter_context(pieces.held())
        stack.callback(pieces.discard_if_unused)
        pieces.begin(whole_run, each_image, restart=where.restart)
        runner = stack.enter_context(open_runner(where.workers, where.scheduler))
        yield Run(absolute if where.elsewhere else images, settings, pieces, runner, log, progress)


def _named_settings(settings: object) -> Fingerprint:
    named: Fingerprint = {}
    for name, value in vars(settings).items():
        named |= _named_settings(value) if is_dataclass(value) else {f"the setting {name}": value}
    return named
