"""The paper's claims beside our results, as Markdown."""

import dataclasses
from collections.abc import Mapping

import numpy as np

from egljax._version import __version__
from egljax.experiments.paper.catalogue import EXPERIMENTS
from egljax.experiments.paper.claim import Claim
from egljax.experiments.paper.claims import CLAIMS
from egljax.experiments.paper.point import Point
from egljax.experiments.paper.results import Row, Value, select
from egljax.experiments.paper.store import FORMAT_VERSION

_KEY = """\
Each cell has our value with its standard error, the verdict, and [failed fits / fits].
"agrees": within two errors of what the paper's words allow, a figure given as approximate being
taken to hold within half of itself. "smaller": our bias is less than that. † marks an error above a
third of the effect tested."""


def claims_table(rows: Mapping[Point, Row]) -> str:
    lines = [
        f"<!-- egljax {__version__}, claims format {FORMAT_VERSION} -->",
        "",
        "| Claim | Paper | As the paper | Our defaults | REGAUSS |",
        "| --- | --- | --- | --- | --- |",
    ]
    for heading, claims in CLAIMS.items():
        lines.append(f"| **{heading}** | | | | |")
        for claim in claims:
            cells = [claim.text, claim.paper, *(_cell(claim, mode, rows) for mode in claim.modes)]
            lines.append("| " + " | ".join(cell.replace("|", "\\|") for cell in cells) + " |")
    return "\n".join([*lines, "", _KEY, ""])


def _cell(claim: Claim, mode: str | tuple[str, ...], rows: Mapping[Point, Row]) -> str:
    points = [
        point
        for point in dict.fromkeys(EXPERIMENTS[claim.experiment].points)
        if select([dataclasses.asdict(point)], mode=mode, **claim.where)
    ]
    if not points:
        return ""
    if not all(point in rows for point in points):
        return "not run"
    used = [rows[point] for point in points]
    ours = claim.statistic(used).scaled(claim.scale)
    counts = f"[{sum(row['failed'] for row in used):,} / {sum(row['fits'] for row in used):,}]"
    if not np.isfinite(ours).all():
        return f"too few fits {counts}"
    wide = "†" if ours.error > claim.effect / 3 else ""
    verdict = "" if mode == "regauss" else f" {claim.verdict(ours)}"
    return f"{_with_error(ours)}{wide}{verdict} {counts}"


def _with_error(ours: Value) -> str:
    places = int(np.clip(-np.floor(np.log10(max(ours.error, 1e-9) / 2)), 1, 3))
    return f"{ours.value:z.{places}f} ± {max(ours.error, 0.001):.{places}f}".replace("-", "−")
