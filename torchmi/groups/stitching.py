"""Placing overlapping tiles."""

from __future__ import annotations

import os
from collections.abc import Iterable, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from torchmi.errors import InputError
from torchmi.groups.flat_field import flat_field_of
from torchmi.groups.folder import TILE_CONFIGURATION
from torchmi.groups.frames import from_first_pixel, grid_over, group_of
from torchmi.groups.group import Group, write_image
from torchmi.groups.members import Deferred, is_paged, listed, with_one_layout
from torchmi.groups.mosaic import Mosaic
from torchmi.groups.overlaps import linked_poses
from torchmi.groups.poses import translation
from torchmi.groups.report import draw_mosaic
from torchmi.groups.run import Run
from torchmi.groups.stage import Order, fiji_text, grid_steps, read_listing
from torchmi.image import Grid
from torchmi.io.files import PathLike
from torchmi.io.images import ImageLike
from torchmi.io.voxels import millimetres
from torchmi.settings import LinearName

# Of a tile's longest side: further than a stage errs, and about as far as tiles overlap.
_MAX_SHIFT = 0.1
# By the number of axes. A link has a few numbers to find, and these place it far better than a lens lets tiles meet.
_SAMPLES = {2: 4000, 3: 16_000}


def stitch(
    tiles: Iterable[ImageLike] | PathLike,
    positions: ArrayLike | None = None,
    *,
    unit: str | None = None,
    grid: tuple[int, int] | None = None,
    overlap: float | tuple[float, float] = 0.1,
    order: Order = "rows",
    transform: LinearName = "translation",
    flat_field: bool | ImageLike = False,
    zarr: bool = False,
    encoding: str | None = None,
    **options: Any,
) -> Group:
    """Place 2-D or 3-D tiles by their overlaps, and blend them into a mosaic.

    A tile that no sound link joins to the others keeps its stage position, and is doubtful.

    Args:
        tiles: files or images; or the path of Fiji's TileConfiguration.txt, or of a table with the columns file, x
            and y, which gives their positions too.
        positions: (N, D) world position of each tile's first pixel: (x, y[, z]) for pictures, and indices for
            arrays. Without these or a `grid`, the tiles' headers place them.
        unit: of the positions, such as "px" or "um"; by default the world's.
        grid: (rows, columns), in place of positions.
        overlap: of a grid, the share of a tile that it has in common with the next; or (across, down).
        order: in which a grid's tiles are listed, from the top left. A snake turns at the end of each line.
        transform: the linear kind that each tile may differ by.
        flat_field: divide each tile by an image of the illumination; True estimates that from the overlaps.
        zarr: write a picture's mosaic as OME-Zarr, and not as OME-TIFF.
        encoding: of a table that is not Unicode.
        **options: the [keywords of all groups](groups.md#what-they-share), and the fields of `Settings`. `max_shift`
            is how far the stage may err between neighbours; by default a tenth of a tile.

    Returns:
        A group whose `image` is the mosaic, with the tiles' channels and dtype. `save` streams it to its file.
    """
    run = Run("mosaic", transform, options, unit, grid, overlap, order)
    if run.settings.is_deformable:
        raise InputError(f"tiles take a linear transform, not {transform!r}")
    if (positions is not None) + (grid is not None) + isinstance(tiles, str | os.PathLike) > 1:
        raise InputError("positions, a grid and a file that lists the tiles each say where they lie: choose one")
    spared = [each for each in (tiles, flat_field) if isinstance(each, str | os.PathLike)]
    if isinstance(tiles, str | os.PathLike):
        tiles, positions, stated = read_listing(tiles, encoding)
        unit = stated or unit
    tiles = listed(tiles, "tiles")
    steps = None if grid is None else grid_steps(len(tiles), grid, overlap, order)
    members = with_one_layout(run.read(tiles))
    usual = next(each.grid for each in members if each.is_usable)
    firsts = np.array([each.grid.affine[:-1, -1] for each in members])
    if steps is not None:
        across_and_down = _xyz_axes(usual)[:, :2]
        stage = (
            steps * np.abs(np.linalg.solve(usual.affine[:-1, :-1], across_and_down).T @ usual.shape) @ across_and_down.T
        )
    else:
        stage = firsts if positions is None else _in_world(positions, unit, usual, len(members))
    if not np.ptp(stage, axis=0).any():
        raise InputError("all tiles lie in one place: give their positions, or a grid")
    run.begin(members, *spared)

    # From here on, each tile's world is the stage's.
    to_stage = np.array([translation(shift) for shift in stage - firsts])
    placed = [
        replace(each, grid=replace(each.grid, affine=move @ each.grid.affine))
        for each, move in zip(members, to_stage, strict=True)
    ]
    settings = replace(run.settings, max_shift=run.settings.max_shift or _MAX_SHIFT * max(usual.spacing * usual.shape))
    if settings.samples is None and settings.step is None:
        settings = replace(settings, samples=_SAMPLES[usual.ndim])
    found, links = linked_poses(run, settings, placed, 0.8)
    shown = [index for index, each in enumerate(members) if not each.problem]
    poses = np.linalg.solve(to_stage, [each.matrix for each in found])
    canvas = grid_over([members[index].grid for index in shown], poses[shown], usual.affine[:-1, :-1])
    canvas, shift = from_first_pixel(canvas)
    found = [each._replace(matrix=pose) for each, pose in zip(found, poses @ shift, strict=True)]

    light = flat_field_of(flat_field, members, poses, [link[:2] for link in links], run.reading)
    guessed = [not found[index].evidence["links"] for index in shown]
    mosaic = Mosaic([members[index] for index in shown], (poses @ shift)[shown], guessed, canvas, light)
    image = Deferred(canvas, mosaic.whole, keep=True)
    draw, write = partial(_draw, mosaic, links), partial(_write, mosaic, zarr)
    return run.finish(group_of(run, image, members, found, [image] * len(members), draw, write))


