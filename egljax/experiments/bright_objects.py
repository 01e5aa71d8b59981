"""The light of objects in the foreground, which no shear touches. Lengths are in arcseconds."""

from typing import Literal, NamedTuple

import numpy as np

from egljax.experiments.deep_sky import ZERO_POINT
from egljax.sim.radial import DE_VAUCOULEURS_B, DE_VAUCOULEURS_PEAK, EXPONENTIAL_HALF_LIGHT

Kind = Literal["elliptical", "spiral", "star", "cluster"]

#: A cusp is rounded within this radius, so that a grid can sample it.
_SOFTENING = 0.1
#: A spiral's two arms: their share of the disc's light, and their turn in radians for each ln r.
_ARMS, _WINDING = 0.7, 2.75
#: The shares of a star's light in a halo that falls as r⁻³ beyond this radius, and in four spikes.
_AUREOLE, _AUREOLE_RADIUS, _SPIKES = 0.07, 1.6, 0.003
#: A cluster's own light: its peak per square arcsecond, and its scale in half-light radii.
_DIFFUSE, _DIFFUSE_SCALE = 30.0, 6.0
#: An object is drawn out to so many half-light radii; a star, to so many arcseconds.
_REACH, _STAR_REACH = 30.0, 90.0


class BrightObject(NamedTuple):
    """A galaxy or a star. A cluster is an elliptical in diffuse light that is off its centre."""

    kind: Kind
    magnitude: float
    radius: float
    """A galaxy's half-light radius."""
    axis_ratio: float
    angle: float

    def add_to(self, sky: np.ndarray, x: float, y: float, step: float) -> None:
        """Add its light, before any PSF, at a place on a grid with this step."""
        reach = (_STAR_REACH if self.kind == "star" else _REACH * self.radius) / step
        rows, columns = (
            slice(*np.clip([at - reach, at + reach + 1], 0, side).astype(int))
            for at, side in zip((y, x), sky.shape, strict=True)
        )
        down, across = np.ogrid[rows, columns]
        place = ((across - x + 1j * (down - y)) * step * np.exp(-1j * self.angle)).astype("c8")
        taper = np.clip(3 - 3 * abs(place) / (reach * step), 0, 1)
        sky[rows, columns] += self._brightness(place) * step**2 * taper**2 * (3 - 2 * taper)

    def _brightness(self, place: np.ndarray) -> np.ndarray:
        flux = 10 ** (0.4 * (ZERO_POINT - self.magnitude))
        if self.kind == "star":
            return flux * _star(place)
        round_place = place.real * self.axis_ratio**0.5 + 1j * place.imag / self.axis_ratio**0.5
        r = np.hypot(abs(round_place), _SOFTENING) / self.radius
        if self.kind == "spiral":
            r *= EXPONENTIAL_HALF_LIGHT
            arms = _ARMS * np.tanh(r) * np.cos(2 * (np.angle(round_place) - _WINDING * np.log(r)))
            return (
                flux
                * (EXPONENTIAL_HALF_LIGHT / self.radius) ** 2
                / (2 * np.pi)
                * np.exp(-r)
                * (1 + arms)
            )
        light = flux * DE_VAUCOULEURS_PEAK / self.radius**2 * np.exp(-DE_VAUCOULEURS_B * r**0.25)
        if self.kind == "cluster":
            light += _DIFFUSE * np.exp(-abs(round_place / self.radius - 2 - 2j) / _DIFFUSE_SCALE)
        return light


def _star(place: np.ndarray) -> np.ndarray:
    """A point of unit flux, as a grid can sample it, with its halo and spikes."""
    square, width = abs(place) ** 2, 1.3 * _SOFTENING

    def line(offset: np.ndarray) -> np.ndarray:
        return np.exp(-np.minimum((offset / width) ** 2 / 2, 60)) / (np.sqrt(2 * np.pi) * width)

    across, along, spread = line(place.real), line(place.imag), 1 + square / _AUREOLE_RADIUS**2
    halo = _AUREOLE / (2 * np.pi * _AUREOLE_RADIUS**2) * spread**-1.5
    spikes = _SPIKES * (across + along) / (2 * np.pi * _AUREOLE_RADIUS * spread)
    return (1 - _AUREOLE - _SPIKES) * across * along + halo + spikes


def typical(kind: Kind, magnitude: float, random: np.random.Generator) -> BrightObject:
    """An object with a random shape. A galaxy's radius is 5″ at i = 16, and 0.7″ at i = 21."""
    radius = 5 * 10 ** (-0.17 * (magnitude - 16))
    return BrightObject(kind, magnitude, radius, random.uniform(0.6, 1), random.uniform(0, np.pi))
