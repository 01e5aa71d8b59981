"""Which of the PSFs in a file is that of a CCD."""

from collections.abc import Sequence
from typing import NamedTuple

from egljax.errors import InputError
from egljax.io.cards import may_be_one_band
from egljax.io.ccd import Ccd, PsfFile
from egljax.io.settings import BY_CCDNUM, BY_PLACE


class Candidate(NamedTuple):
    """What a file says of one of its PSFs."""

    name: str = ""
    number: object = None
    exposure: object = None
    band: str = ""
    named: bool = False
    """Whether ``name`` is surely a CCD's, so that it is no other's."""


def choose_psf(candidates: Sequence[Candidate], file: PsfFile, ccd: Ccd) -> int:
    """The index of a CCD's PSF: by name, number or band; or else the only one, or by order."""
    if ccd.settings.psf_chip is not None:
        numbers = [k if one.number is None else one.number for k, one in enumerate(candidates)]
        return by_psf_chip(numbers, file, ccd)
    places = list(range(len(candidates)))
    if ccd.exposure_number is not None and any(one.exposure for one in candidates):
        places = [k for k in places if candidates[k].exposure == ccd.exposure_number]
        if not places:
            raise InputError(
                f"{file} is for exposure {candidates[0].exposure}, but {ccd.name} is of "
                f"{ccd.exposure_number}: give --psf-chip to use it all the same"
            )
    names = {_plain(name) for name in (ccd.label, ccd.detector)} - {""}
    tests = (
        lambda one: _plain(one.name) in names,
        lambda one: one.number is not None and one.number == ccd.number,
        lambda one: one.band and one.band.upper() == ccd.band.upper(),
    )
    for test in tests:
        if len(matches := [k for k in places if test(candidates[k])]) == 1:
            return matches[0]
    if len(places) > 1 and not any(may_be_one_band(candidates[k].band, ccd.band) for k in places):
        listed = ", ".join(candidates[k].band for k in places[:8])
        raise InputError(
            f"{file} has no PSF in the band {ccd.band} of {ccd.name}, only in {listed}: "
            "see --psf-chip"
        )
    if names and all(candidates[k].named for k in places):
        listed = ", ".join(candidates[k].name for k in places[:8]) + ", …" * (len(places) > 8)
        raise InputError(f"{file} has no PSF for {ccd.name}, only for {listed}: see --psf-chip")
    if len(places) not in (1, ccd.siblings):
        raise InputError(
            f"{file} holds {len(places)} PSFs, but the file of {ccd.name} has {ccd.siblings} "
            f"CCDs: pick one as in {file.path.name}[1], or with --psf-chip"
        )
    return places[ccd.place if len(places) > 1 else 0]


def by_psf_chip(numbers: Sequence[object], file: PsfFile, ccd: Ccd) -> int:
    """The place, among PSFs with these numbers, of the one that --psf-chip asks for."""
    told = str(ccd.settings.psf_chip)
    if told == BY_PLACE and ccd.place < len(numbers):
        return ccd.place
    wanted = ccd.number if told == BY_CCDNUM else None if told == BY_PLACE else int(told)
    if wanted is None or wanted not in numbers:
        listed = ", ".join(map(str, numbers))
        raise InputError(f"--psf-chip {told} finds no PSF for {ccd.name}: {file} has {listed}")
    return numbers.index(wanted)


def _plain(name: str) -> str:
    return "".join(filter(str.isalnum, name.upper()))
