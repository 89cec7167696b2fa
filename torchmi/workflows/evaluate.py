"""Scoring the results of a batch by the labels and landmarks in its table."""

from __future__ import annotations

import re
import warnings
from collections import Counter
from dataclasses import dataclass, field, replace
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

from torchmi.errors import InputError
from torchmi.image import Grid, Image
from torchmi.io import layout
from torchmi.io.files import PathLike
from torchmi.io.images import load, save
from torchmi.io.pairs import ROLES, Pair, read_pairs, read_rows
from torchmi.io.points import check_not_for_pictures, read_points
from torchmi.io.tables import write_table
from torchmi.io.transforms import Placed, load_placed
from torchmi.metrics import dice, hd95, sdlogj, tre
from torchmi.metrics.labels import shared_labels
from torchmi.results.apply import apply
from torchmi.transforms.deformable import dense_displacement, to_voxels
from torchmi.transforms.linear import Translation, transform_points
from torchmi.transforms.regularisers import folded_share

SCORES = ("dice_before", "dice", "hd95", "tre_before", "tre", "sdlogj", "folded")
_SIDES = ROLES[:2]
_ANNOTATIONS = tuple(f"{side}_{kind}" for kind in ("labels", "landmarks") for side in _SIDES)


@dataclass
class Scored:
    """One pair: its result's status, or "failed" with a reason; its `SCORES`; and the Dice of each label."""

    status: str
    reason: str | None = None
    scores: dict[str, float] = field(default_factory=dict)
    overlaps: dict[int, float] = field(default_factory=dict)


def read_annotated(table: PathLike, encoding: str | None = None) -> list[Pair]:
    """A batch's pairs, with their labels and landmarks among the files."""
    rows = read_rows(table, (*ROLES[2:], *_ANNOTATIONS), ("name",), encoding)
    with warnings.catch_warnings(action="ignore"):
        pairs = read_pairs(table, encoding)
    return [replace(pair, files=row.files) for pair, row in zip(pairs, rows, strict=True)]


def field_names(pairs: list[Pair]) -> list[str]:
    """Learn2Reg's file name for each pair's field, if its images are named TASK_SUBJECT_CONTRAST as theirs are."""
    names = []
    for pair in pairs:
        fixed, moving = (re.search(r"(\d{4})_(\d{4})\.nii\.gz$", str(pair.files.get(side))) for side in _SIDES)
        if not fixed or not moving:
            names.append(pair.folder)
        elif fixed[2] == moving[2] or (fixed[2], moving[2]) == ("0000", "0001"):
            names.append(f"{fixed[1]}_{moving[1]}")
        else:
            names.append("_".join(fixed.groups() + moving.groups()))
    if twice := [name for name, count in Counter(names).items() if count > 1]:
        raise InputError(f"two pairs would both be exported as disp_{twice[0]}.nii.gz; keep one of them")
    return [f"disp_{name}.nii.gz" for name in names]


def evaluate(
    pair: Pair, output: Path, export: Path | None = None, in_voxels: bool = False, encoding: str | None = None
) -> Scored:
    """Score one pair of the batch in `output`, and write its field to `export`. `in_voxels` is for its landmarks."""
    try:
        if pair.problem:
            raise InputError(pair.problem)
        record = layout.read_record(folder := output / pair.folder)
        for side in _SIDES:
            if (name := Path(record.get("sources", {}).get(side, pair.files[side])).name) != pair.files[side].name:
                raise InputError(f"{folder} holds the result of {name}, not of {pair.files[side].name}")
        placed, scored = load_placed(folder, None, None), Scored(record["status"], record["reason"])
        if placed.transform.batch is not None:
            raise InputError("a series has no single transform to score")
        with torch.no_grad():
            _score_field(scored, placed, pair.files.get("fixed_mask"), export)
            if labels := _both(pair, "labels"):
                _score_labels(scored, placed, labels)
            if landmarks := _both(pair, "landmarks"):
                _score_landmarks(scored, placed, landmarks, in_voxels, encoding)
        return scored
    except InputError as error:
        return Scored("failed", str(error))


def write_scores(path: Path, pairs: list[Pair], found: list[Scored]) -> None:
    """One row for each pair. A score that it has not is an empty cell."""
    labels = sorted({label for scored in found for label in scored.overlaps})
    rows = []
    for pair, scored in zip(pairs, found, strict=True):
        values = [*map(scored.scores.get, SCORES), *map(scored.overlaps.get, labels)]
        rows.append([pair.name, scored.status, scored.reason, *(x and float(f"{x:.6g}") for x in values)])
    write_table(path, ["name", "status", "reason", *SCORES, *(f"dice_{label}" for label in labels)], rows)


