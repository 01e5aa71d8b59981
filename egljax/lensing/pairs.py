"""TreeCorr's sums over pairs, left undivided so that parts and patches can be added up."""

from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from egljax.errors import import_extra

if TYPE_CHECKING:
    import treecorr

#: The rows of every array of sums: two components, then separation, weight and count.
FIRST, SECOND, RADIUS, WEIGHT, PAIRS = range(5)


def as_catalog(
    places: np.ndarray,
    shear: np.ndarray | None = None,
    weight: np.ndarray | None = None,
    **fields: object,
) -> "treecorr.Catalog":
    """From unit vectors, and g1 + i g2 in each place's own axes; or TreeCorr's other keywords."""
    fields |= {} if shear is None else {"g1": shear.real, "g2": shear.imag}
    # Given ra and dec, TreeCorr would start a thread on every core to find these.
    vectors = dict(zip("xyz", places.T, strict=True))
    return import_extra("treecorr", "lensing").Catalog(w=weight, verbose=0, **vectors, **fields)


@dataclass(frozen=True)
class PairBins:
    """Logarithmic bins of separation, in radians."""

    smallest: float
    largest: float
    count: int
    #: The relative error that a pair's separation may have.
    slop: float = 0.1

    @property
    def width(self) -> float:
        """Of a bin, in the logarithm."""
        return float(np.log(self.largest / self.smallest)) / self.count

    @property
    def centers(self) -> np.ndarray:
        """The middles of the bins."""
        return self.smallest * np.exp((np.arange(self.count) + 0.5) * self.width)

    def nothing(self, *leading: int) -> np.ndarray:
        """Sums of no pairs."""
        return np.zeros((*leading, 5, self.count))

    def around(self, centers: "treecorr.Catalog", shears: "treecorr.Catalog") -> np.ndarray:
        """The sums of tangential and cross shear."""
        sums = self._counts_with_shears
        sums.clear()
        sums.process_cross(centers, shears)
        return np.array([sums.raw_xi, sums.raw_xi_im, sums.meanr, sums.weight, sums.npairs])

    def cross_response(
        self,
        centers: "treecorr.Catalog",
        places: np.ndarray,
        isotropic: np.ndarray,
        spin_4: np.ndarray,
    ) -> np.ndarray:
        """The sums of R_×× in the frame of each pair, from a response's parts of spin 0 and 4."""
        library, found = import_extra("treecorr", "lensing"), []
        rows = as_catalog(places, k=isotropic, q1=spin_4.real, q2=spin_4.imag)
        for kind in (library.NKCorrelation, library.NQCorrelation):
            sums = kind(self.config)
            sums.process_cross(centers, rows)
            found.append(sums.raw_xi)
        return found[0] - found[1]

    def between(self, one: "treecorr.Catalog", other: "treecorr.Catalog") -> np.ndarray:
        """The sums of ξ₊ and ξ₋. Within one catalogue, each pair counts once."""
        sums = self._shears_with_shears
        sums.clear()
        if one is other:
            sums.process_auto(one)
        else:
            sums.process_cross(one, other)
        return np.array([sums.xip, sums.xim, sums.meanr, sums.weight, sums.npairs])

    @cached_property
    def _counts_with_shears(self) -> "treecorr.NGCorrelation":
        return import_extra("treecorr", "lensing").NGCorrelation(self.config)

    @cached_property
    def _shears_with_shears(self) -> "treecorr.GGCorrelation":
        return import_extra("treecorr", "lensing").GGCorrelation(self.config)

    @property
    def config(self) -> dict[str, float]:
        """These bins as the settings of a TreeCorr correlation."""
        return {
            "min_sep": self.smallest,
            "max_sep": self.largest,
            "nbins": self.count,
            "bin_slop": self.slop / self.width,
            "angle_slop": self.slop,
            "verbose": 0,
            # The calls are many and small, so threads would only wait for each other.
            "num_threads": 1,
        }
