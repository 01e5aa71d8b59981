"""Time per object, from arrays to results, beside HSM and AnaCal.

The peers are told where the object is and about how large, which egljax has to find.
"""

import importlib.util
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import numpy as np

from egljax import fit, fit_stamp
from egljax.experiments.bench.stamps import PIXEL, BenchStamps, mixed, plain
from egljax.experiments.bench.timing import in_turns
from egljax.experiments.harness import Row, Run
from egljax.experiments.peers import anacal, hsm

#: A call to be timed, which returns its number of failures.
Timed = Callable[[], int]

ENGINES = ("pixel", "fourier")
SIDES_AND_ORDERS = ((48, 2), (48, 6), (32, 4), (96, 4))
_DRAWN, _FEWEST = 512, 32


def ours(stamps: BenchStamps, **options: Any) -> Timed:
    """``fit`` with no guess."""
    options = {"psf": stamps.psf} | options
    return lambda: int(np.sum(~fit(stamps.image, 1.0, **options).ok))


def _with_hsm(stamps: BenchStamps, psfs: Any, **options: Any) -> Timed:
    calls = [
        hsm.prepare(np.nan_to_num(image), psf, valid=np.isfinite(image), check=False, **options)
        for image, psf in zip(stamps.image, psfs, strict=True)
    ]
    return lambda: sum(bool(call().error_message) for call in calls)


def adaptive_moments(stamps: BenchStamps) -> Timed:
    """GalSim's ``FindAdaptiveMom``."""
    return _with_hsm(stamps, [None] * len(stamps.image), guess_sig=3.0)


def regauss(stamps: BenchStamps) -> Timed:
    """GalSim's ``EstimateShear``."""
    return _with_hsm(stamps, stamps.psf, sky_var=1.0, guess_sig_gal=3.0, guess_sig_PSF=2.0)


def fpfs(stamps: BenchStamps) -> Timed:
    """AnaCal's modes. A flux that is not positive is a failure."""
    modes = anacal.prepare_modes(list(stamps.image), stamps.psf, PIXEL)
    return lambda: int(np.sum(~(modes()[:, 0] > 0)))


class Comparison(NamedTuple):
    """One of our fits, the peer that does the same job, and the ratios of speed to aim for."""

    name: str
    options: dict[str, Any]
    peer: Callable[[BenchStamps], Timed]
    target: float
    mixed_target: float


COMPARISONS = (
    Comparison("order 4, pixel", {}, regauss, 4, 2.5),
    Comparison("order 4, Fourier", {"engine": "fourier"}, regauss, 7, 3.5),
    Comparison("order 2, Fourier", {"engine": "fourier", "order": 2}, fpfs, 2, 1),
    Comparison("native, order 2", {"psf": None, "order": 2}, adaptive_moments, 6, 4),
)


def on_plain_stamps(run: Run) -> Iterator[Row]:
    """Every comparison on 48×48 stamps, and AnaCal's again with one PSF for all."""
    stamps = plain(run.at_most(_DRAWN, _FEWEST))
    for each in _with_installed_peers():
        yield {"stamps": "48×48"} | compared(run, each, stamps, each.target)
        if each.peer is fpfs:
            one_psf = stamps._replace(psf=stamps.psf[:1])
            yield {"stamps": "one PSF"} | compared(run, each, one_psf, np.nan)


def on_mixed_stamps(run: Run) -> Iterator[Row]:
    """Every comparison on the realistic mix."""
    stamps = mixed(run.at_most(_DRAWN, _FEWEST))
    for each in _with_installed_peers():
        yield {"stamps": "mix"} | compared(run, each, stamps, each.mixed_target)


def _with_installed_peers() -> list[Comparison]:
    has_anacal = importlib.util.find_spec("anacal") is not None
    return [each for each in COMPARISONS if has_anacal or each.peer is not fpfs]


