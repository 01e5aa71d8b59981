"""The whole way: from exposures, through other programs' coadds, to the mean shear."""
