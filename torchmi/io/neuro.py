"""The matrices of FSL, FreeSurfer and AFNI, mostly through nitransforms."""

import re
from types import SimpleNamespace
from typing import Any

import numpy as np

from torchmi.errors import InputError
from torchmi.image import Grid
from torchmi.io.files import require
from torchmi.io.itk import spell
from torchmi.io.text import check_ending, number_rows

FORMATS = ("fsl", "lta", "afni")


def _module(name: str) -> Any:
    return require(f"nitransforms.io.{name}", "formats", f"the {name} format")


def _spaces(name: str, fixed: Grid | None, moving: Grid | None) -> tuple[Any, ...]:
    if fixed is None or moving is None:
        raise InputError(f"the {name} format depends on both images' grids; give the fixed and the moving image")
    if (fixed.ndim, moving.ndim) != (3, 3):
        raise InputError(f"the {name} format is for 3-D images only")
    return tuple(SimpleNamespace(affine=grid.affine, shape=grid.shape) for grid in (fixed, moving))


def parse(text: str, name: str, fixed: Grid | None, moving: Grid | None) -> np.ndarray:
    """The RAS fixed-to-moving matrix that the text of a file means; for AFNI, perhaps one for each volume."""
    if name == "lta":
        return _parse_lta(text)
    reference, source = _spaces(name, fixed, moving)
    rows = number_rows(text)
    if name == "afni" and (re.search(r"(?m)^#.*(x-shift|Allineate parameters)", text) or {*map(len, rows)} == {6}):
        raise InputError("it holds AFNI's shifts and angles, not a matrix; use the file of -1Dmatrix_save")
    if name != "afni" or {*map(len, rows)} != {12}:
        rows = [[number for row in rows for number in row]]
    matrices = []
    for numbers in rows:
        # FreeSurfer computes these in float32, which leaves its mark on the last row.
        if len(numbers) != 12 and (len(numbers) != 16 or not np.allclose(numbers[12:], [0, 0, 0, 1], atol=1e-5)):
            found = f"ends {spell(np.array(numbers[12:]))}" if len(numbers) == 16 else f"has {len(numbers)}"
            raise InputError(f"one {name} matrix has 12 or 16 numbers, ending 0 0 0 1; this file {found}")
        stored = _module(name).FSLLinearTransform() if name == "fsl" else _module(name).AFNILinearTransform()
        stored.structarr["parameters"] = np.reshape([*numbers[:12], 0, 0, 0, 1], (4, 4))
        matrices.append(stored.to_ras(moving=source, reference=reference))
    if len(numbers) == 12:
        check_ending(text)
    return matrices[0] if len(matrices) == 1 else np.stack(matrices)


def _parse_lta(text: str) -> np.ndarray:
    """nitransforms' reader trips over a space in a name, and takes what it cannot read for -1."""
    text = re.sub(r"(?m)(#|^\s*filename\b).*", "", text)
    head, *volumes = re.split(r"(?m)^\s*(?:src|dst) volume info", text)
    (kind,), (count,) = _lta_numbers(head, "type", 1), _lta_numbers(head, "nxforms", 1)
    if count != 1 or kind not in (0, 1):
        raise InputError(f"one LTA transform of type 0 or 1 is needed; it lists {count:g} of type {kind:g}")
    rows = number_rows(re.sub(r"(?m)^\s*[a-z].*", "", head))
    if [*map(len, rows)] != [3, 4, 4, 4, 4] or len(volumes) != 2:
        raise InputError("it is truncated or damaged: an LTA has a 4x4 matrix and describes two volumes")
    matrix = np.array(rows[1:])
    if kind == 0:
        if re.search(r"cras.*\Z", text):
            check_ending(text)
        source, target = map(_lta_affine, volumes)
        matrix = target @ matrix @ np.linalg.inv(source)
    return np.linalg.inv(matrix)


def _lta_numbers(text: str, name: str, count: int) -> np.ndarray:
    found = re.search(rf"(?m)^\s*{name}\s*=(.*)", text)
    numbers = np.array(found[1].replace(",", " ").split() if found else [], np.float64)
    if len(numbers) != count:
        raise InputError(f"it is truncated or damaged: its {name} has {len(numbers)} numbers, not {count}")
    return numbers


def _lta_affine(volume: str) -> np.ndarray:
    if not _lta_numbers(volume, "valid", 1).all():
        raise InputError("it maps voxels to voxels, but does not say where they lie")
    shape, sizes, *axes, centre = (
        _lta_numbers(volume, name, 3) for name in ("volume", "voxelsize", "xras", "yras", "zras", "cras")
    )
    steps = np.column_stack(axes) * sizes
    return np.vstack([np.column_stack([steps, centre - steps @ shape / 2]), [0, 0, 0, 1]])


def to_text(matrix: np.ndarray, name: str, fixed: Grid | None, moving: Grid | None) -> str:
    """The text of a file for a RAS fixed-to-moving matrix."""
    reference, source = _spaces(name, fixed, moving)
    if name == "lta":
        # FreeSurfer's "src" is the moving image, but nitransforms fills it from `reference`.
        stored = _module(name).FSLinearTransformArray.from_ras(matrix[None], moving=reference, reference=source)
        return stored.to_string()
    kind = _module(name).FSLLinearTransform if name == "fsl" else _module(name).AFNILinearTransform
    # nitransforms would round these to as few as six digits.
    rows = kind.from_ras(matrix, moving=source, reference=reference).structarr["parameters"]
    lines = [*map(spell, rows[:3]), "0 0 0 1"] if name == "fsl" else [spell(rows[:3])]
    return "\n".join([*lines, ""])