def compared(run: Run, comparison: Comparison, stamps: BenchStamps, target: float) -> Row:
    """The peer measures the stamps once in each round, and egljax several times over."""
    drawn = len(stamps.image)
    times = max(1, run.count(4096 if jax.default_backend() == "cpu" else 30 * 4096) // drawn)
    many = stamps.repeated(times)
    many = many._replace(psf=stamps.psf) if len(stamps.psf) == 1 else many
    first, rounds, failed = in_turns(run, ours(many, **comparison.options), comparison.peer(stamps))
    each = rounds / [drawn * times, drawn] * 1e6
    ratios = each[:, 1] / each[:, 0]
    return {
        "fit": comparison.name,
        "µs": np.median(each[:, 0]),
        "peer": comparison.peer.__name__.ljust(16),
        "peer µs": np.median(each[:, 1]),
        "ratio": np.median(ratios),
        "±": np.std(ratios, ddof=1) / np.sqrt(len(ratios)),
        "target": target,
        "objects": drawn,
        "failed": failed[0] // times,
        "peer failed": failed[1],
        "compile s": max(first[0] - np.median(rounds[:, 0]), 0.0),
    }


def by_order_and_size(run: Run) -> Iterator[Row]:
    """Both engines, at other orders and stamp sizes."""
    for side, order in SIDES_AND_ORDERS:
        stamps = plain(run.at_most(_DRAWN // 2, _FEWEST), side)
        many = stamps.repeated(max(1, run.count(1024) // len(stamps.psf)))
        engines = [ours(many, order=order, engine=engine) for engine in ("pixel", "fourier")]
        _, rounds, failed = in_turns(run, *engines, regauss(stamps))
        pixel, fourier, peer = np.median(rounds, 0) * 1e6
        yield {
            "side": side,
            "order": order,
            "pixel µs": pixel / len(many.psf),
            "Fourier µs": fourier / len(many.psf),
            "regauss µs": peer / len(stamps.psf),
            "failed": f"{failed[0]}, {failed[1]} of {len(many.psf)}",
        }


def gradient_cost(run: Run) -> Iterator[Row]:
    """The gradient with respect to pixels and PSF, beside the fit, both as jit(vmap(...))."""
    stamps = plain(run.at_most(_DRAWN // 2, _FEWEST))
    for engine in ENGINES:

        def shape(image: Any, psf: Any, engine: Any = engine) -> Any:
            return fit_stamp(image, 1.0, psf=psf, engine=engine).e[0]

        value, gradient = (jax.jit(jax.vmap(f)) for f in (shape, jax.grad(shape, (0, 1))))
        calls = [lambda f=f: jax.block_until_ready(f(*stamps)) for f in (value, gradient)]
        first, rounds, (_, slopes, failed) = in_turns(run, *calls, ours(stamps, engine=engine))
        alone, with_gradient, batch = np.median(rounds, 0) / len(stamps.psf) * 1e6
        yield {
            "engine": engine,
            "fit µs": batch,
            "fit_stamp µs": alone,
            "gradient µs": with_gradient,
            "compile s": first[1],
            "failed": failed,
            "not finite": int(np.sum(~np.isfinite(np.sum(slopes, (0, 2, 3))))),
        }


def precision(run: Run) -> Iterator[Row]:
    """How far float32 is from float64, on fresh noise for each object."""
    stamps = plain(drawn := run.at_most(_DRAWN, _FEWEST)).repeated(
        max(1, run.count(20480) // drawn)
    )
    # Each drawn stamp is given a little more noise, to S/N 36.
    image = stamps.image + np.random.default_rng(0).normal(0, 0.5, np.shape(stamps.image))
    for engine in ENGINES:
        options: dict[str, Any] = {"psf": stamps.psf, "engine": engine}
        single, double = (fit(np.float32(image), 0.8, dtype=t, **options) for t in ("f4", "f8"))
        both = single.ok & double.ok
        difference = np.asarray(single.e - double.e)[both]
        yield {
            "engine": engine,
            "objects": len(both),
            "failed": int(np.sum(~both)),
            "% within 1e-4": f"{100 * np.mean(abs(difference).max(1) < 1e-4):.3f}",
            "mean difference": f"{np.abs(difference.mean(0)).max():.1e}",
            "±": f"{difference.std(0).max() / np.sqrt(len(difference)):.1e}",
        }
