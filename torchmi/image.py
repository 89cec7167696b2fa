"""Voxels and their place in the world."""

from __future__ import annotations

import copy
import itertools
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from types import MappingProxyType
from typing import Any

import numpy as np
import torch
from numpy.typing import ArrayLike
from torch import Tensor

from torchmi.errors import InputError
from torchmi.objects import plain, unpack


@dataclass(frozen=True, eq=False)
class Grid:
    """Where the voxels of an image lie.

    Args:
        shape: the D spatial sizes.
        affine: (D+1, D+1) voxel-to-world matrix; world is RAS millimetres.
        picture: world is instead a picture's (x = column, y = row) in pixels.
        calibrated: the picture's pixels have a size, and its world is in millimetres.
        pixels_to_itk: the matrix from a picture's (x, y) pixels to where ITK puts them, if that is elsewhere.
        full: the picture's grid at full resolution, if this is a coarser level of it. Pixels are counted there.
        georeference: the tags that place a GeoTIFF on the map.

    >>> Grid((3, 5), np.diag([2.0, 1.0, 1.0])).centre
    array([2., 2.])
    """

    shape: tuple[int, ...]
    affine: np.ndarray
    picture: bool = False
    calibrated: bool = False
    pixels_to_itk: np.ndarray | None = field(default=None, repr=False)
    full: Grid | None = field(default=None, repr=False)
    georeference: Mapping[str, Any] | None = field(default=None, repr=False)

    def __post_init__(self) -> None:
        affine = np.array(self.affine, dtype=np.float64)
        size = len(self.shape) + 1
        if affine.shape != (size, size):
            raise InputError(f"shape {tuple(self.shape)} needs a {size}x{size} matrix, not {affine.shape}")
        if not np.isfinite(affine).all() or np.linalg.matrix_rank(affine[:-1, :-1]) < size - 1:
            raise InputError(f"the voxel-to-world matrix is singular or not finite: {affine.tolist()}")
        object.__setattr__(self, "shape", tuple(int(length) for length in self.shape))
        object.__setattr__(self, "affine", affine)

    @property
    def ndim(self) -> int:
        """The number of spatial axes, D."""
        return len(self.shape)

    @property
    def unit(self) -> str:
        """Of the world: "mm", or "px" for a picture whose pixels have no size."""
        return "px" if self.picture and not self.calibrated else "mm"

    @property
    def spacing(self) -> np.ndarray:
        """(D,) voxel sizes in millimetres, in array order."""
        return np.linalg.norm(self.affine[:-1, :-1], axis=0)

    @property
    def centre(self) -> np.ndarray:
        """(D,) world point at the middle of the grid."""
        return self.to_world((np.array(self.shape) - 1) / 2)

    @property
    def corners(self) -> np.ndarray:
        """(2^D, D) world points of the corner voxels."""
        return self.to_world(list(itertools.product(*((0, length - 1) for length in self.shape))))

    @property
    def radius(self) -> float:
        """Root-mean-square distance of the grid's volume from its centre, in millimetres."""
        return float(np.linalg.norm(self.spacing * self.shape) / np.sqrt(12))

    def to_world(self, indices: ArrayLike) -> np.ndarray:
        """World points of (..., D) voxel indices."""
        return apply_matrix(self.affine, indices)

    def to_indices(self, points: ArrayLike) -> np.ndarray:
        """Fractional voxel indices of (..., D) world points."""
        return apply_matrix(np.linalg.inv(self.affine), points)

    def points(self, dtype: torch.dtype = torch.float32, device: torch.device | str | None = None) -> Tensor:
        """(*shape, D) world points of all voxels."""
        affine = torch.as_tensor(self.affine, dtype=dtype, device=device)
        points = affine[:-1, -1]
        for axis, length in enumerate(self.shape):
            steps = torch.arange(length, dtype=dtype, device=device)[:, None] * affine[:-1, axis]
            points = points.unsqueeze(-2) + steps
        return points

    def matches(self, other: Grid) -> bool:
        """Whether both grids hold the same voxels, to a thousandth of a voxel."""
        return self.shape == other.shape and bool(
            np.abs(self.corners - other.corners).max() <= 1e-3 * self.spacing.min()
        )