def _xyz_axes(grid: Grid) -> np.ndarray:
    """(D, D) the world steps from one voxel to the next along what a viewer shows as x, y and z."""
    return grid.affine[:-1, :-1][:, :: -1 if is_paged(grid) else 1]


def _in_world(positions: ArrayLike, unit: str | None, grid: Grid, count: int) -> np.ndarray:
    try:
        given = np.array(positions, np.float64)
    except (TypeError, ValueError):
        raise InputError("positions must be numbers; a file that has them takes the place of the tiles") from None
    if given.shape == (count, 2) and grid.ndim == 3 and grid.picture:
        given = np.pad(given, ((0, 0), (0, 1)))
    if given.shape != (count, grid.ndim) or not np.isfinite(given).all():
        raise InputError(f"positions must be {count} rows of {grid.ndim} finite numbers; their shape is {given.shape}")
    if unit in ("px", "pixels"):
        return given @ (_xyz_axes(grid) if grid.picture else grid.affine[:-1, :-1]).T
    if unit is not None and (grid.unit == "px" or not millimetres(unit)):
        said = (
            "the tiles have no pixel size; --spacing or spacing= gives one" if millimetres(unit) else "it is no length"
        )
        raise InputError(f"the positions cannot be in {unit!r}: {said}")
    return given * (millimetres(unit or "mm") or 1)


def _draw(mosaic: Mosaic, links: Sequence[tuple[int, int, bool]], group: Group) -> Any:
    return draw_mosaic(mosaic.overview(), links, group)


def _write(mosaic: Mosaic, zarr: bool, group: Group, folder: Path) -> None:
    if zarr or mosaic.grid.picture:
        mosaic.write(folder / f"{group.kind}.ome.{'zarr' if zarr else 'tif'}")
    else:
        write_image(group, folder)
    results = [each for index, each in enumerate(group.results) if index not in group.failed]
    if all("moving" in each.sources for each in results):
        firsts = np.array([np.linalg.solve(each.matrix, each.moving.affine[:, -1])[:-1] for each in results])
        pixels = np.linalg.solve(_xyz_axes(mosaic.grid), (firsts - mosaic.grid.affine[:-1, -1]).T).T
        # The folder that is being filled lies inside the one that will hold the file.
        names = [_from(folder.parent, each.sources["moving"]) for each in results]
        (folder / TILE_CONFIGURATION).write_text(fiji_text(names, pixels), "utf-8", "surrogateescape")


def _from(folder: Path, file: Path) -> str:
    try:
        return os.path.relpath(file.resolve(), folder.resolve())
    except ValueError:  # It is on another drive.
        return str(file)
