"""The search for the root: Newton steps and the paper's recovery, as one masked state machine.

No result branches on data. An attempt that fails rewrites the state so that the next step
begins another, and a finished search stays as it is.
"""

import dataclasses
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, PyTree

from egljax.backend.arrays import in_kernel
from egljax.basis.packing import size
from egljax.data.settings import Rules
from egljax.flags import FATAL, Flag
from egljax.geometry.ellipse import Ellipse, apply, inverse
from egljax.geometry.numerics import contract, each, select
from egljax.observe.operator import Coverage, Operator
from egljax.solver.linear import LinearFit, linear_fit
from egljax.solver.newton import Damping, System, newton_step

#: Below this response to a change of basis, a null test counts as ill-defined.
_DEGENERATE = 0.02
_LARGEST_ETA = 3.0
#: Data are scaled to a sum of about one, so a flux below this is their rounding error.
_FAINTEST = 1e-6
#: The coarse fit only has to bring the full one near its root.
_COARSE_TOLERANCE = 0.1
#: Newton's slope neglects that the mask moves, so the last step then leaves a larger error.
_STRICTER_IF_MASK_MOVES = 0.1
_F_PSF_STEP, _F_PSF_LIMIT = 0.5, 3.0
#: A damped search goes back by this much of f_psf. Narrower bases cost many steps for few fits.
_F_PSF_RETRIED = 1.0


class Stage(NamedTuple):
    """The static description of a search: its operator, tolerances and remedies."""

    operator: Callable[..., Operator]  # (data, anchor, order=..., **options)
    order: int
    options: tuple[tuple[str, float], ...]
    tolerance: float  # the last step, which is taken, is smaller than this
    mask_slack: float  # how far the ellipse may go from the initial one before the mask follows
    max_drift: float  # a step counts as bad if it ends this far from the last checkpoint
    max_bad_steps: int  # ill-defined or drifting steps before an attempt is given up
    steps_per_round: int  # before an accelerator refills its lanes
    #: Newton's slope neglects that the mask, the optimal test and the bands' amplitudes move with
    #: the ellipse. In these precisions that is too little to matter to a derivative.
    true_slope: tuple[str, ...] = ()
    optimal: bool = False
    approximate: bool = False  # its root only starts the next search
    retries_damped: bool = False  # before it gives the shape up, it tries again with damped steps
    hands_over: bool = False  # another search takes the objects whose noise is uneven
    on_demand: bool = False  # few batches need it, so it is compiled only for those

    def prepare(self, data: PyTree, anchor: Ellipse) -> Operator:
        """The operator for ellipses near an anchor."""
        return self.operator(data, anchor, order=self.order, **dict(self.options))


class Origin(NamedTuple):
    """Where an attempt starts. Its size is σ² = variance + f_psf × psf_variance."""

    center: Float[Array, "2"]
    eta: Float[Array, "2"]
    variance: Float[Array, ""]
    psf_variance: Float[Array, ""]  # zero in a native fit
    f_psf: Float[Array, ""]
    flags: Int[Array, ""]

    @classmethod
    def native(cls, ellipse: Ellipse, flags: Array) -> "Origin":
        """The origin of a fit whose size is free."""
        zero = jnp.zeros_like(ellipse.mu)
        return cls(ellipse.center, ellipse.eta, jnp.exp(2 * ellipse.mu), zero, zero, flags)

    def ellipse(self, f_psf: Array) -> Ellipse:
        """The first ellipse of an attempt."""
        mu = jnp.log(self.variance + f_psf * self.psf_variance) / 2
        return Ellipse(self.center, mu, self.eta)


