"""``calibrate_image``: a whole image, cut into cells of one size."""
