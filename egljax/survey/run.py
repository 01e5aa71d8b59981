"""What every run over many files shares: its CCDs, its saved pieces, its workers and its log."""

import tempfile
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import asdict, dataclass, field, is_dataclass
from pathlib import Path
from typing import Generic, TypeVar

from egljax.errors import InputError, InputWarning
from egljax.io.companions import NO_PSF, ImageFiles, for_each
from egljax.io.fits_file import split_hdu
from egljax.survey.copies import find_copy, same_grids
from egljax.survey.inputs import Chip, find_overlaps, joint_bands, list_chips, on_one_scale
from egljax.survey.lists import GivenLists, Lists
from egljax.survey.pieces import Fingerprint, Pieces, file_stamp
from egljax.survey.runners import TaskRunner, open_runner
from egljax.survey.settings import SurveySettings

Settings = TypeVar("Settings", bound=SurveySettings)
Value = TypeVar("Value")


@dataclass
class Log:
    """Passes each message on once, and keeps those that tell of a failure."""

    failures: list[str] = field(default_factory=list)
    shown: set[str] = field(default_factory=set)

    def note(self, *messages: str) -> None:
        """Warn of what was assumed or repaired."""
        for message in messages:
            if message not in self.shown:
                self.shown.add(message)
                warnings.warn(message, InputWarning, stacklevel=2)

    def fail(self, message: str, *, fatal: bool = False) -> None:
        """Record a failure and warn of it; or raise it, if it is ``fatal`` to the whole run."""
        if fatal:
            raise InputError(message)
        if message not in self.failures:
            self.failures.append(message)
            self.note(f"{message} (left out; the rest go on)")


@dataclass
class Run(Generic[Settings]):
    """A run that has begun. Each pass over its CCDs or tiles is a call of ``each``."""

    images: list[ImageFiles]
    settings: Settings
    """The settings that the tasks are given, from ``SurveySettings.for_tasks``."""
    pieces: Pieces
    runner: TaskRunner
    log: Log
    progress: Callable[[str, int, int], None] | None

    def chips(self) -> tuple[list[Chip], float | None]:
        """The CCDs and their zero point, once the pixels show that none is a copy of another."""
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
        """Call ``function`` on each group of images, to compare their pixels."""
        tasks, names = [(group, self.settings) for group in groups], [g[0].ccd.name for g in groups]
        return self.each("Comparing", function, tasks, names) if groups else {}

    def listed(self) -> tuple[list[Chip], float | None]:
        """The CCDs on one scale of flux, and its zero point. This decides ``settings.frame``."""
        tasks = [(image, self.settings) for image in self.images]
        found = self.each("Reading", list_chips, tasks, [image.image for image in self.images])
        chips = [chip for part in found.values() for chip in part or ()]
        mapped = [chip for chip in chips if chip.ccd.wcs]
        if self.settings.frame is None:
            self.settings = self.settings.changed(frame="sky" if mapped else "pixel")
        if self.settings.frame == "pixel":
            return on_one_scale(chips)
        for chip in chips:
            if chip.ccd.wcs is None:
                message = f"{chip.ccd.name} has no WCS, so its shapes need --frame pixel"
                self.log.fail(message, fatal=not mapped)
        return on_one_scale(mapped)

    def each(
        self,
        stage: str,
        function: Callable[..., Value],
        tasks: Sequence[tuple[object, ...]],
        names: Sequence[str],
        pieces: Sequence[str] = (),
    ) -> dict[int, Value | None]:
        """Run the tasks whose ``pieces`` are not saved yet, and log failures under their ``names``.

        Returns the value of each that has succeeded, by its index in order; None if it was saved.
        """
        saved = (index for index, piece in enumerate(pieces) if self.pieces.has(piece))
        values: dict[int, Value | None] = dict.fromkeys(saved)
        waiting = [index for index in range(len(tasks)) if index not in values]
        tell = self.progress or (lambda *_: None)
        tell(stage, len(values), len(tasks))
        outcomes = self.runner(function, [tasks[index] for index in waiting])
        for count, (position, outcome) in enumerate(outcomes, len(values) + 1):
            index = waiting[position]
            self.log.note(*outcome.notes)
            if outcome.error is None:
                values[index] = outcome.value
            else:
                named = names[index].partition("[")[0] in outcome.error
                message = outcome.error if named else f"{names[index]}: {outcome.error}"
                self.log.fail(message, fatal=count == len(tasks) and not values)
            tell(stage, count, len(tasks))
        return dict(sorted(values.items()))


@contextmanager
def open_run(
    images: list[ImageFiles],
    settings: Settings,
    log: Log,
    *,
    stars: Lists | None,
    catalog: Lists | None = None,
) -> Iterator[Run[Settings]]:
    """Begin a run, or resume one with the same files, lists and settings; start its workers."""
    psfs = {image.psf for image in images}
    if NO_PSF in psfs and len(psfs) > 1:
        raise InputError("either every image has a PSF, or none has")
    absolute, for_tasks = [image.absolute() for image in images], settings.for_tasks()
    whole_run = _named_settings(for_tasks)
    whole_run["the list of files or their zero points"] = [asdict(image) for image in absolute]
    lists = {"the catalogue": catalog, "the list of stars": stars}
    each_image: list[Fingerprint] = [
        {spec: file_stamp(spec) for spec in image.files}
        | {name: given and given.digest(image.index) for name, given in lists.items()}
        for image in absolute
    ]
    if settings.workers is not None or settings.scheduler is not None:
        images = absolute
    with ExitStack() as stack:
        folder = Path(settings.pieces or stack.enter_context(tempfile.TemporaryDirectory()))
        pieces = Pieces(folder.expanduser().absolute())
        stack.enter_context(pieces.held())
        stack.callback(pieces.discard_if_unused)
        pieces.begin(whole_run, each_image, restart=settings.restart)
        runner = stack.enter_context(open_runner(settings.workers, settings.scheduler))
        yield Run(images, for_tasks, pieces, runner, log, settings.progress)


def input_paths(images: Sequence[ImageFiles], *lists: GivenLists | None) -> list[Path]:
    """Every file that a run reads, with the user's ``lists``, so that none is written over."""
    names, specs = [image.image for image in images], [s for one in images for s in one.files]
    for given in lists:
        specs += [spec for spec in for_each(names, given, "catalogues") if isinstance(spec, str)]
    return [split_hdu(spec)[0] for spec in specs]


def _named_settings(settings: object) -> Fingerprint:
    named: Fingerprint = {}
    for name, value in vars(settings).items():
        named |= _named_settings(value) if is_dataclass(value) else {f"the setting {name}": value}
    return named
