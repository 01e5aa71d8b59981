"""The names that ``egljax bench`` takes. Its choices, its help and its tests are made from them."""

import pkgutil
from collections.abc import Iterable, Iterator
from typing import TYPE_CHECKING, NamedTuple

if TYPE_CHECKING:
    from egljax.experiments.harness import Row, Run


class Benchmark(NamedTuple):
    """A function of a ``Run`` for each table that is printed, and a line of help."""

    functions: str
    """A module of this package, a colon, and the functions' names with spaces between them."""
    summary: str
    has_cases: bool = False
    """Whether ``--cases`` can choose among its rows."""

    def tables(self, run: "Run") -> Iterator[Iterable["Row"]]:
        """The rows of each table. Their module is imported only now."""
        module, names = self.functions.split(":")
        for name in names.split():
            yield pkgutil.resolve_name(f"{__package__}.{module}:{name}")(run)


BENCHMARKS = {
    "speed": Benchmark("bench.speed:on_plain_stamps", "`fit` beside HSM and AnaCal"),
    "mix": Benchmark("bench.speed:on_mixed_stamps", "`fit` beside its peers on mixed stamps"),
    "orders": Benchmark("bench.speed:by_order_and_size", "time against order and stamp size"),
    "profile": Benchmark("bench.profile:by_kernel arithmetic", "where a fit's time goes"),
    "gradient": Benchmark("bench.speed:gradient_cost", "a gradient's time beside the fit's"),
    "precision": Benchmark("bench.speed:precision", "float32 against float64"),
    "start": Benchmark("bench.scale:start_up first_images", "small jobs from a cold cache"),
    "accelerator": Benchmark("bench.accelerator:counts", "counts of launches and transfers"),
    "scale": Benchmark(
        "bench.scale:on_more_cores on_more_objects from_disk", "more cores, objects and gigabytes"
    ),
    "field": Benchmark("bench.images:field_command", "`egljax field` beside sep and REGAUSS"),
    "detection": Benchmark("bench.images:detection", "time for sky and detection against area"),
    "shear": Benchmark("bench.images:shear_command", "`egljax shear` beside astropy and AnaCal"),
    "shear-tiles": Benchmark("bench.images:on_more_tiles", "`egljax shear` on 10 and 100 tiles"),
    "blends-speed": Benchmark(
        "bench.images:against_anacal against_size", "`calibrate_image` beside AnaCal, and by size"
    ),
    "streaming": Benchmark("null_rates:streaming", "`mean_shear` and `check` on large data sets"),
    "calibration": Benchmark("calibration.study:biases", "bias of `calibrate` on stamps", True),
    "sampling": Benchmark("sampling:sampling_bias", "bias under a PSF of 1.6 pixels FWHM"),
    "blends": Benchmark("blends.study:biases", "bias and noise of `calibrate_image`", True),
    "large-shear": Benchmark("large_shear:bright_rings deep_scenes", "bias up to g = 0.5"),
    "shear-errors": Benchmark(
        "shear_studies:scatter_over_error", "stated errors beside the scatter between scenes"
    ),
    "shear-bias": Benchmark(
        "shear_studies:cost_of_finding", "bias from finding the sky, the noise and the PSF"
    ),
    "wrong-noise": Benchmark(
        "shear_studies:cost_of_wrong_noise", "bias of `calibrate_image` given a wrong noise"
    ),
    "foreground": Benchmark("sky_studies:about_foregrounds", "false shear about unlensed objects"),
    "cleaning": Benchmark("sky_studies:on_ordinary_scenes", "what cleaning costs a plain scene"),
    "photon-noise": Benchmark("sky_studies:with_photon_noise", "bias from objects' photon noise"),
    "coadds": Benchmark("coadds.study:biases costs", "bias of `egljax shear` on others' coadds"),
    "psf-models": Benchmark("psf_models.study:errors", "the stars' PSF beside PSFEx's and Piff's"),
    "artefacts": Benchmark(
        "artefacts:cost_of_artefacts", "how often trails and stripes are found, and their bias"
    ),
    "field-shear": Benchmark("field_studies:shear_biases", "bias of `egljax field` on dithers"),
    "field-blends": Benchmark("field_studies:crowding", "failures and shapes among neighbours"),
    "psf-colour": Benchmark("colour.study:biases", "bias from PSFs that change with colour"),
    "null-tests": Benchmark(
        "null_rates:recovery failure_rates", "how often the null tests fail on mock catalogues"
    ),
    "null-images": Benchmark(
        "null_rates:image_failure_rates", "how often the null tests fail on images"
    ),
}
