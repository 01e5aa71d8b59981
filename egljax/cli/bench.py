"""``egljax bench``."""

import os
from collections.abc import Iterable
from pathlib import Path
from typing import Annotated, Any, Literal

from cyclopts import Parameter

from egljax.errors import InputError, import_extra

Benchmark = Literal[
    "speed",
    "mix",
    "orders",
    "profile",
    "gradient",
    "precision",
    "start",
    "accelerator",
    "scale",
    "field",
    "field-shear",
    "field-blends",
    "detection",
    "shear",
    "shear-tiles",
    "shear-bias",
    "coadds",
    "large-shear",
    "shear-errors",
    "calibration",
    "blends",
    "blends-speed",
    "null-tests",
    "null-images",
    "streaming",
    "sampling",
]


def bench(
    *names: Benchmark,
    scale: float = 1.0,
    output: Annotated[Path, Parameter(name=["--output", "-o"])] = Path("calibration"),
) -> None:
    """Time egljax beside other fitters on one core, or check its calibration.

    Parameters
    ----------
    names
        speed (the default) and mix: beside HSM and AnaCal, on plain and on mixed stamps.
        orders: against order and stamp size. profile: where the time goes.
        gradient: beside the fit. precision: float32 against float64. start: one stamp and two small
        images, from a cold cache. accelerator: counts of launches and transfers.
        scale: more cores, more objects, a file on disk. field: a CCD, beside sep
        and REGAUSS. field-shear and calibration: the bias of the shear. shear: `egljax shear` on
        one coadd, beside astropy and AnaCal. shear-tiles: its time and memory on 10 and 100 tiles.
        field-blends: failures and shapes among neighbours. detection: its time against the area.
        coadds: its bias with no option, on the coadds of SWarp and drizzle.
        large-shear: the bias of mean_shear up to g = 0.5. shear-errors: its errors, and those of
        tangential_shear, beside the scatter between scenes.
        shear-bias: what it adds by finding the sky, the noise and the PSF.
        blends: the bias and the noise of calibrate_image on deep scenes, beside AnaCal and
        field. blends-speed: its time beside AnaCal's, and against the image's size.
        sampling: the bias under a PSF of 1.6 pixels FWHM.
        null-tests and null-images: how often the null tests fail, on mock catalogues and on
        images. streaming: their time and memory on a data set.
    scale
        Multiplies the number of objects. On a GPU, speed and mix take 30 times as many.
    output
        The folder in which calibration, blends and coadds keep their sums, and go on from.
    """
    if not 0 < scale <= 1000:
        raise InputError(f"--scale must be above 0 and at most 1000, not {scale}")
    import_extra("galsim", "bench")
    cores = _pin_to_one_core()

    import jax

    from egljax.experiments.bench import field, profile, speed
    from egljax.experiments.bench import scale as processes

    def many(count: int) -> int:
        return max(512, round(count * scale))

    print(f"On {jax.local_device_count()} × {jax.devices()[0].device_kind}, with one CPU core.")
    wide = 1 if jax.default_backend() == "cpu" else 30
    for name in names or (("speed",) if wide == 1 else ("speed", "mix", "accelerator")):
        print(f"\n{name}", flush=True)
        if name in ("speed", "mix"):
            _show(speed.against_peers(many(4096 * wide), mix=name == "mix"))
        elif name == "orders":
            _show(speed.against_order_and_size(many(2048)))
        elif name == "profile":
            _show(profile.by_kernel())
            _show(profile.arithmetic())
        elif name == "gradient":
            _show(speed.gradient_cost())
        elif name == "precision":
            _show(speed.precision(many(20480)))
        elif name == "accelerator":
            from egljax.experiments.bench import accelerator

            _show(accelerator.counts())
        elif name == "start":
            _show(processes.start_up())
            _show(processes.first_images())
        elif name == "scale":
            _show(processes.on_more_cores(cores, many(8192)))
            _show(processes.on_more_objects(many(1_000_000)))
            _show(processes.from_disk(4 * scale))
        elif name == "field":
            field.field_report(field.time_field(max(1, round(10 * scale)))).pprint_all()
        elif name == "shear":
            from egljax.experiments.shear_runs import against_anacal

            against_anacal(max(512, round(4096 * min(scale, 4) ** 0.5))).pprint_all()
        elif name == "blends":
            from egljax.experiments.blends import study

            study.run(output, scale=scale)
        elif name == "blends-speed":
            from egljax.experiments.blends import speed as images

            _show(images.against_anacal(output))
            _show(images.against_size(output))
        elif name == "shear-bias":
            from egljax.experiments.shear_bias import cost_of_finding

            _show(cost_of_finding(max(2, round(48 * scale))))
        elif name == "coadds":
            from egljax.experiments.coadds.study import run as whole_way

            _show(whole_way(output, scale))
        elif name == "large-shear":
            from egljax.experiments import large_shear

            _show(large_shear.bright_rings())
            _show(large_shear.deep_scenes(max(2, round(300 * scale))))
        elif name == "shear-errors":
            from egljax.experiments.shear_errors import scatter_over_error

            _show(scatter_over_error(max(4, round(2000 * scale))))
        elif name == "shear-tiles":
            from egljax.experiments.shear_runs import on_more_tiles

            on_more_tiles((max(3, round(10 * scale)), max(4, round(100 * scale)))).pprint_all()
        elif name in ("null-tests", "streaming"):
            from egljax.experiments import null_rates

            for table in null_rates.report(name, scale):
                table.pprint_all()
        elif name == "sampling":
            from egljax.experiments.sampling import sampling_bias

            _show(sampling_bias(max(10, round(300 * scale))))
        elif name == "null-images":
            from egljax.experiments.null_images import image_failure_rates

            image_failure_rates(max(1, round(20 * scale)), max(1, round(4 * scale))).pprint_all()
        elif name == "field-blends":
            from egljax.experiments.field_blends import field_blends_report

            field_blends_report(max(1, round(4 * scale))).pprint_all()
        elif name == "detection":
            field.detection_report().pprint_all()
        elif name == "field-shear":
            from egljax.experiments.field_shear import field_shear_report

            report = field_shear_report(max(2, round(16 * scale)))
            report.pprint_all()
            print(", ".join(f"{key}: {value}" for key, value in report.meta.items()))
        else:
            from egljax.experiments import calibration

            calibration.run(output, scale=scale).pprint_all()


def _pin_to_one_core() -> list[int]:
    """Pin this process before JAX starts its threads. Returns the cores that it had."""
    if not hasattr(os, "sched_setaffinity"):
        print("This system cannot pin a process, so egljax may use more cores than its peers.")
        return list(range(os.cpu_count() or 1))
    cores = sorted(os.sched_getaffinity(0))
    os.sched_setaffinity(0, cores[:1])
    return cores


def _show(rows: Iterable[dict[str, Any]]) -> None:
    """Print each row as it comes."""
    widths: list[int] = []
    for row in rows:
        cells = [_cell(value) for value in row.values()]
        if not widths:
            widths = [
                16 if key in ("fit", "peer") else max(len(key), len(cell) + 2)
                for key, cell in zip(row, cells, strict=True)
            ]
            print("  ".join(map(str.rjust, row, widths)))
        print("  ".join(map(str.rjust, cells, widths)), flush=True)


def _cell(value: Any) -> str:
    if not isinstance(value, float):
        return str(value)
    return "-" if value != value else f"{value:.0f}" if value >= 20 else f"{value:.2f}"
