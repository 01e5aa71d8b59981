from egljax.noise.covariance import aperture_factor as noise_gain  # noqa  # MOVED
from egljax.noise.covariance import to_lags as padded  # noqa  # MOVED


def measure_correlation(image, inverse_rms, free):  # type: ignore  # noqa  # MOVED
    import numpy as np

    from egljax.noise.measure import measure_noise

    pixels = np.where(free, image * inverse_rms, np.nan)
    fit = measure_noise(pixels.__getitem__, pixels.shape)
    return None if fit is None else fit.correlation
