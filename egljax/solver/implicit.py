"""Derivatives of a fit by the implicit function theorem, at a cost that ignores the iterations.

A fit is replayed with each search replaced by its known root. The root's derivative is the
Newton step for the change of the null tests. The choices made in recovery are constant under
small changes of the data, so they are taken from the record.
"""

from collections.abc import Callable, Hashable, Sequence
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.custom_derivatives import zero_from_primal
from jaxtyping import Array, Bool, Float, PyTree

from egljax.backend.derivative import change_of
from egljax.geometry.ellipse import Ellipse
from egljax.geometry.numerics import Tree, contract, each, invert, select
from egljax.solver.linear import LinearFit, linear_fit
from egljax.solver.newton import Damping, System
from egljax.solver.runner import OneObject, Runner
from egljax.solver.search import Search, Stage, anchor_of

#: A fit of one object, given how to run it. The first of its results has ``ok``.
Pipeline = Callable[[Runner, PyTree], PyTree]
#: A fit's results, and how each search ended.
Recorded = tuple[PyTree, list[Search]]

#: A search stops at an error that suits float32, and further steps take float64 to this one.
_POLISHED, _MOST_POLISHING_STEPS = 1e-11, 30


class Recording(OneObject):
    """A runner that passes its work on to another, and records how each search ended."""

    def __init__(self, runner: Runner) -> None:
        self.runner = runner
        self.map, self.skips = runner.map, runner.skips  # type: ignore[method-assign]
        self.searches: list[Search] = []

    def solve(self, stage: Stage, data: PyTree, search: Search) -> Search:
        """The search, run to its end and noted."""
        found = self.runner.solve(stage, data, search)
        self.searches.append(found)
        return found


class Replaying(OneObject):
    """A runner that finds each root in a record."""

    def __init__(self, runner: Runner, searches: Sequence[Search], polish: bool) -> None:
        self.map, self.skips = runner.map, runner.skips  # type: ignore[method-assign]
        self.searches = iter(searches)
        self.polish = polish

    def solve(self, stage: Stage, data: PyTree, search: Search) -> Search:
        """The recorded end of the search, as a differentiable function of the data."""
        found = next(self.searches)
        if self.skips(stage, search):
            return search
        static = (stage._replace(on_demand=False), self.polish)
        return self.map(_revisit, None if stage.approximate else data, search, found, static=static)


def run_to_precision(pipeline: Pipeline, runner: Runner, given: PyTree, double: bool) -> Recorded:
    """The fit and its record. Both precisions search alike, and so make the same choices."""
    recording = Recording(runner)
    outcome = pipeline(recording, given)
    if double:
        recording = Recording(Replaying(runner, recording.searches, polish=True))
        outcome = pipeline(recording, given)
    return outcome, recording.searches


@partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def differentiable(
    pipeline: partial[PyTree], search: Callable[[PyTree], Recorded], given: PyTree
) -> Recorded:
    """``search(given)``, which runs the pipeline for one object, with derivatives of any order."""
    return search(given)


@differentiable.defjvp
def _differentiable_jvp(
    pipeline: partial[PyTree],
    search: Callable[[PyTree], Recorded],
    primals: tuple[PyTree],
    tangents: tuple[PyTree],
) -> tuple[Recorded, Recorded]:
    outcome, searches = differentiable(pipeline, search, *primals)
    arguments = (*primals, outcome[0].ok, jax.lax.stop_gradient(searches))
    change = change_of(_replay, (pipeline.func, pipeline.args), outcome, arguments, tangents)
    return (outcome, searches), (change, jax.tree.map(zero_from_primal, searches))


def _replay(
    steps: Callable[..., PyTree],
    static: tuple[Hashable, ...],
    given: PyTree,
    ok: Array,
    searches: list[Search],
) -> PyTree:
    return stop_gradient_unless(
        ok,
        steps(
            *static, Replaying(OneObject(), searches, polish=False), stop_gradient_unless(ok, given)
        ),
    )


def stop_gradient_unless(ok: Array, tree: Tree) -> Tree:
    """``tree``, with no derivative through it, not even a NaN, unless ``ok``."""
    return jax.tree.map(
        lambda leaf: (
            jnp.where(ok, leaf, jax.lax.stop_gradient(leaf))
            if jnp.issubdtype(leaf.dtype, jnp.inexact)
            else leaf
        ),
        tree,
    )


