"""A catalogue as a folder of Parquet files, one for each tile, written whole or not at all."""

import os
import re
import shutil
from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path

from astropy.table import Table

from egljax.errors import InputError, import_extra
from egljax.io.atomic import check_writable
from egljax.io.locks import sole_writer
from egljax.io.tables.catalog_writer import write_catalog

#: Readers of Parquet data sets skip a name that starts with an underscore.
_STARS = "_stars"
_OURS = re.compile(rf"{_STARS}|tile-\d+\.parquet|\.partial-[0-9a-f]{12}\.parquet")


@dataclass(frozen=True)
class DataSet:
    """Where to write one."""

    path: Path
    overwrite: bool = False

    def check(self, inputs: Iterable[Path] = ()) -> None:
        """Raise InputError unless it can be written without losing anything."""
        for package in ("pyarrow", "pandas"):
            import_extra(package, "survey")
        if not self.path.is_dir():
            check_writable(self.path, overwrite=self.overwrite, inputs=inputs)
            return
        check_writable(self._beside("unused"), overwrite=True)
        held = list(self.path.rglob("*"))
        if other := next((path for path in held if not _OURS.fullmatch(path.name)), None):
            raise InputError(
                f"{self.path} holds {other.name}, which is no part of a shear catalogue: "
                "give the output another name"
            )
        if held and not self.overwrite:
            raise InputError(f"{self.path} exists: add --overwrite to replace it")

    def write(self, parts: Iterable[tuple[int, Table, Table | None]]) -> None:
        """Write each tile's number, rows and stars as they come."""
        with sole_writer(self._beside("new")):
            self._write(parts)

    def _write(self, parts: Iterable[tuple[int, Table, Table | None]]) -> None:
        partial, old, target = self._beside("new"), self._beside("old"), self.path.resolve()
        # A run that was killed may have left one.
        shutil.rmtree(partial, ignore_errors=True)
        try:
            partial.mkdir()
            for number, rows, stars in parts:
                name = f"tile-{number:06d}.parquet"
                write_catalog(rows, partial / name)
                if stars is not None:
                    (partial / _STARS).mkdir(exist_ok=True)
                    write_catalog(stars, partial / _STARS / name)
            self.check()
            if target.is_dir():
                shutil.rmtree(old, ignore_errors=True)
                os.replace(target, old)
            target.unlink(missing_ok=True)
            os.replace(partial, target)
            shutil.rmtree(old, ignore_errors=True)
        except OSError as error:
            raise unwritten(self.path, error) from error
        finally:
            shutil.rmtree(partial, ignore_errors=True)

    def _beside(self, kind: str) -> Path:
        target = self.path.resolve()
        return target.with_name(f".partial-egljax-{kind}-{target.name}")


def unwritten(catalog: Path, error: OSError) -> OSError:
    """What to raise when the tiles are measured, but their catalogue cannot be written."""
    return OSError(
        f"cannot write {catalog}: {error.strerror or error}. "
        "The saved work is intact: run the same command again to resume"
    )
