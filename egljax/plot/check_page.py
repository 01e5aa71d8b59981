"""The null tests and the mass maps on one HTML page."""

from pathlib import Path

from egljax.lensing import Checks, NullTest
from egljax.plot.lensing_panels import mass_map, null_test
from egljax.plot.markup import Markup, element, grid, picture, write_page
from egljax.plot.tile_preview import caption, image_and_rows
from egljax.survey.shear.preview import Preview

_MAPS = (
    "Lensing makes only E modes, so the B-mode map shows what the noise looks like. Contours lie "
    "at ±3, 5, 10 and 20 times the shape noise."
)
_CLASSES = {"passed": "passed", "failed": "failed", "too little data": "untested"}


def check_report(
    checks: Checks,
    path: str | Path,
    *,
    title: str = "Null tests",
    preview: Preview | None = None,
    overwrite: bool = False,
) -> None:
    """Write what ``egljax.lensing.check`` returns as one self-contained page.

    Given the ``preview`` of a ``ShearResult``, the page opens with a piece of the image.
    """
    outcome = "passed" if checks.passed else "failed" if checks.failed else "untested"
    parts = [] if preview is None else [picture(image_and_rows(preview), caption(preview))]
    parts += [
        element("p", element("b", checks.headline(), class_=outcome)),
        element("p", " ".join(checks.describe())),
        element("h2", "Verdicts"),
        grid(("Test", "Verdict", "p", "Nearest to failing", "In words"), map(_row, checks.tests)),
    ]
    if checks.made:
        parts.append(element("p", checks.criterion()))
    if checks.mass_map is not None:
        parts += [element("h2", "Mass maps"), picture(mass_map(checks.mass_map), _MAPS)]
    if drawn := [test for test in checks.tests if _is_drawn(test)]:
        plots = (
            picture(null_test(test), _verdict(test), ". ", test.explain(), id=test.name)
            for test in drawn
        )
        parts += [element("h2", "The tests"), element("div", *plots, class_="plots small")]
    if checks.header:
        settings = grid(("Key", "Value"), checks.header.items(), "settings")
        parts += [element("h2", "The catalogue's header"), settings]
    write_page(path, title, parts, overwrite=overwrite)


def _is_drawn(test: NullTest) -> bool:
    return bool(test.statistics and test.curves)


def _verdict(test: NullTest) -> Markup:
    return element("b", test.verdict.capitalize(), class_=_CLASSES[test.verdict])


def _row(test: NullTest) -> tuple[object, ...]:
    title = element("a", test.title, href=f"#{test.name}") if _is_drawn(test) else test.title
    name = element("span", title, " ", element("code", test.name))
    numbers = (f"{test.p_value:.2g}", test.worst) if test.statistics else ("", "")
    return name, _verdict(test), *numbers, test.explain()
