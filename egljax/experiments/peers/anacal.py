"""AnaCal: its FPFS shapes on stamps, and its own detection on whole images.

``python -m`` this module, with IMAGE PSF OUTPUT, is the peer of ``egljax shear``: astropy and
AnaCal. It is handed the PSF, and works in pixel axes. Every ``pixel`` here is in arcseconds.
"""

import sys
from collections.abc import Callable, Sequence
from functools import partial

import numpy as np
from astropy.io import fits
from astropy.stats import sigma_clipped_stats
from astropy.table import Table
from astropy.wcs import WCS

from egljax.errors import import_extra

#: For whole images: the best of the settings that were tried on the scenes of the blends study.
_TUNED = {"sigma_arcsec": 0.4, "snr_peak_min": 7, "omega_f": 0.6, "omega_v": 0.03, "fpfs_c0": 150}
#: For stamps: the kernel's σ in arcseconds, and C₀ over the noise of M₀₀. The best of a 5 × 6 scan.
_SIGMA, _C0 = 0.68, 40.0
_WRITTEN = "x1 x2 wsel dwsel_dg1 dwsel_dg2 flux_gauss0 fpfs_e1 fpfs_e2 fpfs_de1_dg1 fpfs_de2_dg2"


def detect(
    image: np.ndarray,
    psf: np.ndarray,
    noise_rms: float,
    added_noise: np.ndarray,
    pixel: float,
    zero_point: float = 30,
) -> np.ndarray:
    """The catalogue of an image. The PSF's side is odd, and ``added_noise`` is a fresh draw."""
    anacal = import_extra("anacal", "bench")
    fixed = {"num_epochs": 0, "force_size": True, "force_center": True}
    task = anacal.task.Task(scale=pixel, mag_zero=zero_point, **fixed, **_TUNED)
    height, width = image.shape
    cells = anacal.geometry.get_cell_list(
        img_nx=width, img_ny=height, cell_nx=250, cell_ny=250, cell_overlap=64, scale=pixel
    )
    # AnaCal centres a PSF on the pixel that lies half its side from the corner.
    psf = np.pad(psf.astype(float), (1, 0))
    return task.process_image(image, psf, noise_rms**2, cells, noise_array=added_noise)


def places(rows: np.ndarray, pixel: float) -> np.ndarray:
    """(x, y) in pixels of the rows of ``detect``."""
    return np.stack([rows["x1"], rows["x2"]], -1) / pixel