def read_landmarks(path: Path, grid: Grid, in_voxels: bool = False, encoding: str | None = None) -> np.ndarray:
    """(N, D) world points, of which some must lie in their image."""
    table = read_points(path, encoding)
    check_not_for_pictures(table, grid.picture)
    if table.points.shape[1] != grid.ndim:
        raise InputError(f"{path}: {table.points.shape[1]}-D landmarks do not fit a {grid.ndim}-D image")
    points = grid.to_world(table.points) if in_voxels else table.points
    if not in_view(grid.to_indices(points), grid).any():
        meant = "voxel indices" if in_voxels else "world points, not indices"
        raise InputError(f"{path}: no landmark lies in its image; they are read as {meant}")
    return points


def in_view(indices: np.ndarray, grid: Grid) -> np.ndarray:
    """Which of (..., D) voxel indices lie in a grid."""
    return ((indices >= -0.5) & (indices <= np.array(grid.shape) - 0.5)).all(-1)


def _both(pair: Pair, kind: str) -> list[Path]:
    paths = [pair.files[column] for side in _SIDES if (column := f"{side}_{kind}") in pair.files]
    return paths if len(paths) == 2 else []


def _grids(placed: Placed) -> tuple[Grid, Grid]:
    if placed.fixed is None or placed.moving is None:
        raise InputError("the result does not record its images' grids")
    return placed.fixed, placed.moving


def _unmoved(placed: Placed) -> Placed:
    return replace(placed, transform=Translation(placed.transform.ndim))


def _batch(image: Image) -> Tensor:
    return image.data[None, None]


def _read_map(path: Path) -> Image:
    image = load(path, channel="stored")
    if image.data.ndim != image.ndim:
        raise InputError(f"{path}: labels and masks have one value for each voxel, not the shape {image.shape}")
    return image


def _score_field(scored: Scored, placed: Placed, mask: Path | None, export: Path | None) -> None:
    fixed, moving = _grids(placed)
    vectors = dense_displacement(placed.transform, fixed)
    voxels = to_voxels(vectors, fixed)[None]
    inside = None if mask is None else _batch(apply(np.eye(fixed.ndim + 1), load(mask), reference=fixed, labels=True))
    scored.scores["sdlogj"] = sdlogj(voxels, mask=None if inside is None else inside.float() != 0).item()
    scored.scores["folded"] = folded_share(voxels).item()
    if export:
        # The moving image's index less the fixed image's, whatever their headers.
        between = torch.from_numpy(np.linalg.solve(moving.affine, fixed.affine) - np.eye(fixed.ndim + 1))
        offsets = transform_points(between, Grid(fixed.shape, np.eye(fixed.ndim + 1)).points())
        save(Image(to_voxels(vectors, moving).movedim(0, -1) + offsets, fixed.affine), export)


def _score_labels(scored: Scored, placed: Placed, paths: list[Path]) -> None:
    fixed, moving = map(_read_map, paths)
    if not len(labels := shared_labels(fixed.data, moving.data)):
        raise InputError(f"{paths[0]} and {paths[1]} have no label in common but 0")
    before, after = (apply(each, moving, reference=fixed, labels=True) for each in (_unmoved(placed), placed))
    overlaps = dice(_batch(fixed), _batch(after), labels=labels)[0]
    scored.overlaps = dict(zip(labels.tolist(), overlaps.tolist(), strict=True))
    scored.scores["dice_before"] = dice(_batch(fixed), _batch(before), labels=labels).mean().item()
    scored.scores["dice"] = overlaps.mean().item()
    scored.scores["hd95"] = hd95(_batch(fixed), _batch(after), after.grid.spacing, labels=labels).mean().item()


def _score_landmarks(scored: Scored, placed: Placed, paths: list[Path], in_voxels: bool, encoding: str | None) -> None:
    fixed, moving = (read_landmarks(*each, in_voxels, encoding) for each in zip(paths, _grids(placed), strict=True))
    if len(fixed) != len(moving):
        raise InputError(f"landmarks correspond row by row; {paths[0]} has {len(fixed)} but {paths[1]} {len(moving)}")
    for name, each in (("tre_before", _unmoved(placed)), ("tre", placed)):
        scored.scores[name] = tre(fixed, moving, each.transform).mean().item()