class Search(NamedTuple):
    """The state of one object's search, with the last linear fit."""

    rules: Rules
    origin: Origin
    ellipse: Ellipse
    initial: Ellipse  # the first ellipse, which is a smooth function of the data
    checkpoint: Ellipse  # from which its drift is measured
    f_psf: Float[Array, ""]
    order: Int[Array, ""]  # in use
    goal: Int[Array, ""]  # above ``order`` during the coarse fit
    flags: Int[Array, ""]
    steps: Int[Array, ""]  # of this attempt
    bad_steps: Int[Array, ""]  # ill-defined or drifting
    damping: Damping
    done: Bool[Array, ""]
    linear: LinearFit
    coverage: Coverage

    @classmethod
    def begin(cls, origin: Origin, rules: Rules, order: int, coarse: bool = False) -> "Search":
        """A search for the root at ``order``, through a coarse fit if asked."""
        ellipse, n = origin.ellipse(origin.f_psf), size(order)
        zero, count, no = jnp.zeros_like(ellipse.mu), jnp.int32(0), jnp.zeros((), bool)
        blank = jnp.zeros((size(order + 2), n), zero.dtype)
        return cls(
            rules,
            origin,
            ellipse,
            ellipse,
            ellipse,
            origin.f_psf,
            order=count + (2 if coarse else order),
            goal=count + order,
            flags=origin.flags,
            steps=count,
            bad_steps=count,
            damping=Damping(zero, blank[0, :5]),
            done=has(origin.flags, FATAL),
            linear=LinearFit(blank[0], blank[:n], blank[:n, :5], zero, count, blank),
            coverage=Coverage(zero, zero, zero, no, no, no),
        )

    @property
    def ok(self) -> Bool[Array, ""]:
        """The paper's rule for a valid shape."""
        return ~has(self.flags, FATAL)

    @property
    def free(self) -> Bool[Array, "5"]:
        """Which of x, y, μ, η₁ and η₂ are solved for."""
        dilation = (self.origin.psf_variance == 0) & ~has(self.flags, Flag.FrozeDilation)
        index = jnp.arange(5)
        return jnp.where(index == 2, dilation, (index < 2) | ~has(self.flags, Flag.FrozeShear))

    def restarted(self, f_psf: Array, flags: Array, order: Array, goal: Array) -> "Search":
        """The search as it begins a new attempt from its origin."""
        ellipse, zero = self.origin.ellipse(f_psf), jnp.zeros_like(self.steps)
        return self._replace(
            ellipse=ellipse,
            checkpoint=ellipse,
            f_psf=f_psf,
            flags=flags,
            order=order,
            goal=goal,
            steps=zero,
            bad_steps=zero,
        )


class ObservedEllipse(NamedTuple):
    """The outcome of a fit with no PSF: all that later steps need of its search."""

    ellipse: Ellipse  # if it failed, its start: even that is good enough to choose a basis by
    flags: Int[Array, ""]

    @classmethod
    def of(cls, search: Search) -> "ObservedEllipse":
        """The ellipse and flags of a finished search."""
        start = search.origin.ellipse(search.f_psf)
        return cls(select(search.ok, search.ellipse, start), search.flags)

    @property
    def ok(self) -> Bool[Array, ""]:
        """Whether the search found its root."""
        return ~has(self.flags, FATAL)


def anchor_of(stage: Stage, initial: Ellipse, ellipse: Ellipse) -> Ellipse:
    """Where the mask and the lattice lie: at the initial ellipse, until the slack is used up.

    It is continuous in both ellipses, and owes nothing to the path between them. So the root is
    continuous in the data, and most searches prepare their data only once.
    """
    if not stage.mask_slack:
        return ellipse
    shift, shear = ellipse.center - initial.center, ellipse.eta - initial.eta
    square = jnp.sum(shift**2) / (4 * ellipse.sigma) ** 2 + jnp.sum(shear**2) / 4
    share = 1 - stage.mask_slack * jax.lax.rsqrt(jnp.maximum(square, stage.mask_slack**2))
    share = jnp.where(square > stage.mask_slack**2, share, 0)
    return Ellipse(initial.center + share * shift, ellipse.mu, initial.eta + share * shear)


def has(flags: Array, flag: Flag) -> Array:
    """Whether any bit of ``flag`` is set."""
    return flags & int(flag) != 0


def bit(condition: Array, flag: Flag) -> Array:
    """``flag`` where the condition holds, and zero elsewhere."""
    return jnp.where(condition, jnp.int32(int(flag)), jnp.int32(0))


def most_rounds(stage: Stage, rules: Rules) -> Array:
    """The fixed budget: every attempt at every order, each using all of its steps."""
    attempts = int((_F_PSF_LIMIT + _F_PSF_RETRIED) / _F_PSF_STEP) + 4
    return (stage.order + 1) * attempts * (rules.max_iterations.max() + 1)


def run_round(stage: Stage, data: PyTree, search: Search, steps: int | None = None) -> Search:
    """Take ``steps`` steps or, if that is None, as many as one preparation of the data serves.

    The state after any number of steps is the same however they are split into rounds.
    """
    if search.done.ndim:  # one search for each exposure
        return each(partial(run_round, stage, steps=steps or 1))(data, search)

    def prepare(search: Search) -> Operator:
        return stage.prepare(data, anchor_of(stage, search.initial, search.ellipse))

    held = prepare(search) if stage.mask_slack else None

    def step(state: tuple[Search, Array]) -> tuple[Search, Array]:
        search, moved = advance(stage, held or prepare(state[0]), state[0])
        return search, search.done | (moved & (held is not None))

    state = (search, search.done)
    if steps is not None:
        # A fixed count, so that an accelerator need not report to the host after each step.
        return jax.lax.fori_loop(0, steps, lambda _, old: select(old[1], old, step(old)), state)[0]
    return (step(state) if held is None else jax.lax.while_loop(lambda s: ~s[1], step, state))[0]