class Image:
    """Voxels plus one voxel-to-world matrix.

    Args:
        data: (*spatial) voxels of any real dtype, or (*spatial, T) for a series. Shared, not copied. An image
            of MONAI, SimpleITK, ITK, ANTsPy or TorchIO brings its own matrix.
        affine: (D+1, D+1) matrix to RAS millimetres, or a `Grid`. By default world is the array's
            indices in order.
        intent: "series", or the kind of vector or tensor on the last axis; see `apply`.
        channels: their names, if the last axis holds channels.

    Attributes:
        original: the image with all its channels, if `data` is one of them or their brightness.
        metadata: what a file said and `save` passes on, such as "time_step" in seconds.

    >>> Image(np.zeros((4, 6)), np.diag([0.5, 2.0, 1.0])).grid.spacing
    array([0.5, 2. ])
    """

    # Here, so that an image that was pickled without them has them too.
    intent: str | None = None
    channels: tuple[str, ...] | None = None
    original: Image | None = None
    metadata: Mapping[str, Any] = MappingProxyType({})

    def __init__(
        self,
        data: ArrayLike | Tensor,
        affine: ArrayLike | Grid | None = None,
        *,
        intent: str | None = None,
        channels: Sequence[str] | None = None,
    ) -> None:
        if affine is None and isinstance(data, Image):
            affine, intent, channels = data.grid, intent or data.intent, channels or data.channels
            self.metadata = dict(data.metadata)
            data = data.data
        elif affine is None and (found := unpack(data)):
            data, affine, intent, channels = *found[:2], intent or found.intent, channels or found.channels
            self.metadata = {"time_step": found.time_step} if found.time_step else {}
        self.data: Tensor = as_tensor(data)
        if not isinstance(affine, Grid):
            matrix = np.eye(self.data.ndim + 1) if affine is None else np.atleast_2d(np.asarray(affine))
            affine = Grid(tuple(self.data.shape[: len(matrix) - 1]), matrix)
        if self.shape[: affine.ndim] != affine.shape:
            raise InputError(f"voxels of shape {self.shape} do not fit a grid of shape {affine.shape}")
        if channels and self.shape[affine.ndim :][-1:] != (len(channels),):
            raise InputError(f"voxels of shape {self.shape} do not end in an axis of {len(channels)} channels")
        self.grid: Grid = affine
        self.intent, self.channels = intent, tuple(channels) if channels else None

    def with_data(self, data: ArrayLike | Tensor, grid: Grid | None = None) -> Image:
        """Other voxels of the same kind, by default on the same grid."""
        image = Image(data, grid or self.grid, intent=self.intent, channels=self.channels)
        image.metadata = dict(self.metadata)
        return image

    def placed(self, grid: Grid) -> Image:
        """The same voxels on another grid of their shape."""
        image = copy.copy(self)
        image.grid, image.original = grid, self.original and self.original.placed(grid)
        return image

    @property
    def affine(self) -> np.ndarray:
        """(D+1, D+1) float64 voxel-to-world matrix."""
        return self.grid.affine

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of `data`; `grid.shape` has the spatial part alone."""
        return tuple(self.data.shape)

    @property
    def ndim(self) -> int:
        """The number of spatial axes, D."""
        return self.grid.ndim

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> np.ndarray:
        return np.array(self.data.detach().cpu().numpy(), dtype=dtype, copy=copy)

    def __repr__(self) -> str:
        return f"Image(shape={self.shape}, spacing={significant(self.grid.spacing)}, {self.data.dtype})"


def significant(numbers: ArrayLike) -> Any:
    """Numbers for people, as nested lists: to four decimals, or to four digits where they are small.

    >>> significant([1234.56789, 0.00012345678, 1e-17])
    [1234.5679, 0.0001235, 0.0]
    """
    rounded = np.vectorize(lambda number: round(number, 4) if abs(number) >= 1 else round(float(f"{number:.4g}"), 10))
    return (rounded(np.asarray(numbers, np.float64)) + 0).tolist()


def apply_matrix(matrix: np.ndarray, points: ArrayLike) -> np.ndarray:
    """Send (..., D) points through a (D+1, D+1) matrix."""
    # einsum, because a matrix product would wake BLAS threads that then spin beside the kernels.
    return np.einsum("ij,...j->...i", matrix[:-1, :-1], np.asarray(points, np.float64)) + matrix[:-1, -1]


def converted(tensor: Tensor, like: Tensor) -> Tensor:
    """`tensor.to(like)` in two steps, so that neither it nor its gradient is float64 on a device that has none."""
    if like.dtype == torch.float64:
        return tensor.to(like.device).to(like.dtype)
    return tensor.to(like.dtype).to(like.device)


def as_tensor(data: ArrayLike | Tensor) -> Tensor:
    """A tensor over the same memory where torch allows it, whatever the byte order and strides.

    What a masked array hides becomes NaN, in a copy.
    """
    if not isinstance(data, Tensor):
        array = np.asarray(data)
        if array.dtype.kind not in "biuf":
            raise InputError(f"voxels must be real numbers, not {array.dtype}")
        if isinstance(data, np.ma.MaskedArray) and data.mask.any():
            array = array.astype(np.promote_types(array.dtype, np.float32))
            array[data.mask] = np.nan
        dtype = np.dtype(np.float64) if array.dtype.itemsize > 8 else array.dtype.newbyteorder("=")
        awkward_strides = any(stride < 0 or stride % array.itemsize for stride in array.strides)
        if dtype != array.dtype or awkward_strides or not array.flags.aligned:
            array = array.astype(dtype)
        if array.flags.writeable:
            return torch.from_numpy(array)
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "The given NumPy array is not writable")
            return torch.from_numpy(array)
    if data.is_complex():
        raise InputError(f"voxels must be real numbers, not {data.dtype}")
    return plain(data)
