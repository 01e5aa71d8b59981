"""What can happen to a fit: one bit, one name and one sentence each."""

import enum


class Flag(enum.IntFlag):
    """The bits of a result's ``flags``. ``Flag(int(bits)).explain()`` puts them in words.

    The first ten are those of Nakajima & Bernstein (2006), section 3.
    """

    Edge = 1 << 0
    OutOfBounds = 1 << 1
    ReducedOrder = 1 << 2
    FrozeDilation = 1 << 3
    RaisedMu = 1 << 4
    FrozeShear = 1 << 5
    DidNotConverge = 1 << 6
    Singularity = 1 << 7
    CoarseFailure = 1 << 8
    TooLarge = 1 << 9
    BadInput = 1 << 10
    NoSource = 1 << 11
    UnevenNoise = 1 << 12
    Uncalibrated = 1 << 13
    NoPosition = 1 << 14
    Saturated = 1 << 15
    Blended = 1 << 16
    Undersampled = 1 << 17
    Masked = 1 << 18
    Overfull = 1 << 19
    Strayed = 1 << 20
    Obscured = 1 << 21
    Damped = 1 << 22
    Foreground = 1 << 23
    UnknownPsf = 1 << 24

    @property
    def meaning(self) -> str:
        """What happened, in a sentence for each bit."""
        return " ".join(_WORDS[flag][0] for flag in self)

    @property
    def advice(self) -> str:
        """What to try next, in a sentence for each bit."""
        return " ".join(_WORDS[flag][1] for flag in self)

    def explain(self) -> str:
        """One line for each bit: its name, what happened and what to try next."""
        lines = [f"{flag.name}: {flag.meaning} {flag.advice}" for flag in self]
        return "\n".join(lines) or "No flag is set."


#: A fit is ``ok`` when none of these is set.
FATAL = (
    Flag.OutOfBounds
    | Flag.FrozeShear
    | Flag.DidNotConverge
    | Flag.Singularity
    | Flag.CoarseFailure
    | Flag.TooLarge
    | Flag.BadInput
    | Flag.NoSource
    | Flag.NoPosition
    | Flag.Saturated
    | Flag.Strayed
    | Flag.Obscured
    | Flag.UnknownPsf
)

_WORDS = {
    Flag.Edge: (
        "The fitting mask runs off the edge of an exposure.",
        "The shape is valid but noisier; cut a larger stamp if you can.",
    ),
    Flag.OutOfBounds: (
        "The centroid lies outside every exposure.",
        "Check the guess and the offsets: positions are (x, y), counted from 0.",
    ),
    Flag.ReducedOrder: (
        "The shape comes from a lower order than was asked for.",
        "The order used is in `order`; ask for a lower one to treat all objects alike.",
    ),
    Flag.FrozeDilation: (
        "The size could not be solved for and was held at its starting value.",
        "The shape is valid at that size; give a guess to choose it.",
    ),
    Flag.RaisedMu: (
        "The basis had to be enlarged to make the fit stable.",
        "The shape is valid but noisier; the object is faint or barely resolved.",
    ),
    Flag.FrozeShear: (
        "No shear makes the object round, so the shape was held at its starting value.",
        "Expected of stars and of very faint or irregular objects; try order 2.",
    ),
    Flag.DidNotConverge: (
        "The null tests were not met within the iteration limit.",
        "Try a lower order or a guess, and look for a neighbour.",
    ),
    Flag.Singularity: (
        "Too few usable pixels constrain the fit.",
        "Check the weights, and that the object is wider than a pixel.",
    ),
    Flag.CoarseFailure: (
        "The first fit, at order 2, failed.",
        "Check the sky level, and give a guess if the object is faint.",
    ),
    Flag.TooLarge: (
        "The fitting mask holds too many pixels, or is far larger than the stamp.",
        "Check the sky level; cut a larger stamp, or raise `max_mask_pixels`.",
    ),
    Flag.BadInput: (
        "This object's PSF, weights, Jacobian, offset, sky or flux_scale cannot be used.",
        "Look for an empty PSF, a negative weight or a NaN.",
    ),
    Flag.NoSource: (
        "There is no positive flux at the fitted position.",
        "The stamp is blank, or too much sky was subtracted.",
    ),
    Flag.UnevenNoise: (
        "Masked pixels, uneven weights or the stamp's edge would bias the Fourier engine.",
        "The shape is valid: it was measured by the pixel engine.",
    ),
    Flag.Uncalibrated: (
        "No shear response: an edge or a hole is too near, or the PSF cannot be undone.",
        "Calibrated mean shears leave it out; cut stamps that reach 9 PSF σ from the object.",
    ),
    Flag.NoPosition: (
        "The catalogue row has no usable position.",
        "Correct the row.",
    ),
    Flag.Saturated: (
        "The object has saturated pixels.",
        "Leave it out, or use a shorter exposure.",
    ),
    Flag.Blended: (
        "A neighbour's light overlaps the object.",
        "It was subtracted or masked, but may still pull the shape; cut on this flag to check.",
    ),
    Flag.Undersampled: (
        "The PSF image or the object is too narrow for its pixels, so aliasing may bias the shape.",
        "Give the PSF finely sampled, with its oversampling, and add dithered exposures.",
    ),
    Flag.Masked: (
        "Masked pixels lie in the object's window; in a fit, enough to move its shape by 0.03.",
        "Its weight or its errors allow for them; see `masked_fraction`, if there is one.",
    ),
    Flag.Overfull: (
        "The object's cell has more peaks than its capacity, so some of them have no row.",
        "Raise the capacity, as `calibrate_image` does by itself.",
    ),
    Flag.Strayed: (
        "The fit left its object, and ended nearer to a neighbour.",
        "The row is probably noise, or a piece of that neighbour.",
    ),
    Flag.Obscured: (
        "Masked pixels or the stamp's edge hide too much of the object to tell its shape.",
        "Cut a larger stamp, mask less, or add an exposure that shows the rest.",
    ),
    Flag.Damped: (
        "Only shortened steps found the shape.",
        "The shape is valid but among the noisiest; weigh by its errors.",
    ),
    Flag.Foreground: (
        "The object lies in the glare of a far brighter galaxy or star, where no model is exact.",
        "Its weight allows for that, and is zero well inside; the footprint leaves the place out.",
    ),
    Flag.UnknownPsf: (
        "The PSF jumps near the object, or its region has too few stars for a model.",
        "Give a PSF that has the jump, or measure the exposures in place of their coadd.",
    ),
}
