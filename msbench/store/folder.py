"""A store's folder: its format, where each file belongs, and the record of each unit's progress."""

import json
import os
import re
from pathlib import Path

import attrs
import numpy as np

from msbench.core.arrays import Floats
from msbench.core.errors import StoreError
from msbench.store.catalogue import Catalogue, read_runs
from msbench.store.files import DamagedFile, read_table
from msbench.store.tables import COLUMNS
from msbench.store.units import SUMMARIES, Unit

FORMAT = 1
MARKER = "msbench.json"
STALE = "stale"
FOLDERS = (*COLUMNS, "state")
_FILE = re.compile(r"([0-9a-f]{20})(-\d+)?\.parquet")


@attrs.frozen(eq=False)
class Progress:
    """Replicates 0 to `replicates - 1` of one unit are done.

    Attributes:
        blocks: the table and first replicate of each file of per-replicate rows.
        sums: the accumulated moments, if the unit has any.
        calls, failed: how often its plugin was called, and how often it raised.
    """

    replicates: int = 0
    blocks: tuple[tuple[str, int], ...] = ()
    sums: Floats | None = None
    calls: int = 0
    failed: int = 0


def check_format(root: Path) -> None:
    if not (root / MARKER).is_file():
        what = f"it has no {MARKER}" if root.is_dir() else "there is no such folder"
        raise StoreError(f"{root} is not a msbench store: {what}.")
    try:
        found = int(json.loads((root / MARKER).read_bytes())["format"])
    except (OSError, ValueError, KeyError, TypeError) as error:
        raise StoreError(
            f'{root / MARKER} is damaged ({error}). If this version wrote it, it should hold {{"format": {FORMAT}}}.'
        ) from None
    if found > FORMAT:
        raise StoreError(
            f"{root} has store format {found}, and this msbench reads formats up to {FORMAT}. Upgrade msbench."
        )


class Folder:
    """Read access to a store's files."""

    def __init__(self, root: str | Path) -> None:
        self.root = Path(root).expanduser()
        check_format(self.root)
        self._listing: list[tuple[str, int]] | None = None
        self.refresh()

    def refresh(self) -> None:
        """Take in the runs that others have recorded since."""
        paths = sorted((self.root / "runs").glob("*.json"))
        listing = [(path.name, path.stat().st_mtime_ns) for path in paths]
        if listing != self._listing:
            self.catalogue, self._listing = Catalogue(read_runs(paths)), listing

    def home(self, folder: str, key: str, first: int | None = None) -> Path:
        """Where a file belongs."""
        name = f"{key}.parquet" if first is None else f"{key}-{first:09d}.parquet"
        return (self.root if key in self.catalogue.current else self.root / STALE) / folder / name

    def find(self, folder: str, key: str, first: int | None = None) -> Path:
        """Where a file is: a run that was killed may have left it on the wrong side."""
        home = self.home(folder, key, first)
        if home.exists():
            return home
        sides = (self.root / folder / home.name, self.root / STALE / folder / home.name)
        return next((path for path in sides if path.exists()), home)

    def files(self) -> list[tuple[Path, str]]:
        """Every result file, with its unit's key."""
        folders = [side / name for side in (self.root, self.root / STALE) for name in FOLDERS]
        names = [(folder, name) for folder in folders if folder.is_dir() for name in os.listdir(folder)]
        return [(folder / name, match[1]) for folder, name in names if (match := _FILE.fullmatch(name))]

    def progress(self, unit: Unit, *, with_sums: bool = False) -> Progress:
        path = self.find("state", unit.key)
        if not path.exists():
            return Progress()
        table, footer = read_table(path, None if with_sums else [])
        try:
            blocks = tuple((name, int(first)) for name, first in footer["blocks"] if name in COLUMNS)
            shape = footer["shape"] if with_sums else None
            sums = np.array(table["sums"]).reshape(shape) if shape else None
            return Progress(int(footer["replicates"]), blocks, sums, int(footer["calls"]), int(footer["failed"]))
        except (KeyError, TypeError, ValueError) as error:
            raise DamagedFile(path, error) from None

    def summarised(self, unit: Unit, *, verify: bool = False) -> int | None:
        """How many replicates a unit's summary table covers; None if it has no table yet."""
        path = self.find(SUMMARIES[unit.kind], unit.key)
        return read_table(path, None if verify else [])[1]["replicates"] if path.exists() else None

    def block_files(self, unit: Unit, table: str | None = None) -> list[Path]:
        blocks = self.progress(unit).blocks
        return [self.find(name, unit.key, first) for name, first in blocks if table in (None, name)]
