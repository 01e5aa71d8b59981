"""The paper's two results that egljax does not reproduce, under each choice that it leaves open.

It prints the figures of "Small galaxies" and "Error estimates" in docs/paper.md.
"""

from dataclasses import replace

import numpy as np
from scipy.optimize import brentq, fsolve
from scipy.special import eval_hermite, factorial

import egljax
from egljax.experiments.paper import scene
from egljax.experiments.paper.measure import relative_error
from egljax.experiments.paper.scene import Point

# A model of the fit that shares no code with it: continuous, free of noise, and in Fourier space.
# Lengths are in units of the PSF's σ.
K = (np.arange(120) + 0.5) * 0.05
KX, KY = (k.ravel() for k in np.meshgrid(K, K))
_SHIFT = np.minimum(np.hypot(KX, KY) / (2 * np.pi * scene.AIRY_SIGMA), 1)
AIRY = 2 / np.pi * (np.arccos(_SHIFT) - _SHIFT * np.sqrt(1 - _SHIFT**2))


def basis(order: int, sigma: float, eta: float = 0.0) -> np.ndarray:
    """The even Hermite products. Rows 1 and 2 are the quadrupoles along x and y."""

    def h(n: int, u: np.ndarray) -> np.ndarray:
        return eval_hermite(n, u) * np.exp(-u * u / 2) / np.sqrt(2.0**n * factorial(n))

    u, v = K * sigma * np.exp(eta / 2), K * sigma * np.exp(-eta / 2)
    powers = [(n - b, b) for n in range(0, order + 1, 2) for b in range(0, n + 1, 2)]
    return np.array([np.outer(h(b, v), h(a, u)).ravel() for a, b in powers])


def expanded(psf: np.ndarray, eta: float = 0.0) -> np.ndarray:
    functions = basis(12, 1.0, eta)
    return np.linalg.solve(functions @ functions.T, functions @ psf) @ functions


def gaussian_size(modes: np.ndarray) -> float:
    def excess(axes: np.ndarray) -> np.ndarray:
        squares = np.array([KX, KY]) ** 2 * axes[:, None] ** 2
        weighted = modes * np.exp(-squares.sum(0) / 2)
        return squares @ weighted / weighted.sum() - 0.5

    return float(np.sqrt(np.prod(fsolve(excess, [1.2, 1.2]))))


def model_bias(r_b: float, e: float, order: int, way: str, f_psf: float = 1.2) -> float:
    """Δη/e of an exponential galaxy, in per cent."""
    scale, ratio = r_b / scene.EXPONENTIAL_SIGMA, np.sqrt((1 + e) / (1 - e))
    image = AIRY * (1 + (KX * scale * ratio) ** 2 + (KY * scale) ** 2) ** -1.5
    sigma = np.sqrt(gaussian_size(image) ** 2 + f_psf - 1)
    psf = AIRY if way == "exact" else expanded(AIRY)

    def quadrupole(eta: float) -> float:
        phi = basis(order, sigma, eta) * (expanded(psf, eta) if way in ("sheared", "cut") else psf)
        tests = basis(order, np.hypot(sigma, 1), eta) if way == "cut" else phi
        b = np.linalg.solve(tests @ phi.T, tests @ image)
        return (b[1] - b[2]) / b[0]

    true = np.arctanh(e)
    return 100 * (brentq(quadrupole, true - 0.2, true + 0.2, xtol=1e-6) - true) / e


def small_galaxies() -> None:
    print("Δη/e (%) at e = 0.3 and 0.6, for the orders 4, 6, 8 and 12")
    ways = [(0.5, way, 1.2) for way in ("exact", "expanded", "sheared", "cut")]
    ways += [(0.5, "exact", f_psf) for f_psf in (0.5, 2.7)]
    ways += [(r_b, "expanded", 1.2) for r_b in (0.255, 0.582, 1.0)]
    for r_b, way, f_psf in ways:
        cells = []
        for order in (4, 6, 8, 12):
            try:
                found = (model_bias(r_b, e, order, way, f_psf) for e in (0.3, 0.6))
                cells.append(", ".join(f"{bias:+.1f}" for bias in found))
            except ValueError:
                cells.append("no root")
        print(f"r_b = {r_b}, PSF {way}, f_psf = {f_psf}:", " | ".join(cells), flush=True)
    point = Point(test="shape", mode="paper", size=0.5, e=0.6, nu=100.0, count=32)
    stamps = scene.stamps(point, 0.0, 1.0, range(1))
    for mask in (3.0, 4.0, 6.0):
        fit = egljax.fit(stamps.clean, 1e8, psf=stamps.psf, psf_order=12, mask_sigma=mask)
        bias = 100 * (fit.eta[fit.ok, 0].mean() - np.arctanh(point.e)) / point.e
        print(f"egljax, order 4, e = 0.6, mask of {mask} σ: {bias:+.1f}, {sum(~fit.ok)} failed")


def error_ratios(point: Point, mask: float) -> None:
    """Actual over estimated error, by three formulae for the estimate."""
    noise, _ = scene.noise_level(point)
    stamps = scene.stamps(point, 0.0, noise, range(128))
    options = {"order": point.order, "mask_sigma": mask, "fallback": False}
    fit = egljax.fit(stamps.image, noise**-2, psf=stamps.psf, **options)
    failed, fit = np.sum(~fit.ok), fit[fit.ok]
    error, ours = map(np.asarray, relative_error(fit.eta, fit.ellipse_cov[:, 3:, 3:], np.zeros(2)))
    b22 = fit.b[:, 14] if point.order > 2 else 0
    deviation = np.sqrt(fit.b_cov[:, [3, 4], [3, 4]])
    estimates = {
        "ours": ours,
        "b00 - b22": np.sqrt(8) * deviation / (fit.b[:, 0] - b22)[:, None],
        "b00": np.sqrt(8) * deviation / fit.b[:, :1],
    }
    cells = []
    for name, estimate in estimates.items():
        squares = np.mean((error / estimate) ** 2, 1)
        ratio = np.sqrt(squares.mean())
        cells.append(f"{name} {ratio:.3f} ± {squares.std() / np.sqrt(len(fit)) / 2 / ratio:.3f}")
    heading = f"{point.psf}, ν = {point.nu} ({point.nu_is}), order {point.order}, mask {mask}"
    print(f"{heading}: {', '.join(cells)}; {failed} of {failed + len(fit)} failed", flush=True)


def error_estimates() -> None:
    common = {"test": "shape", "mode": "paper", "e": 0.0, "count": 0}
    native = Point(psf="none", size=4.0, nu=10.0, nu_is="b00", **common)
    deconvolved = Point(size=1.8, nu=20.0, nu_is="snr", **common)
    for point in (native, deconvolved):
        for order, mask in ((2, 4.0), (4, 3.0), (4, 4.0), (4, 6.0), (8, 4.0)):
            error_ratios(replace(point, order=order), mask)
        error_ratios(replace(point, nu_is="flux"), 4.0)
        error_ratios(replace(point, nu=100.0), 4.0)


if __name__ == "__main__":
    small_galaxies()
    error_estimates()
