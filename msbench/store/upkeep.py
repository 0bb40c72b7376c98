"""Removing stale results, and merging stores."""

import shutil
import uuid
from collections.abc import Iterable
from pathlib import Path

import attrs

from msbench.core.errors import StoreError
from msbench.store.files import read_table, replacing
from msbench.store.folder import Folder, check_format
from msbench.store.reader import Store
from msbench.store.units import SUMMARIES, Unit
from msbench.store.writer import Writer


def prune_store(path: str | Path) -> int:
    """Delete a store's stale results for good. Returns the bytes freed."""
    check_format(Path(path).expanduser())
    writer = Writer(path)
    with writer.locked():
        return writer.discard(set(writer.catalogue.units) - set(writer.catalogue.current))


def merge_stores(target: str | Path, sources: Iterable[str | Path]) -> Store:
    """Copy the current results of `sources` into `target`, which may be new.

    Replicates are numbered alike everywhere, so where two stores hold the same cell the longer is kept.
    Results that differ in a parameter or the seed stand side by side, as after a sweep.
    """
    folders = [Folder(source) for source in sources]
    writer = Writer(target)
    with writer.locked():
        folders = [Folder(writer.root), *folders]
        _refuse_mixed_code(folders)
        batch, sequence = uuid.uuid4().hex, max((run.sequence for run in writer.catalogue.runs), default=0)
        wanted: dict[str, int] = {}
        for folder in folders:
            for key in folder.catalogue.current:
                wanted[key] = max(wanted.get(key, 0), folder.catalogue.wanted[key])
        for folder in folders:
            for run in folder.catalogue.runs:
                units = [(unit, wanted[unit.key]) for unit, _ in run.wanted if unit.key in folder.catalogue.current]
                if units:
                    sequence += 1
                    name = f"{sequence:05d}-{uuid.uuid4().hex[:8]}"
                    writer.record(attrs.evolve(run, name=name, sequence=sequence, batch=batch, wanted=units))
        writer.arrange()
        for folder in folders[1:]:
            for unit in folder.catalogue.current.values():
                _copy_if_longer(unit, folder, writer)
    return Store(writer.root)


def _refuse_mixed_code(folders: list[Folder]) -> None:
    seen: dict[str, tuple[str, Path]] = {}
    for folder in folders:
        for part in {part.id: part for unit in folder.catalogue.current.values() for part in unit.parts}.values():
            code, place = seen.setdefault(part.look, (part.code, folder.root))
            if code != part.code:
                what = (
                    "numbers of replicates for a two-pass metric"
                    if part.role == "mean"
                    else f"code for the {part.role} {part.name}"
                )
                raise StoreError(f"{place} and {folder.root} were made with different {what}, and cannot be merged.")


def _copy_if_longer(unit: Unit, source: Folder, writer: Writer) -> None:
    paths = []
    if source.progress(unit).replicates > writer.progress(unit).replicates:
        paths = [*source.block_files(unit), source.find("state", unit.key)]
    if unit.kind in SUMMARIES:
        theirs, ours = source.summarised(unit), writer.summarised(unit)
        if theirs is not None and (ours is None or theirs > ours):
            paths.append(source.find(SUMMARIES[unit.kind], unit.key))
    for path in paths:
        read_table(path)
    if writer.progress(unit).replicates and any(path.parent.name == "state" for path in paths):
        writer.discard({unit.key})  # its blocks may end at other replicates
    for path in paths:
        with replacing(writer.home(path.parent.name, unit.key).with_name(path.name), writer.root) as scratch:
            shutil.copyfile(path, scratch)
