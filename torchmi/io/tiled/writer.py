"""Writing a pyramid of any size from a function that makes one box of it.

Each block of the finest level is made, stored and halved, for as long as it fills whole chunks. What is left of it
goes into a small file, which marks the block as done, and from such files the next round makes its blocks.
"""

import glob
import hashlib
import math
import secrets
import shutil
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import numpy as np
import torch

from torchmi import __version__
from torchmi.errors import InputError
from torchmi.io import pictures
from torchmi.io.files import PathLike, cause_of, check_replaceable, expanded, first_line, is_zarr_name, suffix_of
from torchmi.io.tiled.boxes import Box, cells, coarser, in_cell, index_of, inside, shape_of, shrunk, whole
from torchmi.io.tiled.canvas import BLOCKS_AT_ONCE, Canvas
from torchmi.io.tiled.tiff_store import TiffStore
from torchmi.io.tiled.zarr_store import ZarrStore
from torchmi.kernels.runtime import map_threads
from torchmi.settings import Progress

Runner = Callable[[Mapping[int, Callable[[int], None]]], Iterable[tuple[int, Exception | None]]]
"""Runs tasks elsewhere, as those of `workflows.workers` do."""

# Each task carries a copy of the function that makes the voxels.
_MOST_TASKS = 256


def is_tiled_name(path: Path) -> bool:
    """Whether `write_tiled` knows the format that a name stands for."""
    return is_zarr_name(path) or suffix_of(path) in (".tif", ".tiff")


def write_tiled(
    name: PathLike,
    canvas: Canvas,
    voxels: Callable[[Box], np.ndarray],
    *,
    key: str | None = None,
    run: Runner | None = None,
    progress: Progress | None = None,
) -> None:
    """Write a compressed pyramid, which takes its name only when it is complete.

    Args:
        name: ends in .zarr for OME-Zarr, or else in .tif or .tiff.
        canvas: what the file holds.
        voxels: from a box of the canvas's grid to its (*box[, T][, C]) voxels. Several threads call it.
        key: stands for all that the voxels depend on. With one, an interrupted run goes on where it was.
        run: spreads the blocks over processes, for which `voxels` must pickle.
        progress: told the share of the work that is done.
    """
    path = expanded(name).absolute()
    if not is_tiled_name(path):
        raise InputError(f"{path}: the name of a tiled image ends in .ome.zarr, .ome.tif or .tif")
    check_replaceable(path)
    described = repr((__version__, key, canvas, canvas.grid.affine.tolist(), canvas.grid.georeference)).encode()
    prefix = f".{path.name[:150]}.unfinished-"
    folder = path.with_name(prefix + (hashlib.sha256(described).hexdigest()[:16] if key else secrets.token_hex(8)))
    store = ZarrStore(canvas, folder) if is_zarr_name(path) else TiffStore(canvas, folder, path)
    pictures.warn_of_lost_geometry(canvas.grid, path, keeps_size=True)
    try:
        for stale in set(path.parent.glob(f"{glob.escape(prefix)}*")) - {folder}:
            shutil.rmtree(stale, ignore_errors=True)
        folder.mkdir(parents=True, exist_ok=True)
        store.begin()
        finished = store.finish(_fill(store, folder, voxels, run, progress or (lambda *_: None)))
        if path.is_dir():
            path.replace(folder / f"replaced-{secrets.token_hex(4)}")
        # From here on the marks would vouch for chunks that have moved away.
        for mark in folder.glob("*.npy"):
            mark.unlink()
        finished.replace(path)
    except OSError as error:
        raise InputError(f"cannot write to {path}: {first_line(error)}") from error
    finally:
        if not key or not any(folder.glob("*.npy")):
            shutil.rmtree(folder, ignore_errors=True)


@dataclass(frozen=True)
class _Round:
    """The levels from `start` on that one block of that level fills."""

    store: ZarrStore | TiffStore
    folder: Path
    start: int
    voxels: Callable[[Box], np.ndarray]

    @property
    def stop(self) -> int:
        return self.start + self.store.levels.depth

    @property
    def blocks(self) -> list[Box]:
        return cells(whole(self.store.levels.grids[self.start].shape), self.store.levels.block)

    def mark(self, index: tuple[int, ...]) -> Path:
        return self.folder / f"{self.start}-{'-'.join(map(str, index))}.npy"

    def write(self, box: Box) -> None:
        canvas, levels = self.store.canvas, self.store.levels
        if (mark := self.mark(index_of(box, levels.block))).exists():
            return
        voxels = self.voxels(box).astype(canvas.dtype, copy=False).reshape(*shape_of(box), *canvas.planes)
        for level in range(self.start, min(self.stop, len(levels.grids))):
            self.store.put(level, box, voxels)
            if level < len(levels.factors):
                box = coarser(box, factors := levels.factors[level])
                every = tuple(slice(None, None, step) for step in factors)
                voxels = voxels[every] if canvas.labels else shrunk(voxels, factors, canvas.metadata.get("no_data"))
        with (unfinished := mark.with_suffix(f".{secrets.token_hex(4)}")).open("wb") as stream:
            np.save(stream, voxels)
        unfinished.replace(mark)

    def write_all(self, boxes: list[Box], threads: int) -> None:
        torch.set_num_threads(threads)
        for box in boxes:
            self.write(box)

    def left_over(self, box: Box) -> np.ndarray:
        """The voxels of the level after this round's, or of the coarsest."""
        canvas, levels = self.store.canvas, self.store.levels
        size = levels.piece(min(self.stop, len(levels.factors)), self.start)
        voxels = np.empty((*shape_of(box), *canvas.planes), canvas.dtype)
        for part in cells(box, size):
            voxels[inside(part, box)] = np.load(self.mark(index_of(part, size)))[in_cell(part, size)]
        return voxels


def _fill(
    store: ZarrStore | TiffStore,
    folder: Path,
    voxels: Callable[[Box], np.ndarray],
    run: Runner | None,
    report: Progress,
) -> np.ndarray:
    """Store all levels, and return the coarsest."""
    levels = store.levels
    for start in range(0, len(levels.grids), levels.depth):
        current = _Round(store, folder, start, voxels)
        blocks = current.blocks
        waiting = [box for box in blocks if not current.mark(index_of(box, levels.block)).exists()]
        step = "coarser levels" if start else "resuming" if len(waiting) < len(blocks) else "writing"
        report(step, 1 - (left := len(waiting)) / len(blocks))
        for count in _elsewhere(current, waiting, run) if run and not start else _here(current, waiting):
            report(step, 1 - (left := left - count) / len(blocks))
        voxels = current.left_over
    return voxels(whole(levels.grids[-1].shape))


def _here(current: _Round, boxes: list[Box]) -> Iterable[int]:
    """Write blocks, and yield how many whenever some are done."""
    for at in range(0, len(boxes), BLOCKS_AT_ONCE):
        some = boxes[at : at + BLOCKS_AT_ONCE]
        yield len(map_threads(lambda index, some=some: current.write(some[index]), len(some)))  # type: ignore[misc]


def _elsewhere(current: _Round, boxes: list[Box], run: Runner) -> Iterable[int]:
    size = max(math.ceil(len(boxes) / _MOST_TASKS), 1)
    shares = {at: boxes[at : at + size] for at in range(0, len(boxes), size)}
    for at, error in run({at: partial(current.write_all, share) for at, share in shares.items()}):
        if isinstance(error, InputError):
            raise error
        if error is not None:
            raise InputError(f"{cause_of(error, 'a block failed')}; the same command goes on from here") from error
        yield len(shares[at])
