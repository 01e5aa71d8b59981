"""MEDS files laid out as the ``meds`` package writes them, drawn with GalSim."""

import galsim
import numpy as np
from astropy.io import fits
from astropy.table import Table

SIDE, PSF_SIDE, MOST = 48, 48, 4
SHAPE = galsim.Shear(e1=0.3, e2=-0.4)
GALAXY = galsim.Gaussian(sigma=0.6, flux=1000).shear(SHAPE)
#: Where the galaxy truly is, in arcseconds west and north of its catalogue position.
TRUE_OFFSET = (0.2, -0.1)
NEIGHBOUR_OFFSET, NEIGHBOUR_FLUX = (-2.4, 2.4), 2000
JACOBIANS = [
    galsim.JacobianWCS(0.26, 0, 0, 0.26),
    galsim.JacobianWCS(0.003, -0.263, -0.263, -0.004),
    galsim.JacobianWCS(0.22, 0.14, -0.13, 0.23),
    galsim.JacobianWCS(-0.27, 0.01, 0.0, 0.25),
]
CENTERS = np.array([[23.4, 23.9], [22.1, 24.8], [25.0, 23.2], [23.7, 22.3]])
PSF_CENTERS = np.array([[23.5, 23.5], [24, 24], [23, 24], [24, 23.2]])
BAD_PIXEL = (25, 22)


def draw(profile, cutout, center, side):
    image = galsim.ImageF(side, side, wcs=JACOBIANS[cutout], xmin=0, ymin=0)
    return profile.drawImage(image, center=galsim.PositionD(*center)).array


def cutout_planes(cutout, number, neighbour, coadd):
    psf = galsim.Gaussian(sigma=0.4 + 0.03 * cutout).shear(e1=0.05 * cutout, e2=0.1)
    own, other = (
        draw(galsim.Convolve(profile, psf), cutout, CENTERS[cutout], SIDE)
        for profile in (
            GALAXY.shift(TRUE_OFFSET),
            galsim.Gaussian(sigma=0.2, flux=NEIGHBOUR_FLUX).shift(NEIGHBOUR_OFFSET),
        )
    )
    image = own + neighbour * other
    seg = np.where(image > 0.3, np.where(own >= neighbour * other, number, 999), 0)
    bmask = np.zeros(image.shape, np.int32)
    image[BAD_PIXEL], bmask[BAD_PIXEL] = 1e5, 4
    return {
        "image_cutouts": image,
        "weight_cutouts": np.full_like(image, 3 if coadd and cutout == 0 else 1),
        # An epoch's own map is shallow, and numbered in its own way.
        "seg_cutouts": (seg if cutout == 0 or not coadd else 0 * seg).astype(np.int32),
        "bmask_cutouts": bmask,
        "psf": draw(psf, cutout, PSF_CENTERS[cutout], PSF_SIDE),
    }


def meds_hdus(counts=(4, 4, 0, 2), coadd=True, kind=fits.ImageHDU):
    """The second object has a bright neighbour."""
    planes = [
        cutout_planes(cutout, row + 1, row == 1, coadd)
        for row, count in enumerate(counts)
        for cutout in range(count)
    ]
    exists = np.arange(MOST) < np.array(counts)[:, None]
    place = np.cumsum(exists).reshape(exists.shape) - 1
    per_cutout = {
        "file_id": np.arange(MOST),
        "start_row": place * SIDE**2,
        "cutout_col": CENTERS[:, 0],
        "cutout_row": CENTERS[:, 1],
        "dudcol": [wcs.dudx for wcs in JACOBIANS],
        "dudrow": [wcs.dudy for wcs in JACOBIANS],
        "dvdcol": [wcs.dvdx for wcs in JACOBIANS],
        "dvdrow": [wcs.dvdy for wcs in JACOBIANS],
        "psf_start_row": place * PSF_SIDE**2,
        "psf_row_size": PSF_SIDE,
        "psf_col_size": PSF_SIDE,
        "psf_cutout_col": PSF_CENTERS[:, 0],
        "psf_cutout_row": PSF_CENTERS[:, 1],
    }
    rows = np.arange(len(counts))
    objects = {"id": 2**60 + rows, "number": rows + 1, "ncutout": list(counts)}
    objects |= {"box_size": 0 * rows + SIDE, "ra": 0.0 * rows, "dec": 0.0 * rows - 60}
    objects |= {name: np.where(exists, values, -9999) for name, values in per_cutout.items()}
    images = {"image_path": [f"{n}.fits" for n in range(MOST)], "image_flags": [0] * MOST}
    return fits.HDUList(
        [
            fits.PrimaryHDU(),
            fits.BinTableHDU(Table(objects), name="object_data"),
            fits.BinTableHDU(Table(images), name="image_info"),
            fits.BinTableHDU(Table({"magzp_ref": [30.0]}), name="metadata"),
            *(
                kind(np.concatenate([each[name].ravel() for each in planes]), name=name)
                for name in planes[0]
            ),
        ]
    )
