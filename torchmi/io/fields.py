"""Dense fields: ITK's and ANTs' LPS displacements, and the RAS positions of SPM and NiftyReg."""

from pathlib import Path
from typing import NamedTuple

import nibabel
import numpy as np
import torch

from torchmi.errors import InputError
from torchmi.image import Grid, Image, apply_matrix
from torchmi.io import metaimage, nifti, nrrd
from torchmi.io.files import suffix_of
from torchmi.io.images import as_array, load
from torchmi.io.simpleitk import lps_flip
from torchmi.transforms.base import Chain, Transform
from torchmi.transforms.deformable import Displacement, dense_displacement
from torchmi.transforms.linear import Affine

SUFFIXES: tuple[str, ...] = (".nii", ".nii.gz", *metaimage.SUFFIXES, *nrrd.SUFFIXES)
POSITION_FORMATS = dict(zip(("spm", "niftyreg"), nifti.POSITION_FIELDS, strict=True))

# NIfTI's intent codes. ITK writes the first, and takes the vectors of the second to be RAS.
_VECTOR, _RAS_DISPLACEMENT = 1007, 1006
_COMMENT = 6


class Field(NamedTuple):
    """The steps of a field's map, its voxels, whether the steps are in ITK's world, and the file's comment."""

    steps: list[Transform]
    grid: Grid
    in_itk: bool
    comment: str = ""


def read(path: Path, format: str | None) -> Field:
    """The field in a file. Its header says whose it is, unless `format` does."""
    if suffix_of(path) not in nifti.SUFFIXES:
        image = load(path, channel="all")
        return Field([_layer(_components(image), _in_lps(image.grid))], image.grid, True)
    source = nifti.open_header(path)
    header = source.header
    if len(source.shape) != 5 or source.shape[3] != 1:
        whose = "; FSL's and MRtrix's fields are not read" if source.shape[3:] == (3,) else ""
        raise InputError(f"an ITK displacement field has shape (X, Y, Z, 1, 3), not {source.shape}{whose}")
    image = nifti.from_nibabel(source)
    if image.shape[2:] == (1, 2):
        image = Image(image.data[:, :, 0], nifti.in_plane(image.affine))
    named = next((key for key, name in POSITION_FORMATS.items() if name == nifti.intent_name(header)), None)
    if (format or named) in POSITION_FORMATS:
        # NiftyReg counts positions as 0, displacements as 1, and then its splines and velocities.
        kind = float(header["intent_p1"]) if named == "niftyreg" else 0
        if kind not in (0, 1):
            raise InputError("it holds NiftyReg's control points or velocities; convert it with reg_transform -def")
        values = _components(image, finite=False)
        positions = values + image.grid.points(torch.float64).numpy() if kind else values
        return Field(_from_positions(positions, image.grid), image.grid, False)
    values = _components(image)
    if format is None:
        _check_is_displacement(values, image.grid, header)
    if header["intent_code"] == _RAS_DISPLACEMENT:
        values = values * np.diag(lps_flip(image.ndim))[:-1]
    comments = (extension.get_content() for extension in header.extensions if extension.get_code() == _COMMENT)
    return Field([_layer(values, _in_lps(image.grid))], image.grid, True, b"\n".join(comments).decode("latin-1"))


def _components(image: Image, finite: bool = True) -> np.ndarray:
    values = as_array(image)
    if image.shape[image.ndim :] != (image.ndim,) or (finite and not np.isfinite(values).all()):
        raise InputError(f"a field needs {image.ndim} finite components a voxel; the shape is {image.shape}")
    return values


def _in_lps(grid: Grid) -> Grid:
    return Grid(grid.shape, lps_flip(grid.ndim) @ grid.affine)


def _layer(vectors: np.ndarray, grid: Grid) -> Displacement:
    return Displacement(grid).using(torch.from_numpy(np.ascontiguousarray(np.moveaxis(vectors, -1, 0), np.float32)))


