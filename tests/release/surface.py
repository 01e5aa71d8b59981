"""What a release offers, as data. To pin one, run this file with that release installed:

python tests/release/surface.py tests/release/COMMIT
"""

import json
import sys
import warnings
from pathlib import Path

import numpy as np
from astropy.io import fits

import egljax
from egljax import cli

FORMATS = ("fits", "fits.gz", "ecsv", "csv", "parquet")
#: The fits whose results are pinned.
CASES = {
    "pixel": {},
    "fourier": {"engine": "fourier"},
    "native": {"order": 2, "psf": None},
}


def galaxies():
    """Gaussians behind a Gaussian PSF, drawn by numpy alone so that they never change."""
    random = np.random.RandomState(1)
    y, x = np.mgrid[:48, :48] - 23.5

    def gaussian(xx, xy, yy, dx=0.0, dy=0.0):
        det, u, v = xx * yy - xy**2, x - dx, y - dy
        return np.exp(-(yy * u * u - 2 * xy * u * v + xx * v * v) / det / 2) / np.sqrt(det)

    psf = np.array([2.4, 0.1, 2.2])
    moments = random.uniform([3, -2, 3], [9, 2, 9], (12, 3)) + psf
    images = np.array([200 * gaussian(*one, *random.uniform(-1, 1, 2)) for one in moments])
    images += random.normal(size=images.shape)
    return images.astype("f4"), gaussian(*psf).astype("f4")


def write_files(folder, scratch):
    from astropy.table import Table

    images, psf = galaxies()
    images[-1] = 0
    fits.writeto(scratch / "stamps.fits", images)
    fits.writeto(scratch / "psf.fits", psf)
    fit = [
        "fit",
        f"{scratch}/stamps.fits",
        "--psf",
        f"{scratch}/psf.fits",
        "--noise-rms",
        "1",
        "-q",
    ]
    for suffix in FORMATS:
        assert not cli.main([*fit, "-o", f"{folder}/plain.{suffix}"])
        assert not cli.main([*fit, "--calibrate", "-o", f"{folder}/calibrated.{suffix}"])

    rows = [np.hstack([psf * (3000 + 700 * k + 90 * j) for k in range(6)]) for j in range(3)]
    field = np.vstack([*rows, np.hstack(images[:6]), np.hstack(images[5:11])])
    field = (
        field + np.random.RandomState(2).normal(size=field.shape) * (np.arange(240) < 144)[:, None]
    )
    fits.writeto(scratch / "field.fits", field.astype("f4"))
    outputs = ["-o", f"{folder}/field.fits", "--star-output", f"{folder}/stars.fits"]
    assert not cli.main(["field", f"{scratch}/field.fits", "--calibrate", "-q", *outputs])

    means = {}
    for name in ("calibrated.fits", "field.fits"):
        table = Table.read(folder / name)
        means[name] = np.ravel(egljax.mean_shear(table, lambda c: c["snr"] > 10)).tolist()
    return means


def results():
    images, psf = galaxies()
    found = {
        name: egljax.fit(images, 1.0, **{"psf": psf} | case).to_table()
        for name, case in CASES.items()
    }
    found["calibrate"] = egljax.calibrate(images, 1.0, psf=psf).to_table()
    return {name: {k: table[k].tolist() for k in table.colnames} for name, table in found.items()}


if __name__ == "__main__":
    import os
    import tempfile

    warnings.simplefilter("ignore")
    folder = Path(sys.argv[1]).absolute()
    with tempfile.TemporaryDirectory() as scratch:
        os.chdir(scratch)
        means = write_files(folder, Path("."))
    pinned = {
        "flags": {flag.name: flag.value for flag in egljax.Flag},
        "means": means,
        "results": results(),
    }
    for name, content in pinned.items():
        lines = (f" {json.dumps(key)}: {json.dumps(value)}" for key, value in content.items())
        (folder / f"{name}.json").write_text("{\n" + ",\n".join(lines) + "\n}\n")
