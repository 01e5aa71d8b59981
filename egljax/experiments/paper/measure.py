"""From a point to its row of numbers."""

import dataclasses
import functools
import math
import threading
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager

import jax
import numpy as np
from jaxtyping import Array

from egljax.backend.threads import cores
from egljax.experiments.means import Mean, mean
from egljax.experiments.paper import scene
from egljax.experiments.paper.results import DELTA, Row
from egljax.experiments.paper.scene import Point
from egljax.experiments.ring import ring_test
from egljax.experiments.ring_images import BLOCK
from egljax.geometry import add_shears, e_to_eta
from egljax.geometry.ellipse import congruent, inverse
from egljax.geometry.shear import response_to_own_shear

#: What each measured column holds. A column NAME_err is the standard error of NAME.
COLUMNS = {
    "snr": "matched-filter S/N",
    "fits": "number of fits",
    "failed": "number of fits with no valid shape",
    "converged": "share of fits with a valid shape",
    "reduced": "share of valid fits made at a lower order",
    "bias": "mean shape error along the major axis, as a conformal shear, with a round PSF",
    "bias_psf": "the same with the elliptical PSF",
    "leakage": "bias_psf minus bias",
    "error_ratio": "rms of the shape error over its estimate",
    "scatter": "rms noise in one component: of eta in a shape test, of e in a ring test",
    "e_measured": "|e| of the noise-free galaxy",
    "responsivity": "1 - e_measured^2 / 2",
    "m": "multiplicative bias",
    "c": "additive bias along the PSF's major axis: mean e1 over the responsivity",
}
_PIXELS_AT_ONCE = 2**22


def measure(point: Point) -> Row:
    """The point's settings and results."""
    noise, snr = scene.noise_level(point)
    results = _ring(point, noise) if point.test == "ring" else _shape(point, noise)
    return dataclasses.asdict(point) | {"snr": snr} | results


def _ring(point: Point, noise: float) -> Row:
    where = scene.scene(point)
    ring = ring_test(
        where.galaxy,
        scene.psf(point, point.psf_e),
        estimator=point.estimator,
        noise=noise,
        delta=(DELTA, 0.0),
        rings=point.count,
        shape=where.side,
        seed=point.seed,
        guess_scatter=point.guess_scatter,
        **where.drawing,
    )
    return {
        "fits": ring.fits,
        "failed": round(ring.failed * ring.fits),
        "e_measured": ring.e,
        "c": ring.c[0],
        "c_err": ring.c_err[0],
    } | {
        name: getattr(ring, name)
        for name in ("responsivity", "m", "m_err", "scatter", "scatter_err")
    }


def _shape(point: Point, noise: float) -> Row:
    error, estimate, order = _shape_errors(point, 0.0, noise)
    pairs, ok, along = len(error), np.isfinite(error[..., 0]), int(point.diagonal)
    means = {
        "converged": mean(ok.astype(float)),
        "bias": mean(error[..., along]),
        "error_ratio": mean((error / estimate).reshape(pairs, -1) ** 2).root(),
        "scatter": mean(error.reshape(pairs, -1) ** 2).root(),
    }
    row: Row = {"fits": ok.size, "failed": int(np.sum(~ok))}
    row["reduced"] = np.sum(ok & (order < point.order)) / max(ok.sum(), 1)
    if point.psf_e:
        error = _shape_errors(point, point.psf_e, noise)[0][..., along]
        means["bias_psf"] = mean(error)
        means["leakage"] = means["bias_psf"] - means["bias"]
        row["fits"] += error.size
        row["failed"] += int(np.isnan(error).sum())
    row |= _columns(means)
    # Where no fit fails, the sample's variance is zero but the error is about one object's share.
    row["converged_err"] = max(row["converged_err"], 1 / ok.size)
    return row


def _columns(means: dict[str, Mean]) -> Row:
    values = {name: float(m.value) for name, m in means.items()}
    return values | {f"{name}_err": float(m.error) for name, m in means.items()}


def _shape_errors(point: Point, psf_e: float, noise: float) -> tuple[np.ndarray, ...]:
    """Δη, its estimated error and the order used, with the axes (pair, sign of the noise, ...)."""
    where = scene.scene(point)
    blocks = -(-point.count // BLOCK)
    step = max(1, _PIXELS_AT_ONCE // (2 * BLOCK * where.side**2))
    parts = []
    for first in range(0, blocks, step):
        stamps = scene.stamps(point, psf_e, noise, range(first, min(first + step, blocks)))
        image = np.stack([stamps.image, 2 * stamps.clean - stamps.image], 1)
        guess = np.repeat(np.asarray(stamps.guess), 2, 0) if point.guess_scatter else None
        fit = point.estimator(
            image.reshape(-1, *image.shape[2:]), noise**-2, psf=stamps.psf, guess=guess
        )
        eta = np.where(fit.ok[:, None], fit.eta, np.nan)
        for rows in np.arange(len(eta)).reshape(-1, 2 * BLOCK):
            error, estimate = relative_error(eta[rows], fit.ellipse_cov[rows, 3:, 3:], where.e)
            parts.append((error, estimate, fit.order[rows]))
    joined = (np.concatenate(arrays) for arrays in zip(*parts, strict=True))
    return tuple(array.reshape(-1, 2, *array.shape[1:]) for array in joined)


@jax.jit
@functools.partial(jax.vmap, in_axes=(0, 0, None))
def relative_error(eta: Array, covariance: Array, true_e: Array) -> tuple[Array, Array]:
    """The paper's Δη = (−η_input) ⊕ η_measured, and the fit's error in its own ellipse's frame."""
    to_own = inverse(response_to_own_shear(eta)[0])
    return add_shears(-e_to_eta(true_e), eta), congruent(to_own, covariance).diagonal() ** 0.5


@contextmanager
def compiling_ahead(points: list[Point]) -> Iterator[None]:
    """Compile on a spare core, by fitting a few stamps of each kind of point from the last one."""
    finished = threading.Event()

    def try_each_kind() -> None:
        first = {_kind(point): point for point in reversed(points) if point.mode != "regauss"}
        for point in sorted(first.values(), key=points.index, reverse=True):
            if not finished.is_set():
                measure(dataclasses.replace(point, count=2))

    # The outcome is not needed: the run itself meets any error, and reports it.
    with ThreadPoolExecutor(1, "egljax-ahead") as spare:
        if cores() > 1:
            spare.submit(try_each_kind)
        try:
            yield
        finally:
            finished.set()


def _kind(point: Point) -> tuple[object, ...]:
    """What a compiled fit or drawing depends on."""
    drawing = (
        point.test,
        point.galaxy,
        point.psf,
        math.isinf(point.wings),
        scene.scene(point).side,
    )
    return (point.mode, point.order, *drawing)
