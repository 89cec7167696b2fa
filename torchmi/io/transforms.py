"""Reading and writing transforms in any supported format."""

from __future__ import annotations

from dataclasses import dataclass
from pathlib import Path
from typing import Any, Literal, get_args

import numpy as np
import torch

from torchmi.errors import InputError
from torchmi.image import Grid
from torchmi.io import elastix, fields, itk, layout, neuro, worlds
from torchmi.io.files import PathLike, expanded, reading, suffix_of, writing
from torchmi.io.images import ImageLike, as_image
from torchmi.io.pictures import INCH, resolution_of
from torchmi.io.placing import in_world_of
from torchmi.io.text import check_ending, number_rows, read_text
from torchmi.transforms.base import Chain, Transform
from torchmi.transforms.deformable import Displacement, FreeForm
from torchmi.transforms.homography import has_perspective, tangent
from torchmi.transforms.linear import Affine, Linear, Parametric
from torchmi.transforms.matrices import is_affine, is_linear, linear_part, steps_of
from torchmi.transforms.own import for_any_points, is_own
from torchmi.transforms.projective import Projective

Format = Literal["itk", "matrix", "fsl", "lta", "afni", "spm", "niftyreg"]
GridLike = Grid | ImageLike

_FORMAT_OF_SUFFIX = {
    **dict.fromkeys((".tfm", ".mat", *fields.SUFFIXES), "itk"),
    **{".txt": "matrix", ".fsl": "fsl", ".lta": "lta", ".1d": "afni"},
}


@dataclass(frozen=True)
class Placed:
    """A transform with the grids that it maps between, where they are known, and why a result is doubtful."""

    transform: Transform
    fixed: Grid | None
    moving: Grid | None
    doubt: str | None = None


def as_grid(source: GridLike | None) -> Grid | None:
    """The grid of anything that has one."""
    return source if source is None or isinstance(source, Grid) else as_image(source, channel="stored").grid


def load_transform(
    path: PathLike,
    fixed: GridLike | None = None,
    moving: GridLike | None = None,
    *,
    format: Format | None = None,
) -> Transform:
    """Read a transform from fixed world points to moving world points.

    Args:
        path: a result folder; an ITK or ANTs .tfm, .mat, .h5 or displacement field; an SPM or NiftyReg
            deformation field; elastix's TransformParameters; a FreeSurfer .lta; a text matrix in RAS;
            or, with the `formats` extra, an FSL .mat or an AFNI .1D. A list of matrices is a batch.
        fixed: the image or its grid. FSL and AFNI matrices need both images, and ITK files between pictures
            need one, because only for pictures is ITK's world not LPS.
        moving: the other image or its grid.
        format: by default told from the content and the name; a text file named .mat is taken to be FSL's.
    """
    return load_placed(path, as_grid(fixed), as_grid(moving), format).transform


def load_placed(path: PathLike, fixed: Grid | None, moving: Grid | None, format: str | None = None) -> Placed:
    """`load_transform`, with the grids that a result folder or a field supplies."""
    _check_format_name(format)
    if layout.is_result(expanded(path)):
        return _load_result(expanded(path))
    with reading(path) as file:
        if (
            format is None
            and suffix_of(file) in (".txt", ".toml")
            and elastix.is_parameter_file(text := read_text(file))
        ):
            transform, fixed = elastix.read(text, file, fixed, moving)
        else:
            transform = _read(file, fixed, moving, format)
        _check_fits(transform, fixed, moving)
    first = steps_of(transform)[0]
    if fixed is None and isinstance(first, Displacement) and (first is transform or suffix_of(file) in fields.SUFFIXES):
        fixed = first.grid
        if moving and moving.picture:
            fixed = Grid(fixed.shape, fixed.affine, True, moving.calibrated)
    return Placed(transform, fixed, moving)


def _check_fits(transform: Transform, fixed: Grid | None, moving: Grid | None) -> None:
    for grid in (fixed, moving):
        if grid and grid.ndim != transform.ndim:
            raise InputError(f"a {transform.ndim}-D transform does not fit a {grid.ndim}-D image")
    matrices = linear_part(transform)
    if (
        not np.isfinite(matrices).all()
        or (np.linalg.matrix_rank(tangent(matrices, np.zeros(transform.ndim))[..., :-1, :-1]) < transform.ndim).any()
    ):
        raise InputError("the matrix is singular or not finite")


def load_initial(path: PathLike, fixed: Grid, moving: Grid) -> Transform:
    """The transform in a file, in the units of these grids."""
    placed = load_placed(path, fixed, moving)
    transform = placed.transform
    if placed.fixed and placed.moving and placed.fixed.ndim == fixed.ndim == moving.ndim:
        # A result between pictures may count millimetres or the pixels of another resolution where these do not.
        pairs = (fixed, placed.fixed), (moving, placed.moving)
        scales = [grid.affine @ np.linalg.inv(in_world_of(grid, theirs).affine) for grid, theirs in pairs]
        if not np.allclose(scales, np.eye(fixed.ndim + 1), rtol=0, atol=1e-9):
            transform = worlds.Worlds(*scales).change(steps_of(transform))
    return transform


