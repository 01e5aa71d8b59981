"""From a survey's coadds to a calibrated shear catalogue, one tile at a time."""
