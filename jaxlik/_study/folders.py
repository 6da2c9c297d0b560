"""Open the folder of a study or of a grid for a plan, refusing it if it holds anything else."""

import dataclasses
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import numpy as np

import jaxlik
from jaxlik._study import factors, identity, store
from jaxlik._study.factors import Labels
from jaxlik._study.plan import Cell, Piece, Plan

_CHECKED = 64  # stored replicates that are fitted again before any are added


def _shared(plan: Plan) -> dict[str, Any]:
    return {"seed": plan.seed, "level": plan.level, "intervals": plan.intervals}


def manifest_of(plan: Plan, cell: Cell) -> dict[str, Any]:
    own = {"block": cell.scenario.block, "chunk_size": cell.chunk_size}
    return {**_shared(plan), **own, "settings": cell.scenario.settings, "series": cell.series}


def _differences(stored: Any, wanted: Any, name: str) -> list[str]:
    if isinstance(stored, dict) and isinstance(wanted, dict):
        keys = dict.fromkeys([*stored, *wanted])
        return [d for key in keys for d in _differences(stored.get(key), wanted.get(key), key)]
    if name == "series":
        names = [
            [f"{row['model']}: {row['parameter']}" for row in rows] for rows in (stored, wanted)
        ]
        if names[0] != names[1]:
            return _differences(names[0], names[1], "the models and targets")
        truths = [[float(row["truth"]) for row in rows] for rows in (stored, wanted)]
        same = np.allclose(truths[0], truths[1], rtol=1e-12, atol=1e-14, equal_nan=True)
        return [] if same else _differences(truths[0], truths[1], "the truth")
    return [] if stored == wanted else [f"{name} was {stored}, now {wanted}"]


def _refuse(folder: Path, faults: list[str], labels: Labels, *, grid: bool) -> None:
    if faults:
        where = f", in the cell {factors.in_words(labels)}" * bool(labels)
        raise ValueError(
            f"{folder} holds a study with other settings ({'; '.join(faults)}{where}). Only the "
            f"number of replicates{' and the cells' * grid} may change: repeat the settings or "
            "choose another folder."
        )


@dataclasses.dataclass
class Opened:
    """One cell's folder. A manifest that is new or `changed` is written before the next part."""

    parts: store.Parts
    manifest: dict[str, Any]
    changed: bool

    def write(self, piece: Piece, part: store.Part) -> None:
        if self.changed:
            with store.writing(self.parts.folder):
                self.parts.folder.mkdir(exist_ok=True)
            store.write_manifest(self.parts.folder, self.manifest)
        self.changed = False
        self.parts.write(piece, part)


def _opened(root: Path, folder: Path, plan: Plan, cell: Cell) -> Opened:
    known = identity.identify(plan, cell)
    wanted = {**store.header(store.STUDY), **manifest_of(plan, cell), "fingerprint": known}
    wanted = store.as_stored(wanted | {"written_by": jaxlik.__version__})
    if not store.is_started(folder):
        return Opened(store.Parts(folder, plan.intervals), wanted, True)
    stored = store.read_manifest(folder, store.STUDY)
    faults = [d for key in store.COMPARED for d in _differences(stored[key], wanted[key], key)]
    faults = faults or identity.differences(stored["fingerprint"], known)
    _refuse(root, faults, cell.labels, grid=root != folder)
    parts = store.Parts(folder, plan.intervals)
    # From now on the programs, as these versions trace them, are part of the record.
    changed = stored["fingerprint"].get("traced_by") != known["traced_by"]
    stored["fingerprint"] |= known
    return Opened(parts, stored, changed)


def _checked(root: Path, folders: list[Path], plan: Plan) -> list[Opened]:
    """Nothing is written."""
    found = [
        _opened(root, folder, plan, cell) for folder, cell in zip(folders, plan.cells, strict=True)
    ]
    samples = {}
    for number, opened in enumerate(found):
        if earliest := opened.parts.earliest():
            piece = Piece(number, earliest[0], _CHECKED)
            samples[piece] = {name: x[:, :_CHECKED].copy() for name, x in earliest[1].items()}
    for job in plan.jobs(list(samples)):
        for piece, chunk in zip(job, plan.run(job), strict=True):
            cell = plan.cells[piece.cell]
            faults = identity.other_fits(cell.series, samples[piece], chunk)
            _refuse(root, faults, cell.labels, grid=root != folders[0])
    return found


def open_study(folder: Path, plan: Plan) -> list[Opened]:
    return _checked(folder, [folder], plan)


def _check_another(
    folder: Path, plan: Plan, stored: list[Labels], rebuild: Callable[[Labels], Cell | None]
) -> None:
    """New cells say nothing of whether the code has changed, so a stored one is made again."""
    begun = [n for n in range(len(stored)) if store.is_started(store.cell_folder(folder, n))]
    for number in begun:
        try:
            cell = rebuild(stored[number])
        except Exception:  # the function need not take values that this call does not give it
            continue
        if cell:
            _checked(
                folder, [store.cell_folder(folder, number)], dataclasses.replace(plan, cells=[cell])
            )
            return
    if begun:
        raise ValueError(
            f"include a cell that {folder} already holds, such as "
            f"{factors.in_words(stored[begun[0]])}, to show that the code is the same"
        )


def open_grid(folder: Path, plan: Plan, rebuild: Callable[[Labels], Cell | None]) -> list[Opened]:
    """A grid is a list of its cells, each of which is a study in a folder of its own."""
    shared = _shared(plan)
    grid: Mapping[str, Any] = {
        **store.header(store.GRID),
        **shared,
        "factors": list(plan.cells[0].labels),
        "cells": [],
    }
    if store.is_started(folder):
        wanted, grid = grid, store.read_manifest(folder, store.GRID)
        faults = [d for key in shared for d in _differences(grid[key], wanted[key], key)]
        faults += _differences(sorted(grid["factors"]), sorted(wanted["factors"]), "the factors")
        _refuse(folder, faults, {}, grid=True)
    cells = list(grid["cells"])
    places = {factors.key(labels): number for number, labels in enumerate(cells)}
    for cell in plan.cells:
        if places.setdefault(factors.key(cell.labels), len(cells)) == len(cells):
            cells.append(cell.labels)
    folders = [store.cell_folder(folder, places[factors.key(cell.labels)]) for cell in plan.cells]
    found = _checked(folder, folders, plan)
    if not any(opened.parts.found for opened in found):
        _check_another(folder, plan, grid["cells"], rebuild)
    if cells != grid["cells"]:
        store.write_manifest(folder, {**grid, "cells": cells})
    return found
