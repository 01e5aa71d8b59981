"""Shapes with their response to shear, and the mean shears that follow from them."""
