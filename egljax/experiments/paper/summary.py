"""The paper's claims beside our results, and the recommended orders, as Markdown tables."""

from collections.abc import Mapping

import numpy as np

from egljax._version import __version__
from egljax.experiments.means import Estimate
from egljax.experiments.paper import rings
from egljax.experiments.paper.catalogue import VARIANTS, VARIED
from egljax.experiments.paper.claims import CLAIMS, Claim
from egljax.experiments.paper.results import Row, quantity
from egljax.experiments.paper.scene import Point
from egljax.experiments.paper.store import FORMAT_VERSION

Rows = Mapping[Point, Row]
_NOT_RUN = "not run"
_KEY = """\
A cell has the value with its standard error, the verdict, and [failed fits / fits]. *Agrees*:
within two errors of what the paper allows, where a single figure is taken to hold within half of
itself. *Better*: nearer than that to what a perfect method gives. † marks an error above a third
of the effect tested."""


def summary(rows: Rows) -> str:
    """A page with all three tables."""
    parts = [
        f"<!-- egljax {__version__}, format {FORMAT_VERSION} -->",
        "# The paper's claims",
        claims_table(rows),
        "# The settings that the paper leaves open",
        open_settings_table(rows),
        "# The order to use",
        order_table(rows),
    ]
    return "\n\n".join(parts) + "\n"


def claims_table(rows: Rows) -> str:
    lines = []
    for heading, claims in CLAIMS.items():
        lines.append([f"**{heading}**", "", "", "", ""])
        for claim in claims:
            cells = (_cell(claim, claim.points_in(mode), rows) for mode in claim.modes)
            lines.append([claim.text, claim.paper, *cells])
    table = _markdown(["Claim", "Paper", "As the paper", "Our defaults", "REGAUSS"], lines)
    return f"{_KEY}\n\n{table}"


def open_settings_table(rows: Rows) -> str:
    lines = []
    for heading, claims in CLAIMS.items():
        if varied := [claim for claim in claims if claim in VARIED]:
            lines.append([f"**{heading}**", *[""] * (len(VARIANTS) + 1)])
        for claim in varied:
            points = claim.points_in("paper")
            cells = (_cell(claim, list(map(vary, points)), rows) for vary in VARIANTS.values())
            lines.append([claim.text, claim.paper, *cells])
    return _markdown(["Claim", "Paper", *VARIANTS], lines)


def order_table(rows: Rows) -> str:
    done = tuple(n for n in rings.ORDERS if all(p in rows for p in rings.ORDER.where(order=n)))
    if len(done) < 2:
        return f"The order map was {_NOT_RUN}."

    def cell(snr: float, size: float) -> str:
        points = rings.ORDER.where(nu=snr, size=size, order=done)
        row = rings.recommended([rows[point] for point in points])
        m, c = (_with_error(quantity(row, name).scaled(100)) for name in ("m", "c/psf_e"))
        return f"**{row['order']}**: m {m}, c {c} {_counts([row])}"

    lines = [[f"{snr:g}", *(cell(snr, size) for size in rings.SIZES)] for snr in rings.ORDER_RINGS]
    table = _markdown(["S/N", *(f"r_b = {size:g}" for size in rings.SIZES)], lines)
    key = "A cell has the order, then its m in % and its c in % of e_PSF."
    return f"Orders compared: {', '.join(map(str, done))}. {key}\n\n{table}"


def _markdown(header: list[str], lines: list[list[str]]) -> str:
    return "\n".join(
        f"| {' | '.join(cells)} |" for cells in [header, ["---"] * len(header), *lines]
    )


def _cell(claim: Claim, points: list[Point], rows: Rows) -> str:
    if not points:
        return ""
    if not all(point in rows for point in points):
        return _NOT_RUN
    used = [rows[point] for point in points]
    ours = claim.statistic(used).scaled(claim.scale)
    if not np.isfinite(ours).all():
        return f"undetermined {_counts(used)}"
    wide = "†" if ours.error > claim.effect / 3 else ""
    verdict = "" if points[0].mode == "regauss" else f" {claim.verdict(ours)}"
    return f"{_with_error(ours)}{wide}{verdict.replace('differs', '**differs**')} {_counts(used)}"


def _counts(rows: list[Row]) -> str:
    return f"[{sum(row['failed'] for row in rows):,}/{sum(row['fits'] for row in rows):,}]"


def _with_error(ours: Estimate) -> str:
    if not np.isfinite(ours).all():
        return "undetermined"
    places = int(np.clip(-np.floor(np.log10(max(ours.error, 1e-9))), 1, 2))
    return f"{ours.value:z.{places}f} ± {max(ours.error, 0.01):.{places}f}".replace("-", "−")
