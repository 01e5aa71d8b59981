"""Bias and noise against the order of the fit, and the order to recommend."""

from egljax.experiments.paper.deconvolved import PSF_E
from egljax.experiments.paper.experiment import Experiment, Panel
from egljax.experiments.paper.results import Row, quantity
from egljax.experiments.paper.rings import ONE_PERCENT, rings

ORDERS, SIZES = (2, 4, 6, 8), (0.8, 1.2, 1.8, 2.5)
#: Rings at each matched-filter S/N, which unlike ν does not depend on the order.
RINGS = {20.0: 576, 40.0: 48, 80.0: 16, 160.0: 8}
_GOOD_ENOUGH = 0.01

ORDER = Experiment(
    "Bias and noise against the order, with our other defaults; galaxy e = 0.4, PSF e = 0.1",
    [
        point
        for snr, count in RINGS.items()
        for point in rings(
            mode="defaults",
            order=ORDERS,
            nu=snr,
            nu_is="snr",
            size=SIZES,
            e=0.4,
            psf_e=PSF_E,
            count=count,
        )
    ],
    [
        [Panel(f"S/N = {snr:g}", {"nu": snr}, y, "order", ("size",), guide) for snr in RINGS]
        for y, guide in [("m", ONE_PERCENT), ("c/psf_e", ONE_PERCENT), ("shear_noise", None)]
    ],
)


def recommended(rows: list[Row]) -> Row:
    """Of one scene's rows, that of the lowest order whose m and c/e_PSF are both within 1%.

    If there is none, it is the lowest order that is as good as the best, within their errors.
    """

    def worse_bias(row: Row) -> tuple[float, float]:
        biases = (quantity(row, name) for name in ("m", "c/psf_e"))
        return max((abs(bias.value), bias.error) for bias in biases)

    best, error = min(worse_bias(row) for row in rows)
    limit = _GOOD_ENOUGH if best <= _GOOD_ENOUGH else best + error
    return min((row for row in rows if not worse_bias(row)[0] > limit), key=lambda r: r["order"])
