"""Shear from whole images: the objects are the maxima of the smoothed, deconvolved sky."""
