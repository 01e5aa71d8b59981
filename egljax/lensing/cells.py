"""The shear gathered in a bounded number of small cells, for the B modes and the maps."""

from dataclasses import dataclass, field

import numpy as np

from egljax.lensing.sphere import angles, normalized

_CELLS = 50_000


@dataclass
class Cells:
    """Cells of about equal area, in bands of declination. Only those with a galaxy are kept."""

    #: In radians.
    side: float
    _keys: np.ndarray = field(default_factory=lambda: np.zeros(0, np.int64))
    #: Of w, w × place (3), w × shear (2) and w² |shear|².
    _sums: np.ndarray = field(default_factory=lambda: np.zeros((7, 0)))

    @classmethod
    def over(cls, solid_angle: float, wanted: float = np.inf) -> "Cells":
        """Empty cells for a survey of this size. If smaller ones are wanted, there are more."""
        usual = max(np.sqrt(solid_angle / _CELLS), 1e-8)
        return cls(float(np.clip(wanted, usual / 4, usual)))

    def add(self, places: np.ndarray, shear: np.ndarray, weight: np.ndarray) -> None:
        """Take in some galaxies."""
        ra, dec = angles(places)
        band = np.floor(dec / self.side)
        along = np.floor(ra * np.cos((band + 0.5) * self.side) / self.side)
        keys = band.astype(np.int64) * 2**32 + along.astype(np.int64)
        new = weight * [
            np.ones(len(ra)),
            *places.T,
            shear.real,
            shear.imag,
            weight * abs(shear) ** 2,
        ]
        self._keys, index = np.unique(np.concatenate([self._keys, keys]), return_inverse=True)
        self._sums = np.array([np.bincount(index, row) for row in np.hstack([self._sums, new])])

    @property
    def weight(self) -> np.ndarray:
        """The sum of each cell's weights."""
        return self._sums[0]

    @property
    def places(self) -> np.ndarray:
        """The mean place of each cell's galaxies."""
        return normalized(self._sums[1:4].T)

    @property
    def shear(self) -> np.ndarray:
        """Their mean g1 + i g2."""
        return (self._sums[4] + 1j * self._sums[5]) / self.weight

    @property
    def noise(self) -> np.ndarray:
        """The variance of each component of weight × shear, if the shapes point at random."""
        return self._sums[6] / 2