class _Root(NamedTuple):
    """A root, and what the data give there."""

    ellipse: Ellipse
    linear: LinearFit
    samples: Float[Array, ""]
    power: Float[Array, ""]


class _Equations(NamedTuple):
    """The data and choices that define the null tests of a root."""

    data: PyTree
    initial: Ellipse
    order: Array
    free: Bool[Array, "5"]

    def at(self, stage: Stage, ellipse: Ellipse) -> tuple[System, _Root]:
        """The null tests of an ellipse, within its own mask."""
        operator = stage.prepare(self.data, anchor_of(stage, self.initial, ellipse))
        linear = linear_fit(operator.sums(ellipse), ellipse.eta, self.order)
        root = _Root(ellipse, linear, operator.coverage.samples, operator.coverage.power)
        return System.of(linear, stage.optimal, self.free), root


def _revisit(stage: Stage, polish: bool, data: PyTree, begin: Search, found: Search) -> Search:
    if found.done.ndim:  # one search for each exposure
        return each(partial(_revisit, stage, polish))(data, begin, found)
    sizes = {"variance": begin.origin.variance, "psf_variance": begin.origin.psf_variance}
    found = found._replace(origin=found.origin._replace(**sizes), initial=begin.initial)
    if stage.approximate:
        return found
    solved, free = found.ok & ~begin.done, found.free
    data, origin, initial = stop_gradient_unless(solved, (data, found.origin, found.initial))
    held = origin.ellipse(found.f_psf).mu
    ellipse = found.ellipse._replace(mu=jnp.where(free[2], found.ellipse.mu, held))
    root = _Root(ellipse, found.linear, found.coverage.samples, found.coverage.power)
    equations = _Equations(data, initial, found.order, free)
    if polish:
        root = _polished(stage, root, equations, solved, found.damping)
    else:
        root = _root(stage, root, equations)
    coverage = found.coverage._replace(samples=root.samples, power=root.power)
    again = found._replace(ellipse=root.ellipse, linear=root.linear, coverage=coverage)
    return select(solved, again, found)


def _polished(
    stage: Stage, root: _Root, equations: _Equations, solved: Array, damping: Damping
) -> _Root:
    def step(state: tuple[_Root, Array, Array, Damping]) -> tuple[_Root, Array, Array, Damping]:
        before, last, taken, damping = state
        system, root = equations.at(stage, before.ellipse)
        change = contract("kl,l->k", invert(system.slope)[0], system.tests)
        length = abs(change).max()
        closer = length < 2 * last
        change, damping = damping.shorten(change, first=taken == 0)
        moved = root._replace(ellipse=select(closer, root.ellipse.step(change), root.ellipse))
        return moved, jnp.where(closer, length, 0), taken + 1, damping

    return jax.lax.while_loop(
        lambda state: (state[1] > _POLISHED) & (state[2] < _MOST_POLISHING_STEPS),
        step,
        (root, jnp.where(solved, 0.1, 0).astype(root.power.dtype), jnp.int32(0), damping),
    )[0]


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def _root(stage: Stage, root: _Root, equations: _Equations) -> _Root:
    """``root``, with the derivative that keeps it one."""
    return root


@_root.defjvp
def _root_jvp(
    stage: Stage, primals: tuple[_Root, _Equations], tangents: tuple[_Root, _Equations]
) -> tuple[_Root, _Root]:
    ellipse, equations = _root(stage, *primals).ellipse, primals[1]

    def tests(ellipse: Ellipse, given: PyTree) -> tuple[tuple[Array, _Root], Array]:
        system, root = equations._replace(data=given[0], initial=given[1]).at(stage, ellipse)
        return (system.tests, root), system.slope

    given, moved = equations[:2], tangents[1][:2]
    (values, root), linear, slope = jax.linearize(tests, ellipse, given, has_aux=True)
    moved_by = jax.linearize(ellipse.step, jnp.zeros_like(values))[1]
    if values.dtype.name not in stage.true_slope:
        slope = -jax.jacfwd(lambda step: tests(ellipse.step(step), given)[0][0])(0 * values)
        slope = System(values, slope).holding(equations.free).slope
    step = contract("kl,l->k", invert(slope)[0], linear(tangents[0].ellipse, moved)[0])
    return root, linear(jax.tree.map(jnp.add, tangents[0].ellipse, moved_by(step)), moved)[1]
