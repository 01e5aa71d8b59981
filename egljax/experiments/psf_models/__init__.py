"""``egljax bench psf-models``: the PSF from stars, beside those of PSFEx and Piff."""
