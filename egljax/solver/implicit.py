"""Derivatives of a fit by the implicit function theorem, at a cost that ignores the iterations.

A fit is replayed with each search replaced by its known root. The root's derivative is the
Newton step for the change of the null tests. Masks and the choices made in recovery are
constant under small changes of the data, so they are taken from the record.
"""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array

from egljax.geometry.ellipse import Ellipse
from egljax.geometry.numerics import Tree, contract, each, invert, select
from egljax.solver.linear import LinearFit, linear_fit
from egljax.solver.newton import System
from egljax.solver.runner import OneObject, Recording, Runner
from egljax.solver.search import Search, Stage

#: A fit of one object, given how to run it. The first of its results has ``ok``.
Pipeline = Callable[[Runner, Any], Any]

#: A search stops at an error that suits float32, and these steps take float64 to its own.
_POLISHING_STEPS = 4


class Replaying(OneObject):
    """A runner that finds each root in a record."""

    def __init__(self, runner: Runner, searches: Sequence[Search | None], polish: bool) -> None:
        self.map = runner.map  # type: ignore[method-assign]
        self.searches = iter(searches)
        self.polish = polish

    def solve(self, stage: Stage, data: Any, search: Search) -> Search:
        """The recorded end of the search, as a differentiable function of the data."""
        found = next(self.searches)
        if found is None:
            return search
        return self.map(_revisit, data, search, found, static=(stage, self.polish))


def run_to_precision(
    pipeline: Pipeline, runner: Runner, given: Any, double: bool
) -> tuple[Any, list[Search | None]]:
    """The fit and its record. Both precisions search alike, and so choose the same masks."""
    recording = Recording(runner)
    outcome = pipeline(recording, given)
    if double:
        recording = Recording(Replaying(runner, recording.searches, polish=True))
        outcome = pipeline(recording, given)
    return outcome, recording.searches


@partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def differentiable(pipeline: Pipeline, double: bool, given: Any) -> tuple[Any, list[Search | None]]:
    """The fit of one object and its record, with derivatives of any order."""
    return run_to_precision(pipeline, OneObject(), given, double)


@differentiable.defjvp
def _differentiable_jvp(
    pipeline: Pipeline, double: bool, primals: tuple[Any], tangents: tuple[Any]
) -> tuple[Any, Any]:
    outcome, searches = differentiable(pipeline, double, *primals)
    ok, constant = outcome[0].ok, jax.lax.stop_gradient(searches)

    def replay(given: Any) -> tuple[Any, list[Search | None]]:
        again = pipeline(Replaying(OneObject(), constant, polish=False), gate(ok, given))
        return gate(ok, again), constant

    return (outcome, searches), jax.jvp(replay, primals, tangents)[1]


def gate(ok: Array, tree: Tree) -> Tree:
    """The same values, with no derivative through them, not even a NaN, unless ``ok``."""
    return jax.tree.map(
        lambda leaf: (
            jnp.where(ok, leaf, jax.lax.stop_gradient(leaf))
            if jnp.issubdtype(leaf.dtype, jnp.inexact)
            else leaf
        ),
        tree,
    )


def _revisit(stage: Stage, polish: bool, data: Any, begin: Search, found: Search) -> Search:
    if found.done.ndim:  # one search for each exposure
        return each(partial(_revisit, stage, polish))(data, begin, found)
    sizes = {"variance": begin.origin.variance, "psf_variance": begin.origin.psf_variance}
    found = found._replace(origin=found.origin._replace(**sizes))
    if stage.stand_in:
        return found
    solved, free = found.ok & ~begin.done, found.free
    data, origin = gate(solved, (data, found.origin))
    operator = stage.prepare(data, found.anchor)
    held = origin.ellipse(found.f_psf).mu
    root = found.ellipse._replace(mu=jnp.where(free[2], found.ellipse.mu, held))
    problem = (operator, found.order, free)
    if polish:
        root, linear = jax.lax.fori_loop(
            0,
            _POLISHING_STEPS,
            lambda _, state: _polished(stage.optimal, state[0], problem),
            (root, found.linear),
        )
    else:
        root = _root(stage.optimal, root, problem)
        linear = linear_fit(operator.sums(root), root.eta, found.order)
    again = found._replace(ellipse=root, linear=linear, coverage=operator.coverage)
    return select(solved, again, found)


def _system(optimal: bool, ellipse: Ellipse, problem: Any) -> tuple[System, LinearFit]:
    operator, order, free = problem

    def at(ellipse: Ellipse) -> tuple[System, LinearFit]:
        linear = linear_fit(operator.sums(ellipse), ellipse.eta, order)
        return System.of(linear, optimal, free), linear

    def tests_after(step: Array) -> tuple[Array, tuple[System, LinearFit]]:
        system, linear = at(ellipse.step(step))
        return -system.tests, (system, linear)

    if not optimal and jax.eval_shape(operator.sums, ellipse).beta.ndim == 1:
        return at(ellipse)
    # The optimal test, and the bands' amplitudes, change with the ellipse. The search neglects it.
    slope, (system, linear) = jax.jacfwd(tests_after, has_aux=True)(_no_step(ellipse))
    return System(system.tests, slope).holding(free), linear


def _no_step(ellipse: Ellipse) -> Array:
    return jnp.zeros(5, ellipse.mu.dtype)


def _polished(optimal: bool, ellipse: Ellipse, problem: Any) -> tuple[Ellipse, LinearFit]:
    system, linear = _system(optimal, ellipse, problem)
    return ellipse.step(contract("kl,l->k", invert(system.slope)[0], system.tests)), linear


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def _root(optimal: bool, ellipse: Ellipse, problem: Any) -> Ellipse:
    """``ellipse``, which is the root, with the derivative that keeps it so."""
    return ellipse


@_root.defjvp
def _root_jvp(
    optimal: bool, primals: tuple[Ellipse, Any], tangents: tuple[Ellipse, Any]
) -> tuple[Ellipse, Ellipse]:
    root, problem = _root(optimal, *primals), primals[1]

    def tests(ellipse: Ellipse, problem: Any) -> tuple[Array, Array]:
        system, _ = _system(optimal, ellipse, problem)
        return system.tests, system.slope

    _, change, slope = jax.jvp(tests, (root, problem), tangents, has_aux=True)
    step = contract("kl,l->k", invert(slope)[0], change)
    return root, jax.jvp(Ellipse.step, (root, _no_step(root)), (tangents[0], step))[1]