def _check_format_name(format: str | None) -> None:
    if format is not None and format not in get_args(Format):
        raise InputError(f"format must be one of {', '.join(get_args(Format))}; not {format!r}")


def _read(file: Path, fixed: Grid | None, moving: Grid | None, format: str | None) -> Transform:
    suffix = suffix_of(file)

    def from_itk(steps: list[Transform], note: str = "", in_pixels: bool = False) -> Transform:
        return worlds.to_itk(steps[0].ndim, fixed, moving, note, in_pixels).inverse().change(steps)

    if suffix in fields.SUFFIXES:
        steps, grid, in_itk, note = fields.read(file, format)
        if not in_itk:
            return Chain(*steps)
        # Vectors that lie one apart count pixels, unless that is how ITK sizes the fixed picture's.
        agrees = fixed is not None and np.allclose(resolution_of(fixed) or INCH, INCH)
        return from_itk(steps, note, np.allclose(grid.spacing, 1) and not agrees)
    if format in fields.POSITION_FORMATS:
        raise InputError(f"the {format} format is a field in a NIfTI file; a NiftyReg matrix is read as matrix")
    if suffix in (".h5", ".hdf5"):
        return from_itk(itk.read_hdf5_file(file))
    if suffix == ".mat" and b"Transform" in (raw := file.read_bytes()) and b"\0\0\0" in raw:
        steps, centred = itk.read_matlab_file(raw)
        return from_itk(steps, in_pixels=not centred)
    text = read_text(file)
    if format is None:
        by_name = "fsl" if suffix == ".mat" else _FORMAT_OF_SUFFIX.get(suffix, "matrix")
        format = "itk" if text.lstrip().startswith(itk.BANNER[:18]) else by_name
    if format == "itk":
        return from_itk(itk.read_text_file(text), text, itk.is_our_text(text))
    if format in neuro.FORMATS:
        return Affine.from_matrix(neuro.parse(text, format, fixed, moving))
    rows = number_rows(text)
    if [len(row) for row in rows] == [4] * 3:
        check_ending(text)
        rows.append([0, 0, 0, 1])
    if [len(row) for row in rows] not in ([3] * 3, [4] * 4):
        raise InputError(f"a matrix has 4 rows of 4 numbers, or 3 of 3; these rows have {[*map(len, rows)][:9]}")
    return as_linear(rows)


def as_linear(matrix: Any) -> Parametric:
    """The layer of a homogeneous matrix or a homography, or of a stack of them."""
    array = np.asarray(matrix.detach().cpu() if isinstance(matrix, torch.Tensor) else matrix, np.float64)
    if array.ndim not in (2, 3) or array.shape[-2:] not in ((3, 3), (4, 4)) or not np.isfinite(array).all():
        return Affine.from_matrix(array)  # It names the cause.
    # No shift at all, and a horizon within ten units of the origin: that is an affine matrix written transposed.
    is_transposed = not array[..., :-1, -1].any() and np.abs(array[..., -1, :-1]).max() > 0.1
    if array.shape[-1] == 3 and not is_transposed:
        if has_perspective(array):
            return Projective.from_matrix(array)
        if array[..., -1, -1].all():
            return Affine.from_matrix(array / array[..., -1:, -1:])
    if not np.allclose(array[..., -1, :], np.eye(array.shape[-1])[-1], atol=1e-5):
        raise InputError(f"the last row of a matrix is zeros and a one, not {array[..., -1, :].tolist()}")
    return Affine.from_matrix(array)


def describe_grid(grid: Grid) -> dict[str, Any]:
    """A grid as result.json has it."""
    described = {"shape": grid.shape, "affine": grid.affine, "picture": grid.picture}
    if grid.calibrated:
        described["calibrated"] = True
    if grid.pixels_to_itk is not None:
        described["pixels_to_itk"] = grid.pixels_to_itk
    if grid.full:
        described["full"] = describe_grid(grid.full)
    if grid.georeference:
        described["georeference"] = dict(grid.georeference)
    return described


def _stored_grid(stored: dict[str, Any]) -> Grid:
    to_itk = np.array(stored["pixels_to_itk"]) if "pixels_to_itk" in stored else None
    more = _stored_grid(stored["full"]) if "full" in stored else None, stored.get("georeference")
    return Grid(stored["shape"], stored["affine"], stored["picture"], stored.get("calibrated", False), to_itk, *more)


def _load_result(path: Path) -> Placed:
    record, folder = layout.read_record(path), path if path.is_dir() else path.parent
    with reading(path):
        try:
            fixed, moving = (_stored_grid(record["grids"][role]) for role in ("fixed", "moving"))
        except KeyError as error:
            raise InputError(f"{layout.RECORD} is malformed: it lacks {error}") from None
        transform: Transform = as_linear(record["matrix"])
        _check_fits(transform, fixed, moving)
    if record.get("deformable") and (folder / layout.TRANSFORM).exists():
        transform = load_transform(folder / layout.TRANSFORM, fixed, moving)
    elif record.get("deformable"):
        lattice = _stored_grid(record["grids"]["field"]) if "field" in record["grids"] else fixed
        field = Displacement.from_transform(load_transform(folder / layout.FIELD, lattice, moving), lattice)
        matrix = tangent(linear_part(transform), fixed.centre)
        transform = fields.split_off(field, None if np.allclose(matrix, np.eye(len(matrix))) else matrix)
    doubt = f"{path} is doubtful: {record.get('reason')}" if record.get("status") == "doubtful" else None
    return Placed(transform, fixed, moving, doubt)


