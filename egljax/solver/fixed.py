"""``fit_linear``: the coefficients on a basis ellipse that the user chooses."""

from functools import partial
from typing import Literal, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from egljax.data.foreign import Given
from egljax.data.observations import of_one
from egljax.geometry.ellipse import Ellipse, apply
from egljax.geometry.numerics import each
from egljax.observe.psf import PsfImage
from egljax.observe.scene import StampScene
from egljax.solver import stages
from egljax.solver.linear import linear_fit
from egljax.solver.observation import Observation, clean_pixels, clean_psf
from egljax.solver.pipeline import exact_stage, psfs_in_world
from egljax.solver.settings import FitSettings, Settings
from egljax.solver.stamp import as_observation
from egljax.solver.start import psf_start


class LinearResult(NamedTuple):
    """The least-squares fit on one ellipse. It is all zeros unless ``ok``."""

    b: Float[Array, " n"]
    """The coefficients, packed as ``galsim.Shapelet.bvec``."""
    b_cov: Float[Array, "n n"]
    """Their covariance."""
    db_dE: Float[Array, "n 5"]
    """Their derivatives by the five changes of ``Ellipse.step``, from sums to order N + 2."""
    ok: Bool[Array, ""]
    """Whether the input is usable, suits the engine, and constrains every coefficient."""


def fit_linear(
    image: Given,
    weight: Given = None,
    *,
    ellipse: Ellipse,
    psf: Given = None,
    order: int = 4,
    jacobian: Given = None,
    offset: Given = None,
    sky: Given = None,
    flux_scale: Given = None,
    psf_oversampling: Given = None,
    engine: Literal["pixel", "fourier"] = "pixel",
    mask_sigma: float | None = None,
) -> LinearResult:
    """One step of ``fit_stamp``: the weighted linear fit at a fixed basis ellipse. It is pure.

    ``ellipse`` is in the world frame, which by default is that of the pixels. The mask is
    laid on it, and stays there in a derivative by the ellipse, as it does in ``db_dE``. The other
    arguments are those of ``fit_stamp``.
    """
    settings = FitSettings(order=order, engine=engine, mask_sigma=mask_sigma)
    observations = of_one(
        image,
        weight=weight,
        psf=psf,
        jacobian=jacobian,
        offset=offset,
        sky=sky,
        flux_scale=flux_scale,
        psf_oversampling=psf_oversampling,
    )
    given = as_observation(observations, settings)
    ellipse = Ellipse(*(jnp.asarray(part, given.pixels.image.dtype) for part in ellipse))
    return _fit(settings.static, given, ellipse)


@partial(jax.jit, static_argnums=0)
def _fit(settings: Settings, given: Observation, ellipse: Ellipse) -> LinearResult:
    psf, bad_psf = (None, None) if given.psf is None else clean_psf(given.psf)
    exposures, units, problems = clean_pixels(given.pixels, bad_psf, given.noise)
    rough = None
    if isinstance(psf, PsfImage):
        rough = each(psf_start)(psf.image)
        rough = rough._replace(center=rough.center - psf.origin)
    scene = StampScene(exposures, psf, psf and psfs_in_world(psf, rough, exposures), None)
    stage, data = exact_stage(settings, scene)
    if settings.engine == "fourier":
        stage, data = stages.over_modes(settings), scene
    moved = apply(units.jacobian, given.pixels.offset[0] - units.origin)
    ellipse = ellipse._replace(center=ellipse.center + moved)
    operator = stage.prepare(data, jax.lax.stop_gradient(ellipse))
    linear = linear_fit(operator.sums(ellipse), ellipse.eta)
    ok = (problems == 0) & (linear.supported_order == settings.order) & ~operator.coverage.uneven
    error = units.noise * units.flux
    values = (linear.b * units.flux, linear.covariance * error * error, linear.db_dE * units.flux)
    return LinearResult._make((*(jnp.where(ok, part, 0) for part in values), ok))