def shear_terms(rows: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """For each row of ``detect``: its weighted shape, its response, and whether it is kept."""
    e, weight = np.stack([rows["fpfs_e1"], rows["fpfs_e2"]], -1), rows["wsel"]
    diagonal = [
        weight * rows[f"fpfs_de{j}_dg{j}"] + e[:, j - 1] * rows[f"dwsel_dg{j}"] for j in (1, 2)
    ]
    return weight[:, None] * e, np.transpose(diagonal)[:, None] * np.eye(2), weight > 0


def prepare_modes(
    stamps: Sequence[np.ndarray], psfs: np.ndarray, pixel: float
) -> Callable[[], np.ndarray]:
    """The FPFS modes at each stamp's middle, with no noise correction, by AnaCal's lowest calls.

    ``psfs`` holds one image for each stamp, or one for all.
    """
    psfs, fpfs = psfs.astype(float), import_extra("anacal", "bench").fpfs
    # AnaCal's stamps are the size of its PSF, so smaller ones are padded.
    images = [np.pad(np.nan_to_num(stamp), psfs.shape[-1] // 2) for stamp in stamps]
    settings = {"npix": psfs.shape[-1], "sigma_shapelets": 0.55, "kmax_thres": 1e-8}
    task = fpfs.FpfsTask(pixel_scale=pixel, psf_array=psfs[0], **settings)
    if len(psfs) == 1:
        mosaic, middle = np.concatenate(images), np.full(len(images), len(images[0]) // 2)
        at = _on_mosaic(middle, middle, len(images[0]))
        return lambda: task.run_psf_array(gal_array=mosaic, psf_array=psfs[0], det=at)[0]

    def with_a_psf_each() -> np.ndarray:
        measure, filters = task.mtask.measure_source_at, task.bfunc_use
        pairs = zip(images, psfs, strict=True)
        return np.array(
            [measure(im, filters, psf, len(im) // 2, len(im) // 2) for im, psf in pairs]
        )

    return with_a_psf_each


def prepare_shapes(
    stamps: np.ndarray, psf: np.ndarray, xy: np.ndarray, unit_noise: np.ndarray, pixel: float
) -> Callable[[], np.ndarray]:
    """FPFS with its noise correction at pixel positions ``xy``, on stamps whose noise has σ = 1.

    The PSF has the stamps' size, and is centred on the pixel at half its side.
    """
    fpfs, side, margin = import_extra("anacal", "bench").fpfs, stamps.shape[-1], 4
    mosaic, noise = (np.pad(each.reshape(-1, side), margin) for each in (stamps, unit_noise))
    return partial(
        fpfs.process_image,
        fpfs_config=fpfs.FpfsConfig(npix=side, sigma_shapelets1=_SIGMA),
        pixel_scale=pixel,
        noise_variance=1.0,
        mag_zero=30.0,
        gal_array=mosaic,
        psf_array=psf.astype(float),
        noise_array=noise,
        detection=_on_mosaic(xy[:, 0] + margin, xy[:, 1] + margin, side),
    )


def _on_mosaic(x: np.ndarray, y: np.ndarray, side: int) -> np.ndarray:
    """Positions within stamps, as positions on a column of those stamps."""
    at = np.zeros(len(x), [("y", float), ("x", float)])
    at["x"], at["y"] = x, y + side * np.arange(len(y))
    return at


def columns(rows: np.ndarray, psf_sigma: float) -> dict[str, np.ndarray]:
    """The rows of ``prepare_shapes`` as the columns of ``calibrate``, without their prefix.

    S/N and size are on its scales, so that the cuts are alike. ``psf_sigma`` is in arcseconds.
    """
    m00, m20, error = (rows[f"fpfs1_{name}"] for name in ("m00", "m20", "m00_err"))
    # AnaCal's error is that of the doubled noise.
    per_snr, per_size = np.sqrt(2) / error, (_SIGMA / psf_sigma) ** 2
    scale, outer = m00 + _C0 * error, np.maximum(m00 - m20, 0.1 * error)
    own = {
        "weight": np.ones(len(rows)),
        "snr": m00 * per_snr,
        "size": per_size * (m00 + m20) / outer,
    }
    for j in (1, 2):
        d00, d20 = rows[f"fpfs1_dm00_dg{j}"], rows[f"fpfs1_dm20_dg{j}"]
        own[f"snr_dg{j}"] = d00 * per_snr
        own[f"size_dg{j}"] = 2 * per_size * (m00 * d20 - m20 * d00) / outer**2
        for i, name in enumerate(("m22c", "m22s"), 1):
            own[f"e{i}"] = rows[f"fpfs1_{name}"] / scale
            own[f"r{i}{j}"] = (rows[f"fpfs1_d{name}_dg{j}"] - own[f"e{i}"] * d00) / scale
    return own | {"ok": np.isfinite(own["e1"])}


def main(image_path: str, psf_path: str, output: str) -> None:
    """From an image to a table of shapes and their responses."""
    counts, header = fits.getdata(image_path, header=True)
    wcs = WCS(header)
    pixel = float(np.sqrt(wcs.proj_plane_pixel_area().to_value("arcsec2")))
    _, sky, noise = sigma_clipped_stats(counts[::8, ::8])
    added = np.float32(noise) * np.random.default_rng(0).standard_normal(counts.shape, np.float32)
    image = (counts - sky).astype(np.float32)
    rows = detect(image, fits.getdata(psf_path), noise, added, pixel, header["MAGZERO"])
    table = Table(rows)[_WRITTEN.split()]
    table["ra"], table["dec"] = wcs.pixel_to_world_values(*places(rows, pixel).T)
    table.write(output, overwrite=True)


if __name__ == "__main__":
    main(*sys.argv[1:])