def _fitted_matrix(values: np.ndarray, grid: Grid) -> np.ndarray | None:
    """The least-squares matrix from some of the grid's points to their finite values, if those determine one."""
    some = tuple(slice(None, None, max(1, length // 16)) for length in grid.shape)
    ticks = (np.arange(length)[part] for length, part in zip(grid.shape, some, strict=True))
    points = grid.to_world(np.stack(np.meshgrid(*ticks, indexing="ij"), -1))
    known = np.isfinite(values[some]).all(-1)
    design = np.column_stack([points[known] - grid.centre, np.ones(known.sum())])
    solution, _, rank, _ = np.linalg.lstsq(design, values[some][known].astype(np.float64))
    matrix = np.eye(grid.ndim + 1)
    matrix[:-1] = solution.T
    matrix[:-1, -1] -= matrix[:-1, :-1] @ grid.centre
    return matrix if rank > grid.ndim else None


def _check_is_displacement(values: np.ndarray, grid: Grid, header: nibabel.Nifti1Header) -> None:
    """Refuse what has a displacement's shape, but would give nonsense as one."""
    described = header["descrip"].item().decode("latin-1").lower()
    if "flow field" in described or "velocity" in described:
        raise InputError("it holds SPM's flow or velocities; write a deformation (y_) from it")
    if (matrix := _fitted_matrix(values, grid)) is None:
        return
    slope, flip = matrix[:-1, :-1], lps_flip(grid.ndim)[:-1, :-1]
    signs = np.eye(grid.ndim) if header["intent_code"] == _RAS_DISPLACEMENT else flip
    # How unevenly each reading stretches the image. Positions read as LPS displacements flatten it.
    if np.linalg.cond(slope) < 1.5 and np.linalg.cond(np.eye(grid.ndim) + signs @ slope) > 3:
        raise InputError(
            "its values look like world positions, not displacements, and its header does not say; "
            "give format='spm' or format='itk' to load_transform, or --input-format to convert"
        )


def _from_positions(positions: np.ndarray, grid: Grid) -> list[Transform]:
    """A small displacement, then a matrix, which also stands in where SPM leaves NaN."""
    matrix = _fitted_matrix(positions, grid)
    if matrix is None or np.linalg.matrix_rank(matrix) <= grid.ndim:
        matrix = np.eye(grid.ndim + 1)
    rest = apply_matrix(np.linalg.inv(matrix), positions) - grid.points(torch.float64).numpy()
    return [_layer(np.nan_to_num(rest, posinf=0, neginf=0), grid), Affine.from_matrix(matrix)]


def write(transform: Transform, grid: Grid, path: Path, comment: str = "") -> None:
    """Write the whole map at the voxels of `grid`. Both are in ITK's world."""
    in_nifti = suffix_of(path) in nifti.SUFFIXES
    if in_nifti and nifti.is_sheared(grid.affine):
        grid = _upright(grid)
    vectors = dense_displacement(transform, grid).detach().movedim(0, -1).cpu().numpy()
    if not in_nifti:
        writer = nrrd if suffix_of(path) in nrrd.SUFFIXES else metaimage
        writer.write(Image(vectors, _in_lps(grid), intent="vector"), path)
        return
    image = nifti.to_nibabel(vectors[..., None, :], _in_lps(grid))
    image.header.set_intent(_VECTOR)
    if comment:
        image.header.extensions.append(nibabel.nifti1.Nifti1Extension(_COMMENT, comment.encode()))
    nifti.write(image, path)


def write_positions(transform: Transform, grid: Grid, path: Path, format: str) -> None:
    """Write where each voxel of `grid` goes, in RAS."""
    vectors = dense_displacement(transform, grid).detach().movedim(0, -1).cpu()
    image = nifti.to_nibabel((vectors + grid.points()).numpy()[..., None, :], grid)
    image.header.set_intent(_VECTOR, name=POSITION_FORMATS[format])
    nifti.write(image, path)


def _upright(grid: Grid) -> Grid:
    """A grid with right angles that covers a sheared one. A tilted gantry's slices stay its slices."""
    directions, steps = np.linalg.qr(grid.affine[:-1, :-1])
    affine = grid.affine.copy()
    affine[:-1, :-1] = directions * np.diag(steps)
    corners = apply_matrix(np.linalg.inv(affine), grid.corners).round(4)
    low, high = np.floor(corners.min(0)), np.ceil(corners.max(0))
    affine[:-1, -1] = apply_matrix(affine, low)
    return Grid(tuple(high - low + 1), affine)


def split_off(field: Displacement, matrix: np.ndarray | None = None) -> Chain:
    """The same map as a small displacement followed by `matrix`, by default its own, so that it can be inverted."""
    points = field.grid.points(torch.float64).numpy()
    moved = points + field.weights.detach().movedim(0, -1).cpu().numpy()
    if matrix is None:
        return Chain(*_from_positions(moved, field.grid))
    return Chain(_layer(apply_matrix(np.linalg.inv(matrix), moved) - points, field.grid), Affine.from_matrix(matrix))
