"""From the frame of a tile's middle, in which it is measured, to the frame at each object.

The two differ by a rotation, since north turns, and by a small shear, since the pixels are
distorted. The rotation is exact. The shear is taken out through each row's own response.
"""

import numpy as np

Columns = dict[str, np.ndarray]

_PAIR = ("1", "2")


def turn_and_shear(local: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Split (n, 2, 2) maps into a reduced shear, g1 + i g2, and a turn after it, as exp(2iθ)."""
    (a, b), (c, d) = local.transpose(1, 2, 0)
    conformal, shearing = (a + d) + 1j * (c - b), (a - d) + 1j * (c + b)
    return conformal / conformal.conj(), shearing / conformal


def to_local_frame(columns: Columns, local: np.ndarray) -> Columns:
    """The ``cal_`` columns as if each object had been mapped by its own (2, 2) of ``local``."""
    turn, shear = turn_and_shear(local)
    changed = dict(columns)

    def pair(stem: str) -> np.ndarray:
        return columns[stem + "1"] + 1j * columns[stem + "2"]

    def store(stem: str, values: np.ndarray) -> None:
        for part, numbers in zip(_PAIR, (values.real, values.imag), strict=True):
            changed[stem + part] = numbers.astype(columns[stem + part].dtype)

    for name in (name.removesuffix("_dg1") for name in columns if name.endswith("_dg1")):
        slope = pair(f"{name}_dg")
        changed[name] = (columns[name] + (slope * shear.conj()).real).astype(columns[name].dtype)
        store(f"{name}_dg", slope * turn)

    first, second = pair("cal_r1"), pair("cal_r2")
    step = (first * shear.conj()).real + 1j * (second * shear.conj()).real
    store("cal_e", (pair("cal_e") + step) * turn)
    store("cal_r1", (turn.real * first - turn.imag * second) * turn)
    store("cal_r2", (turn.imag * first + turn.real * second) * turn)
    return changed