def advance(stage: Stage, operator: Operator, search: Search) -> tuple[Search, Array]:
    """One linear fit and what follows from it. Also whether the anchor moved."""
    coverage, rules = operator.coverage, search.rules
    linear = _linear_fit(stage, operator, search)
    step, response = newton_step(System.of(linear, stage.optimal, search.free))
    length, damped = abs(step).max(), search.damping.on
    if stage.retries_damped:
        step, damping = search.damping.shorten(step, first=search.steps == 0)
        search = search._replace(damping=damping)
    ellipse, coarse = search.ellipse.step(step), search.order < search.goal

    supported = jnp.where(coverage.samples > size(2), linear.supported_order, 0)
    singular, reducible = supported < 2, (supported >= 2) & (supported < search.order)
    no_flux = ~(linear.b[0] > _FAINTEST)
    first = (search.steps == 0) & (search.order == 2)
    fatal = bit(first & singular, Flag.Singularity) | bit(
        first & ~singular & no_flux, Flag.NoSource
    )
    too_large = ~(coverage.area <= rules.max_mask_pixels)
    misplaced = bit(~coverage.inside, Flag.OutOfBounds) | bit(too_large, Flag.TooLarge)
    # Past the coarse fit, wandering off is one more way to find no root.
    ends_here = (misplaced != 0) & ((search.order == 2) | (search.steps == 0))
    fatal = jnp.where(ends_here, misplaced, fatal)

    tolerance: float | Array = stage.tolerance
    mask_moved = _moves_mask(stage, search.initial, search.ellipse, ellipse)
    if not stage.approximate:
        tolerance *= jnp.where(mask_moved | damped, _STRICTER_IF_MASK_MOVES, 1)
    near = length < jnp.where(coarse, _COARSE_TOLERANCE, tolerance)
    weak = response < _DEGENERATE
    drifted = stage.order > 2 and _distance(search.checkpoint, ellipse) > stage.max_drift
    # Above order 2 a search begins near its root. One that drifts there drags its mask about, and
    # where it then ended would be decided by rounding.
    with_drift = search.bad_steps + (weak | drifted)
    bad_steps = jnp.where(search.order > 2, with_drift, jnp.where(weak, search.bad_steps + 1, 0))
    diverged = ~(jnp.sum(ellipse.eta**2) < _LARGEST_ETA**2) | ~(length < 1) | (misplaced != 0)
    # Damped steps are short, so they need many to cross a region of weak response.
    stalled = (bad_steps >= stage.max_bad_steps) & ~damped
    degenerate = singular | no_flux | diverged | stalled | (weak & near & ~coarse)
    converged = near & ~weak & ~degenerate
    exhausted = ~converged & (search.steps + 1 >= rules.max_iterations)
    failed = (degenerate | exhausted) & ~reducible
    # At order 2 nothing lower is left, and a search that chases its own mask needs a wider basis.
    chases_mask = mask_moved & (search.order == 2) & rules.fallback & (not stage.approximate)
    degenerate |= exhausted & (weak | chases_mask)

    stepped = search._replace(
        ellipse=ellipse,
        checkpoint=select(jnp.asarray(drifted), ellipse, search.checkpoint),
        steps=search.steps + 1,
        bad_steps=bad_steps,
    )
    after = select(converged, _after_root(stepped), stepped)
    after = select(failed, _after_failure(stage, search, degenerate), after)
    lower = search._replace(
        order=supported, goal=supported, flags=search.flags | int(Flag.ReducedOrder)
    )
    after = select(reducible, lower, after)
    if stage.hands_over:
        # The next search will begin afresh, whatever damped steps would find.
        fatal |= bit((fatal == 0) & coverage.uneven & after.damping.on, Flag.DidNotConverge)
    after = select(fatal != 0, _ended(search, fatal), after)
    moved_b = linear.b + contract("ik,k->i", linear.db_dE, step)
    after = after._replace(linear=linear._replace(b=moved_b), coverage=coverage)
    return after, mask_moved | failed


