"""Time per object, from arrays to results, beside HSM and AnaCal."""

import importlib.util
import time
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import numpy as np

from egljax import fit, fit_stamp
from egljax.experiments.bench import peers
from egljax.experiments.bench.stamps import BenchStamps, mixed, plain

Row = dict[str, Any]
_DRAWN, _ROUNDS = 512, 7


class Contest(NamedTuple):
    """One of our fits, the peer that does the same job, and the ratio that we aim for."""

    name: str
    options: dict[str, Any]
    peer: Callable[[BenchStamps], peers.Timed]
    target: float
    mixed_target: float


CONTESTS = (
    Contest("order 4, pixel", {}, peers.regauss, 4, 2.5),
    Contest("order 4, Fourier", {"engine": "fourier"}, peers.regauss, 7, 3.5),
    Contest("order 2, Fourier", {"engine": "fourier", "order": 2}, peers.anacal, 2, 1),
    Contest("native, order 2", {"psf": None, "order": 2}, peers.adaptive_moments, 6, 4),
)


def race(*calls: Callable[[], Any]) -> tuple[np.ndarray, np.ndarray, list[Any]]:
    """The seconds of a first call of each, those of later rounds, and what each returns.

    The calls take turns, so that a change in the machine's load falls on all alike.
    """
    seconds = np.empty((_ROUNDS + 1, len(calls)))
    results: list[Any] = []
    for times in seconds:
        results = []
        for index, call in enumerate(calls):
            start = time.perf_counter()
            results.append(call())
            times[index] = time.perf_counter() - start
    return seconds[0], seconds[1:], results


def ours(stamps: BenchStamps, **options: Any) -> peers.Timed:
    """``fit`` with no guess."""
    options = {"psf": stamps.psf} | options
    return lambda: int(np.sum(~fit(stamps.image, 1.0, **options).ok))


def _contest(contest: Contest, kind: str, stamps: BenchStamps, objects: int, target: float) -> Row:
    drawn = len(stamps.image)
    times = max(1, objects // drawn)
    many = stamps.repeated(times)
    many = many._replace(psf=stamps.psf) if len(stamps.psf) == 1 else many
    first, rounds, failed = race(ours(many, **contest.options), contest.peer(stamps))
    each = rounds / [drawn * times, drawn] * 1e6
    ratios = each[:, 1] / each[:, 0]
    return {
        "stamps": kind,
        "fit": contest.name,
        "µs": np.median(each[:, 0]),
        "peer": contest.peer.__name__,
        "peer µs": np.median(each[:, 1]),
        "ratio": np.median(ratios),
        "±": np.std(ratios, ddof=1) / np.sqrt(len(ratios)),
        "target": target,
        "failed": f"{failed[0] // times}/{drawn}",
        "peer failed": f"{failed[1]}/{drawn}",
        "compile s": max(first[0] - np.median(rounds[:, 0]), 0.0),
    }


def against_peers(objects: int, mix: bool) -> Iterator[Row]:
    """Every contest on plain stamps, or on the realistic mix. AnaCal is left out if absent."""
    has_anacal = importlib.util.find_spec("anacal") is not None
    contests = [one for one in CONTESTS if has_anacal or one.peer is not peers.anacal]
    stamps = mixed(_DRAWN) if mix else plain(_DRAWN)
    for contest in contests:
        kind, target = ("mix", contest.mixed_target) if mix else ("48×48", contest.target)
        yield _contest(contest, kind, stamps, objects, target)
        if contest.peer is peers.anacal and not mix:
            yield _contest(contest, "one PSF", stamps._replace(psf=stamps.psf[:1]), objects, np.nan)


def against_order_and_size(objects: int) -> Iterator[Row]:
    """Both engines, at other orders and stamp sizes."""
    for side, order in ((48, 2), (48, 6), (32, 4), (96, 4)):
        stamps = plain(_DRAWN // 2, side)
        many = stamps.repeated(max(1, objects // len(stamps.psf) // 2))
        engines = [ours(many, order=order, engine=engine) for engine in ("pixel", "fourier")]
        _, rounds, failed = race(*engines, peers.regauss(stamps))
        pixel, fourier, peer = np.median(rounds, 0) * 1e6
        yield {
            "side": side,
            "order": order,
            "pixel µs": pixel / len(many.psf),
            "Fourier µs": fourier / len(many.psf),
            "regauss µs": peer / len(stamps.psf),
            "failed": f"{failed[0]}, {failed[1]} of {len(many.psf)}",
        }


def gradient_cost() -> Iterator[Row]:
    """The gradient with respect to pixels and PSF, beside the fit, both as jit(vmap(...))."""
    stamps = plain(256)
    for engine in ("pixel", "fourier"):

        def shape(image: Any, psf: Any, engine: Any = engine) -> Any:
            return fit_stamp(image, 1.0, psf=psf, engine=engine).e[0]

        value, gradient = (jax.jit(jax.vmap(f)) for f in (shape, jax.grad(shape, (0, 1))))
        calls = [lambda f=f: jax.block_until_ready(f(*stamps)) for f in (value, gradient)]
        first, rounds, _ = race(*calls, ours(stamps, engine=engine))
        alone, with_gradient, batch = np.median(rounds, 0) / len(stamps.psf) * 1e6
        yield {
            "engine": engine,
            "fit µs": batch,
            "fit_stamp µs": alone,
            "gradient µs": with_gradient,
            "compile s": first[1],
        }


def precision(objects: int) -> Iterator[Row]:
    """How far float32 is from float64, on fresh noise for each object."""
    stamps = plain(_DRAWN).repeated(max(1, objects // _DRAWN))
    # Each drawn stamp is given a little more noise, to S/N 36.
    image = stamps.image + np.random.default_rng(0).normal(0, 0.5, np.shape(stamps.image))
    for engine in ("pixel", "fourier"):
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
