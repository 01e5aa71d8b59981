"""The end-to-end test: from exposures, through other programs' coadds, to the mean shear."""
