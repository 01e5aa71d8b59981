"""Sums along all straight lines of a map, by the fast discrete Radon transform.

The sums over 2n columns are those of two lines over n, so every length up to the longest is had on
the way, for one addition a bin each.
"""

import itertools
from collections.abc import Iterator, Mapping

import numpy as np

#: The ends (x, y) of a line in bins, and its sum over the scatter of such sums.
LINE = np.dtype([("start", float, 2), ("end", float, 2), ("snr", float)])

#: Lines span at most so many bins, which keeps the cost in proportion to the area.
_LONGEST = 256
#: Sums over so many bins are long enough to show the noise's correlations.
_SAMPLE = 16
#: Sums are 16-bit whole numbers, in which one σ is this much.
_ONE = 12
#: A line must stand out from this quantile of its parallels, which is so many σ for noise.
_PARALLELS, _PARALLELS_SIGMAS = 0.9, 1.6


def strong_lines(values: np.ndarray, share: float, least_snr: Mapping[int, float]) -> np.ndarray:
    """LINE rows, best first, of a map within ±5 of which this ``share`` has data.

    ``least_snr`` has the threshold for each length that is wanted, which is a power of two.
    A line that has many like it alongside is left out: it is a stripe, or a row of a lattice.
    """
    whole, found = np.rint(values * _ONE).astype(np.int16), [np.zeros(0, LINE)]
    for turned in (False, True):
        # Lines run down the rows. Each is two bins wide, since it strays by a bin from straight.
        rows = whole if turned else whole.T
        rows = rows[:, 1:] + rows[:, :-1]
        sigma = _scatter(rows) / np.sqrt(share)
        edges = np.linspace(0, len(rows), 1 - -len(rows) // _LONGEST).astype(int)
        for (first, last), sign in itertools.product(itertools.pairwise(edges), (1, -1)):
            part = rows[first:last, ::sign]
            for lines in _strong(part, sigma, least_snr):
                for end in (lines["start"], lines["end"]):
                    end[:, 0] += first
                    end[:, 1] = 0.5 + (end[:, 1] if sign > 0 else part.shape[1] - 1 - end[:, 1])
                    end[:] = end[:, ::-1] if turned else end
                found.append(lines)
    lines = np.concatenate(found)
    return lines[np.argsort(-lines["snr"], kind="stable")]


def _scatter(rows: np.ndarray) -> float:
    """The σ of a long sum down the rows, over the root of its length."""
    count = len(rows) // _SAMPLE
    sums = rows[: count * _SAMPLE].reshape(count, _SAMPLE, -1).sum(1, np.float32)
    return max(float(np.sqrt(np.mean(sums**2) / _SAMPLE)), 1.0)


def _strong(rows: np.ndarray, sigma: float, least_snr: Mapping[int, float]) -> Iterator[np.ndarray]:
    """For each length, the best line of each slope and range of rows, if it is strong enough."""
    for sums in line_sums(rows):
        length, margin = sums.shape[1], sums.shape[2] - rows.shape[1]
        if length not in least_snr:
            continue
        filled = np.clip(len(rows) - length * np.arange(len(sums)), length // 2, length)
        noise, best = sigma * np.sqrt(filled), sums.max(2)
        part, slope = np.nonzero(best > least_snr[length] * noise[:, None])
        if not len(part):
            continue
        chosen = sums[part, slope]
        others = np.sort(chosen[:, margin - length // 4 :])
        others = others[:, int(_PARALLELS * others.shape[1])]
        lines = np.zeros(len(part), LINE)
        lines["snr"] = best[part, slope] / np.maximum(noise[part], others / _PARALLELS_SIGMAS)
        lines["start"] = np.stack([part * length, chosen.argmax(1) - margin], -1)
        step = np.stack([np.ones(len(part)), slope / (length - 1)], -1)
        lines["end"] = lines["start"] + step * (filled[part, None] - 1)
        yield lines[lines["snr"] > least_snr[length]]


def line_sums(rows: np.ndarray) -> Iterator[np.ndarray]:
    """For n = 2, 4, …, the sums (ranges of n rows, n slopes, columns) along lines down the rows.

    A line of slope k moves k columns to the right over its n rows. The columns are those in which
    the lines begin, after a margin for those that enter from the left. Each array is overwritten.
    """
    count = 1 << (len(rows) - 1).bit_length()
    width, item = count + rows.shape[1], rows.itemsize
    # A line that leaves on the right reads on into the next margin, where that is still zero.
    old, new = np.zeros((2, count + 1, width), rows.dtype)
    old[: len(rows), count:] = rows
    for n in (1 << level for level in range(count.bit_length() - 1)):
        shape, first = (count // (2 * n), n, 2, width), count - 2 * n
        upper = old[:count].reshape(-1, 2, n, 1, width)[:, 0]
        strides = (2 * n * width * item, (width + 1) * item, item, item)
        lower = np.ndarray(shape, old.dtype, old, n * width * item, strides)
        np.add(upper[..., first:], lower[..., first:], out=new[:count].reshape(shape)[..., first:])
        yield new[:count].reshape(-1, 2 * n, width)[..., first:]
        old, new = new, old