def save_transform(
    transform: Transform | np.ndarray,
    path: PathLike,
    fixed: GridLike | None = None,
    moving: GridLike | None = None,
    *,
    format: Format | None = None,
) -> None:
    """Write a transform for another tool, replacing any file at `path` in one step.

    Args:
        transform: a layer or a (D+1, D+1) matrix, from fixed world points to moving world points.
        path: .tfm or .mat for ITK and ANTs; .nii.gz for their displacement field; .txt for the matrix in RAS;
            with the `formats` extra .fsl, .lta or .1D. Only .tfm and fields hold a deformation.
            A homography is exact in .txt, and a field in those two.
        fixed: the image or its grid; needed for fields, pictures, FSL, FreeSurfer and AFNI.
        moving: likewise, for the last three.
        format: overrides the name, as "fsl" does for a .mat, and "spm" or "niftyreg" for a .nii.
    """
    _check_format_name(format)
    layer = for_any_points(transform) if isinstance(transform, Transform) else as_linear(transform)
    fixed, moving, suffix = as_grid(fixed), as_grid(moving), suffix_of(Path(path))
    name = format or _FORMAT_OF_SUFFIX.get(suffix)
    if name is None:
        raise InputError(f"{path}: the name of a transform ends in one of {', '.join(_FORMAT_OF_SUFFIX)}")
    if layer.batch is not None and not (suffix == ".tfm" and name == "itk" and isinstance(layer, Linear)):
        raise InputError(f"{path} holds one transform, not a batch of {layer.batch}")
    if name in fields.POSITION_FORMATS and (suffix not in (".nii", ".nii.gz") or fixed is None):
        raise InputError(f"the {name} format is a .nii field at the fixed image's voxels; give that name and image")
    if not is_linear(layer) and (name not in ("itk", *fields.POSITION_FORMATS) or suffix == ".mat"):
        raise InputError(f"{path} can hold only a matrix; write a deformation as .tfm or .nii.gz")
    holds_a_field = name in ("itk", *fields.POSITION_FORMATS) and suffix != ".mat" and layer.batch is None
    if is_linear(layer) and not is_affine(layer) and name != "matrix" and not holds_a_field:
        raise InputError(f"{path} cannot hold a homography; write one as .txt, or as a field in .nii.gz or .tfm")
    with writing(path) as file, torch.no_grad():
        if name == "itk":
            _write_itk(layer, file, fixed, moving)
        elif fixed and name in fields.POSITION_FORMATS:
            fields.write_positions(layer, fixed, file, name)
        elif name == "matrix":
            file.write_text("".join(f"{itk.spell(row)}\n" for row in linear_part(layer)))
        else:
            file.write_text(neuro.to_text(linear_part(layer), name, fixed, moving))


def as_field(transform: Transform, grid: Grid) -> Chain:
    """Any transform as a displacement on `grid` and then a matrix, which keeps the field small and its inverse easy."""
    steps = steps_of(transform)
    split = len(steps) - is_affine(steps[-1])
    with torch.no_grad():
        field = Displacement.from_transform(for_any_points(Chain(*steps[:split])), grid)
    return Chain(
        *(
            fields.split_off(field).steps
            if any(is_own(step) or (isinstance(step, Linear) and not step.is_affine) for step in steps)
            else [field]
        ),
        *steps[split:],
    )


def _write_itk(transform: Transform, file: Path, fixed: Grid | None, moving: Grid | None) -> None:
    steps = steps_of(transform)
    fixed = fixed or getattr(steps[0], "grid", None)
    world, note = worlds.to_itk(transform.ndim, fixed, moving), worlds.note_of(fixed, moving)
    if isinstance(transform, Linear) and transform.batch is not None:
        entries = [itk.entry_of(world.change([Affine.from_matrix(matrix)])) for matrix in transform.matrix]
        itk.write_text_file(entries, file, composite=False, comment=note)
        return
    dense = suffix_of(file) in fields.SUFFIXES
    native = all(is_affine(step) or isinstance(step, FreeForm | Displacement) for step in steps)
    if fixed is None and (dense or not native):
        raise InputError("a displacement field is sampled at the fixed image's voxels; give that image")
    changed = world.change(as_field(transform, fixed).steps if fixed and not native else steps)
    if fixed and dense:
        fields.write(changed, Grid(fixed.shape, world.fixed @ fixed.affine), file, note)
    elif suffix_of(file) == ".mat":
        # There is no room for the note, so a centre tells it from a matrix that counts pixels.
        itk.write_matlab_file(itk.entry_of(changed, np.ones(changed.ndim) if note else None), file)
    else:
        itk.write_text_file([itk.entry_of(step) for step in steps_of(changed)], file, composite=True, comment=note)
