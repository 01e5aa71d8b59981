"""The peer of the shear benchmark: a plain script of astropy and AnaCal that imports no egljax.

Usage: python shear_peer.py IMAGE PSF OUTPUT. It is handed the PSF, and works in pixel axes.
"""

import sys

import anacal
import numpy as np
from astropy.io import fits
from astropy.stats import sigma_clipped_stats
from astropy.table import Table
from astropy.wcs import WCS

COLUMNS = ["x1", "x2", "wsel", "dwsel_dg1", "dwsel_dg2", "flux_gauss0"]
COLUMNS += ["fpfs_e1", "fpfs_e2", "fpfs_de1_dg1", "fpfs_de2_dg2"]


def main(image_path: str, psf_path: str, output: str) -> None:
    """From an image to a table of shapes and their responses."""
    counts, header = fits.getdata(image_path, header=True)
    wcs = WCS(header)
    scale = float(np.sqrt(wcs.proj_plane_pixel_area().to_value("arcsec2")))
    _, sky, noise = sigma_clipped_stats(counts[::8, ::8])
    added = np.float32(noise) * np.random.default_rng(0).standard_normal(counts.shape, np.float32)
    task = anacal.task.Task(
        scale=scale,
        sigma_arcsec=0.4,
        snr_peak_min=7,
        omega_f=0.6,
        omega_v=0.03,
        fpfs_c0=150,
        mag_zero=header["MAGZERO"],
        num_epochs=0,
        force_size=True,
        force_center=True,
    )
    height, width = counts.shape
    cells = anacal.geometry.get_cell_list(
        img_nx=width, img_ny=height, cell_nx=250, cell_ny=250, cell_overlap=64, scale=scale
    )
    # AnaCal centres a PSF on the pixel that lies half its side from the corner.
    psf = np.pad(fits.getdata(psf_path).astype(float), (1, 0))
    image = (counts - sky).astype(np.float32)
    table = Table(task.process_image(image, psf, noise**2, cells, noise_array=added))[COLUMNS]
    table["ra"], table["dec"] = wcs.pixel_to_world_values(table["x1"] / scale, table["x2"] / scale)
    table.write(output, overwrite=True)


if __name__ == "__main__":
    main(*sys.argv[1:])
