"""Writing a result folder. result.json arrives last, so a folder that has one is complete."""

from __future__ import annotations

import json
import math
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from dataclasses import asdict
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from torchmi import __version__
from torchmi.image import Grid
from torchmi.io import layout
from torchmi.io.files import remove_partial, staging, writing
from torchmi.io.images import save
from torchmi.io.nifti import header_notes
from torchmi.io.pictures import picture_grid, rounded_like
from torchmi.io.tiled.lazy import LazyImage
from torchmi.io.transforms import describe_grid, save_transform
from torchmi.io.voxels import is_colour
from torchmi.kernels.runtime import try_submit
from torchmi.results.outcome import Outcome
from torchmi.results.resample import background, resample
from torchmi.results.stream import stream, terminal_bar
from torchmi.transforms.deformable import FreeForm
from torchmi.transforms.matrices import is_affine, is_linear, steps_of

# A .tfm is text, so a dense field costs some 35 bytes a voxel there.
_MOST_VOXELS_IN_TEXT = 1_000_000


def save_transforms(result: Outcome, stage: Path) -> None:
    """Write a result's transform as text if that is short, and as a displacement field if ITK has no matrix for it.

    A homography's own nine numbers are in result.json.
    """
    grids = _field_grid(result), result.moving.grid
    compact = all(is_affine(step) or isinstance(step, FreeForm) for step in steps_of(result.transform))
    if compact or (not is_linear(result.transform) and math.prod(grids[0].shape) <= _MOST_VOXELS_IN_TEXT):
        save_transform(result.transform, stage / layout.TRANSFORM, *grids)
    if not is_affine(result.transform):
        save_transform(result.transform, stage / layout.FIELD, *grids)


def _field_grid(result: Outcome) -> Grid:
    """The fixed image's grid; or that of the level on which it was registered, if it is not in memory."""
    if not isinstance(result.fixed, LazyImage):
        return result.fixed.grid
    fitted = getattr(steps_of(result.transform)[0], "grid", None)
    spacing = fitted.spacing if isinstance(fitted, Grid) else None
    levels = [each.grid for each in result.fixed.ladder()]
    return next(
        (each for each in levels if spacing is not None and np.allclose(each.spacing / spacing, 1)),
        result.fixed.overview().grid,
    )


@contextmanager
def new_folder(result: Outcome, folder: Path, overwrite: bool, warp: bool = True, /, **details: Any) -> Iterator[Path]:
    """Yield a place for a result's other files, and add the warped image and result.json to them."""
    layout.check_folder(folder, layout.as_inputs(result.sources.values()), overwrite)
    remove_partial(folder)
    with staging(folder, last=layout.RECORD) as stage:
        # Warping and compressing release the GIL, which drawing the report holds.
        with ThreadPoolExecutor(1) as pool:
            save_warped = partial(_save_warped, result, stage) if warp else lambda: None
            # A long stream stays in this thread, where Ctrl-C reaches it.
            warping = None if _streams(result) else try_submit(pool, save_warped)
            yield stage
            (warping.result if warping else save_warped)()
        names, earlier = sorted(path.name for path in stage.iterdir()), layout.own_files(folder)
        record = _record(result) | {"files": names} | details
        (stage / layout.RECORD).write_text(_to_json(record) + "\n", encoding="utf-8")
        with writing(folder / layout.UNFINISHED) as file:
            file.write_text("\n".join([*names, *earlier]))
        for name in sorted(earlier, key=layout.NAMES.index):
            (folder / name).unlink(missing_ok=True)
    (folder / layout.UNFINISHED).unlink(missing_ok=True)


def _streams(result: Outcome) -> bool:
    return isinstance(result.fixed, LazyImage) or (isinstance(result.moving, LazyImage) and result.fixed.grid.picture)


def _save_warped(result: Outcome, stage: Path) -> None:
    moving, grid = result.moving, result.fixed.grid
    if _streams(result):
        with terminal_bar() as progress:
            stream(
                moving.original or moving,
                result.transform,
                grid,
                stage / layout.WARPED_EXACT_PICTURE,
                progress=progress,
            )
        return
    is_series = len(moving.shape) > moving.ndim
    if not grid.picture or (is_series and not moving.grid.picture):
        space = header_notes(result.sources.get("fixed")).get("space", 1)
        save(result.warped, stage / layout.WARPED, space=space)
        return
    # A picture comes out with all the channels that it came with, whichever was registered.
    warped = resample(moving.original, result.transform, grid) if moving.original else result.warped
    exact = warped.with_data(warped.data.float())
    exact.intent = "series" if is_series else None
    save(exact, stage / layout.WARPED_EXACT_PICTURE)
    rounded = rounded_like(warped, moving.original or moving)
    if rounded is not None and warped.ndim == 2 and not is_series and (not warped.channels or is_colour(warped)):
        save(warped.with_data(rounded, picture_grid(grid.shape, grid.pixels_to_itk)), stage / layout.WARPED_PICTURE)


def _record(result: Outcome) -> dict[str, Any]:
    return {
        "format": layout.FORMAT,
        "torchmi": __version__,
        "status": result.status,
        "reason": result.reason,
        "matrix": result.matrix,
        "settings": asdict(result.settings),
        "sources": {role: str(Path(path).absolute()) for role, path in result.sources.items()},
        "grids": {role: _describe(getattr(result, role).grid, result.sources.get(role)) for role in ("fixed", "moving")}
        | ({"field": describe_grid(_field_grid(result))} if isinstance(result.fixed, LazyImage) else {}),
        "fill": background(result.moving),
    }


def _describe(grid: Grid, source: Path | None) -> dict[str, Any]:
    space = header_notes(source).get("space", 1)
    return describe_grid(grid) | {"space": space}


def _to_json(value: Any, indent: str = "") -> str:
    """Strict JSON, with each list of numbers on one line so that a matrix reads as one."""
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    inner = indent + "  "
    if isinstance(value, dict) and value:
        lines = (f"{inner}{json.dumps(key)}: {_to_json(item, inner)}" for key, item in value.items())
        return "{\n" + ",\n".join(lines) + f"\n{indent}}}"
    if isinstance(value, list | tuple):
        if any(isinstance(item, list | dict) for item in value):
            return "[\n" + ",\n".join(inner + _to_json(item, inner) for item in value) + f"\n{indent}]"
        return "[" + ", ".join(map(_to_json, value)) + "]"
    return "null" if isinstance(value, float) and not math.isfinite(value) else json.dumps(value, default=str)
