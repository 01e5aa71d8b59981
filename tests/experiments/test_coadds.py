"""End to end: GalSim's exposures, SWarp's and drizzle's coadds, the command, and the truth."""

from itertools import chain, repeat

import numpy as np
import pytest
from astropy.io import fits
from scipy import fft

from egljax.cli import main
from egljax.experiments.coadds import study
from egljax.experiments.coadds.exposures import draw_sky, sky_side, visits
from egljax.survey import measure_shear
from egljax.survey.shear import coadd

pytestmark = pytest.mark.slow


def test_the_command_gives_the_true_shear_with_no_option(bench, monkeypatch):
    def here(files):
        output = files[0].with_name("shear.fits")
        assert main(["shear", *map(str, files), "-o", str(output)]) == 0
        return output

    # Only the first of the 18 runs starts a process, to save time.
    ways = chain([study._shear], repeat(here))
    monkeypatch.setattr(study, "_shear", lambda files: next(ways)(files))
    tables = rows, (clean, blemished) = bench("coadds")
    assert 0.5 < blemished["unmasked"].value < clean["unmasked"].value < 1
    assert 0.4 < blemished["n_eff"].value / clean["n_eff"].value < 1
    assert not any(row["failed runs"] for row in rows)
    figures = {(row["coadds of"], row["cuts"]): row for row in rows}
    m, c1, c2 = (figures["both", "none"][name].value for name in ("m", "c1", "c2"))
    # 3σ, by the scatter of the full study. One noise level for both bands gives an m of −0.11.
    assert abs(m) < 0.055
    assert max(abs(c1), abs(c2)) < 0.012
    monkeypatch.setattr(study, "_scene", None)
    assert bench("coadds") == tables


@pytest.mark.parametrize("program", ["SWarp", "drizzle"])
def test_each_bands_noise_is_that_of_a_coadd_of_blank_sky(program, tmp_path, monkeypatch):
    """To 3% in power at the scales of galaxies, which is 0.006 in m."""
    side, found = 1024, {}
    sky = draw_sky(3, sky_side(side), 2, 0.13 - 0.04j)
    seen = study._exposed(visits(3, side), sky)
    (tmp_path / "blank").mkdir()
    blank = [(visit, 0 * light) for visit, light in seen]
    study.write_coadds(tmp_path / "blank", program, blank, side, [1])

    def kept(name, exposure, frame, unit, *others):
        made = band(name, exposure, frame, unit, *others)
        noise = made.image.noise
        found[name] = noise.correlation, (unit * noise.unit) ** 2 / noise.typical_weight()
        return made

    band = coadd._band
    monkeypatch.setattr(coadd, "_band", kept)
    measure_shear(study.write_coadds(tmp_path, program, seen, side, [1]))
    k2 = (2 * np.pi) ** 2 * (fft.fftfreq(side) ** 2 + fft.fftfreq(side)[:, None] ** 2)
    window = k2 * np.exp(-4 * k2)
    for name, (correlation, variance) in found.items():
        noise = np.nan_to_num(fits.getdata(tmp_path / "blank" / f"{name}.fits"))
        true = np.sum(window * abs(fft.fft2(noise)) ** 2) / side**2
        ours = np.sum(window * abs(fft.fft2(correlation, (side, side)))) * variance
        assert ours == pytest.approx(true, rel=0.03)
    assert len(found) == 2
