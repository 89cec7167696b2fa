"""Taking a volume apart into sections, and putting aligned ones together."""

from __future__ import annotations

import os
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from torchmi.errors import InputError
from torchmi.groups.members import is_paged
from torchmi.image import Grid, Image
from torchmi.io.images import ImageLike, as_array, as_image, load
from torchmi.io.pictures import picture_grid, pixel_size, with_pixel_size


def in_dtype(values: np.ndarray, dtype: np.dtype) -> np.ndarray:
    """Interpolated values at the depth that they came from."""
    if dtype.kind not in "iu":
        return values if dtype.kind == "b" else values.astype(dtype, copy=False)
    return np.rint(values).clip(np.iinfo(dtype).min, np.iinfo(dtype).max).astype(dtype)


def is_one_stack(images: Any) -> bool:
    """Whether the sections come as one image, and not in a list."""
    is_image = hasattr(images, "shape") or hasattr(images, "GetSpacing")
    return isinstance(images, str | os.PathLike) or is_image


class Stack(NamedTuple):
    """A volume's grid, the array axis along which its sections lie, and the volume if it was given."""

    grid: Grid
    axis: int
    image: Image | None = None

    @classmethod
    def read(cls, source: ImageLike, reading: dict[str, Any]) -> Stack:
        is_file = isinstance(source, str | os.PathLike)
        image = load(source, **reading | {"channel": "all"}) if is_file else as_image(source, channel="all")  # type: ignore[arg-type]
        if image.ndim != 3 or image.data.ndim != 3 + bool(image.channels):
            advice = "; --axes ZYX or axes= takes a time-lapse for one" if image.ndim == 2 and image.intent else ""
            raise InputError(f"one image must be a 3-D stack of sections, not {image.ndim}-D of {image.shape}{advice}")
        return cls(
            image.grid, 0 if is_paged(image.grid) else 2 - int(image.grid.spacing[::-1].round(6).argmax()), image
        )

    @classmethod
    def of_planes(cls, plane: Grid) -> Stack:
        """For sections that came one by one. Their distance is the size of a pixel."""
        step = plane.spacing.min()
        if plane.picture:
            sizes = np.append(pixel_size(plane), step) if plane.calibrated else None
            return cls(with_pixel_size(picture_grid((1, *plane.shape)), sizes), 0)
        # An array's world stays its indices, and any other gains a z.
        affine = np.diag([step, 0, 0, 1.0])
        affine[1:3, 1:] = plane.affine[:2]
        return cls(
            Grid((1, *plane.shape), affine if np.array_equal(plane.affine, np.eye(3)) else affine[[1, 2, 0, 3]]), 0
        )

    def sections(self) -> list[Image]:
        """The 2-D images, with all their channels."""
        assert self.image is not None
        shape, sizes = (np.delete(each, self.axis) for each in (self.grid.shape, self.grid.spacing))
        plane = Grid(tuple(shape), np.diag([*sizes, 1]))
        if self.grid.picture:
            plane = with_pixel_size(picture_grid(tuple(shape)), sizes[::-1] if self.grid.calibrated else None)
        return [self.image.with_data(each, plane) for each in self.image.data.unbind(self.axis)]

    def filled(
        self, planes: Sequence[Callable[[], tuple[Image, Image]] | None], plane: Grid, step: float | None
    ) -> Image:
        """The volume. Each of `planes` gives a section as it came and on the grid `plane`; None leaves zeros."""
        voxels, like = None, None
        for index, make in enumerate(planes):
            if make is None:
                continue
            source, moved = make()
            values = in_dtype(as_array(moved), as_array(source).dtype)
            if voxels is None:
                voxels, like = np.zeros((len(planes), *values.shape), values.dtype), source
            # A section of another depth widens the volume's.
            voxels = voxels.astype(np.promote_types(voxels.dtype, values.dtype), copy=False)
            voxels[index] = values
        assert voxels is not None and like is not None
        voxels, affine = np.moveaxis(voxels, 0, self.axis), self.grid.affine.copy()
        if step is not None:
            affine[:-1, self.axis] *= step / self.grid.spacing[self.axis]
        return like.with_data(voxels, replace(self.grid, shape=voxels.shape[:3], affine=affine))
