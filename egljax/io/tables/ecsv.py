"""ECSV rows whose first cell begins with '#', which astropy writes bare and reads as comments."""

import csv
import re


def quoted_hashes(lines: list[str]) -> list[str]:
    """The lines of an ECSV file, with such cells in quotes. True comments stay as they are."""
    start = next((n for n, line in enumerate(lines) if line.strip()[:1] not in ("#", "")), None)
    if start is None or not any(line.startswith("#") for line in lines[start:]):
        return lines
    comma = any(re.match(r"# delimiter: ['\"]?,", line) for line in lines[:start])
    separator = "," if comma else " "

    def width(line: str) -> int:
        return len(next(csv.reader([line], delimiter=separator, skipinitialspace=True)))

    columns, mended, within_quotes = width(lines[start]), lines[:start], False
    for line in lines[start:]:
        if not within_quotes and line.startswith("#") and width(line) == columns:
            first, mark, rest = line.partition(separator)
            line = f'"{first}"{mark}{rest}'
        is_comment = not within_quotes and line.startswith("#")
        within_quotes ^= not is_comment and line.count('"') % 2 == 1
        mended.append(line)
    return mended
