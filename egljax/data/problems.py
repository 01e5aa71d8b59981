"""Why an object's input cannot be used: bits while it is measured, and words at the top."""

import enum
from collections.abc import Iterator

import numpy as np


class Problem(enum.IntFlag):
    """Why an object has the flag BadInput."""

    WEIGHT = 1
    PSF = 2
    GEOMETRY = 4
    PHOTOMETRY = 8
    NOISE_LEVEL = 16
    NOISE_MODEL = 32

    @property
    def words(self) -> str:
        """What the object comes with."""
        return _WORDS[self]


_WORDS = {
    Problem.WEIGHT: "a negative weight",
    Problem.PSF: "an empty PSF, or one with NaN or no positive flux",
    Problem.GEOMETRY: "a singular or non-finite Jacobian or offset",
    Problem.PHOTOMETRY: "a non-finite sky, or a flux_scale that is not positive",
    Problem.NOISE_LEVEL: "noise that cannot be estimated from the pixels (give a weight)",
    Problem.NOISE_MODEL: "an empty noise image, power spectrum or correlation",
}


def in_words(problems: np.ndarray) -> Iterator[tuple[str, np.ndarray]]:
    """Each problem that occurs, with the rows that have it."""
    for problem in Problem:
        if len(rows := np.flatnonzero(problems & int(problem))):
            yield problem.words, rows