def _linear_fit(stage: Stage, operator: Operator, search: Search) -> LinearFit:
    """The linear fit of one step. Most are at order 2, and need far fewer sums."""
    ellipse = search.ellipse

    def full() -> LinearFit:
        return linear_fit(operator.sums(ellipse), ellipse.eta, search.order)

    def coarse() -> LinearFit:
        lower = dataclasses.replace(operator, order=2)  # type: ignore[type-var]
        return linear_fit(lower.sums(ellipse), ellipse.eta).extended(stage.order)

    if stage.order > 2 and in_kernel.value:
        return jax.lax.cond(search.order > 2, full, coarse)
    return full()


def _moves_mask(stage: Stage, initial: Ellipse, *ellipses: Ellipse) -> Array:
    """Whether any of the ellipses moves the mask from its initial place."""
    anchors = [anchor_of(stage, initial, ellipse) for ellipse in ellipses if stage.mask_slack]
    return jnp.array(
        [[a.center != initial.center, a.eta != initial.eta] for a in anchors], bool
    ).any()


def _distance(anchor: Ellipse, ellipse: Ellipse) -> Array:
    """How far an ellipse is from the anchor: roughly the largest relative change of its outline."""
    to_own = inverse(anchor.matrix)
    shift = apply(to_own, ellipse.center - anchor.center)
    axes = [apply(to_own, ellipse.matrix[:, k]) for k in range(2)]
    moments = axes[0][:, None] * axes[0] + axes[1][:, None] * axes[1]
    size_change = abs(moments[0, 0] + moments[1, 1] - 2) / 4
    shape_change = jnp.sqrt((moments[0, 0] - moments[1, 1]) ** 2 / 4 + moments[0, 1] ** 2) / 2
    return jnp.maximum(size_change + shape_change, jnp.sqrt(jnp.sum(shift**2)) / 4)


def _ended(search: Search, flags: Array) -> Search:
    coarse_failure = bit((search.order < search.goal) & (flags != 0), Flag.CoarseFailure)
    return search._replace(flags=search.flags | flags | coarse_failure, done=jnp.ones((), bool))


def _after_root(search: Search) -> Search:
    """Finish, or let the root of the coarse fit start the full one."""
    ellipse, origin, zero = search.ellipse, search.origin, jnp.zeros_like(search.steps)
    origin = origin._replace(
        center=ellipse.center, eta=ellipse.eta, f_psf=search.f_psf, flags=search.flags
    )
    full = search._replace(origin=origin, order=search.goal, steps=zero)
    frozen = search.flags & int(Flag.FrozeShear)
    return select((search.order < search.goal) & (frozen == 0), full, _ended(search, frozen))


def _after_failure(stage: Stage, search: Search, degenerate: Array) -> Search:
    """The paper's remedies in turn, with a lower order and damping before the shear is frozen."""
    flags, order, goal = search.flags, search.order, search.goal
    native, shear_is_free = search.origin.psf_variance == 0, ~has(flags, Flag.FrozeShear)
    untried = jnp.where(native, ~has(flags, Flag.FrozeDilation), search.f_psf <= _F_PSF_LIMIT)
    # A native fit that cycles or crawls is as likely to settle with its size held.
    constrain = (degenerate | native) & untried & shear_is_free
    lower = ~constrain & search.rules.fallback & (order > 2)
    damp = ~constrain & ~lower & shear_is_free & ~search.damping.on & stage.retries_damped
    freeze = ~constrain & ~lower & ~damp & degenerate & shear_is_free
    lower_order = (order - 1) // 2 * 2
    remedy = bit(constrain & native, Flag.FrozeDilation) | bit(constrain & ~native, Flag.RaisedMu)
    f_psf = jnp.where(constrain, search.f_psf + _F_PSF_STEP, search.f_psf)
    retried = jnp.clip(search.origin.f_psf + _F_PSF_STEP, f_psf - _F_PSF_RETRIED, f_psf)
    f_psf = jnp.where(damp, retried, f_psf)
    damping = search.damping.switched((damp | search.damping.on) & ~freeze)
    again = search._replace(damping=damping).restarted(
        f_psf=jnp.where(lower, search.origin.f_psf, f_psf),
        flags=jnp.where(
            lower,
            search.origin.flags | int(Flag.ReducedOrder),
            flags | remedy | bit(freeze, Flag.FrozeShear),
        ),
        order=jnp.where(lower, lower_order, order),
        goal=jnp.where(lower, lower_order, goal),
    )
    gave_up = _ended(search, jnp.int32(int(Flag.DidNotConverge)))
    return select(constrain | lower | damp | freeze, again, gave_up)
