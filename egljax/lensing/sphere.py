"""Positions as unit vectors. A catalogue in pixels is laid on a small piece of the same sphere."""

from dataclasses import dataclass
from typing import Literal

import numpy as np
from numpy.typing import ArrayLike

from egljax.geometry.sphere import unit_vectors
from egljax.lensing.parts import Part

ARCMIN = np.radians(1 / 60)
#: The angle that stands for a pixel. It sets only the scales at which the tests begin.
_PIXEL = ARCMIN / 300


def angles(vectors: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """(ra, dec) in radians, of vectors of any length."""
    x, y, z = np.moveaxis(vectors, -1, 0)
    return np.arctan2(y, x), np.arctan2(z, np.hypot(x, y))


def normalized(vectors: np.ndarray) -> np.ndarray:
    """Vectors (..., 3) scaled to unit length."""
    return vectors / np.linalg.norm(vectors, axis=-1, keepdims=True)


def local_axes(vectors: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The directions west and north at each position: the axes of its shapes."""
    ra = angles(vectors)[0]
    west = np.stack([np.sin(ra), -np.cos(ra), np.zeros_like(ra)], -1)
    return west, np.cross(west, vectors)


def on_tangent_plane(vectors: np.ndarray, center: np.ndarray) -> np.ndarray:
    """(..., 2): west and north of ``center``, in radians. The projection keeps angles."""
    return vectors @ np.stack(local_axes(center), -1) * (2 / (1 + vectors @ center))[..., None]


def rotation_to_plane(vectors: np.ndarray, center: np.ndarray) -> np.ndarray:
    """The factor that takes g1 + i g2 from each position's own axes to the tangent plane's."""
    ahead = normalized(vectors + 1e-6 * local_axes(vectors)[0])
    step = (on_tangent_plane(ahead, center) - on_tangent_plane(vectors, center)) @ [1, 1j]
    return step / step.conj()


@dataclass(frozen=True)
class PositionFrame:
    """The coordinates of a catalogue's rows, in the frame of its shapes."""

    kind: Literal["sky", "pixel", "none"]

    @classmethod
    def of(cls, part: Part) -> "PositionFrame":
        """A catalogue's frame, from its header; or from its columns, if the header was lost."""
        if part.has("ra", "dec") and part.meta.get("FRAME", "sky") == "sky":
            return cls("sky")
        # The x and y of a stamp's object say nothing of where the stamp lies.
        placed = part.meta.get("COMMAND") != "fit" and part.meta.get("FRAME") != "sky"
        return cls("pixel" if placed and part.has("x", "y") else "none")

    @property
    def unit(self) -> str:
        """The unit of the separations that users give and see."""
        return "arcmin" if self.kind == "sky" else "pix"

    @property
    def radians(self) -> float:
        """The radians in one arcminute, or in the angle that stands for a pixel."""
        return ARCMIN if self.kind == "sky" else _PIXEL

    def length(self, angle: float) -> str:
        """An angle in radians as words: '0.25 arcmin', '120 pix'."""
        return f"{float(f'{angle / self.radians:.2g}'):g} {self.unit}"

    def vectors(self, first: ArrayLike, second: ArrayLike) -> np.ndarray:
        """Unit vectors (..., 3), from (ra, dec) in degrees or from (x, y) in pixels."""
        if self.kind == "sky":
            return unit_vectors(first, second)
        step = np.degrees(_PIXEL)
        return unit_vectors(-step * np.asarray(first, float), step * np.asarray(second, float))

    def coordinates(self, vector: np.ndarray) -> tuple[float, float]:
        """The inverse of ``vectors``, for one position."""
        ra, dec = map(float, angles(vector))
        if self.kind == "sky":
            return float(np.degrees(ra) % 360), float(np.degrees(dec))
        return -ra / _PIXEL, dec / _PIXEL

    def directions(self, part: Part) -> np.ndarray:
        """Each row's unit vector. Without positions, rows are lined up so as to be grouped."""
        if self.kind == "none":
            return self.vectors(np.linspace(0, 1e4, len(part)), np.zeros(len(part)))
        return self.vectors(*self.positions(part))

    def positions(self, part: Part) -> tuple[np.ndarray, np.ndarray]:
        """Each row's (ra, dec) in degrees, or (x, y) in pixels."""
        if self.kind == "sky":
            return part.degrees("ra"), part.degrees("dec")
        return part.numbers("x"), part.numbers("y")
