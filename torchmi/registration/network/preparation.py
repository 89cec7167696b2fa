"""How two images become a network's input, in training and in use alike."""

from __future__ import annotations

import copy
import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal, get_args

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn import functional

from torchmi.errors import InputError
from torchmi.image import Grid, Image
from torchmi.intensity import fill_unknown, intensity_range
from torchmi.io.voxels import opaque
from torchmi.transforms.linear import Translation
from torchmi.transforms.warp import warp

Alignment = Literal["centres", "headers", "rigid", "affine"]

_OUTLIER_SHARE = 0.005
_RANGE_SAMPLES = 2**18


@dataclass(frozen=True)
class Preparation:
    """The voxels that a network sees: cubes along the world's axes, centred on the fixed image.

    Training leaves one on the network as `network.preparation`, and `register` follows it.

    Args:
        spacing: the voxel size in millimetres; by default, the fixed image's smallest.
        shape: voxels along the world's axes; by default, enough to cover the fixed image.
        align: "centres" starts with the images' centres together, "headers" where their headers put them;
            "rigid" and "affine" register them that way first.
        grow: go beyond `shape` where the fixed image does, rather than crop it.
        channels: how many contrasts of each image it takes.
        by_name: a network whose arguments are named (moving, fixed) gets them in that order.
    """

    spacing: float | None = None
    shape: tuple[int, ...] | None = None
    align: Alignment = "centres"
    grow: bool = False
    channels: int = 1
    by_name: bool = True

    def __post_init__(self) -> None:
        if self.spacing is not None and not 0 < self.spacing < np.inf:
            raise InputError(f"spacing must be positive, not {self.spacing}")
        if self.shape is not None and (len(self.shape) not in (2, 3) or min(self.shape) < 1):
            raise InputError(f"shape must be 2 or 3 positive sizes, not {self.shape}")
        if self.align not in get_args(Alignment):
            raise InputError(f"align must be one of {', '.join(get_args(Alignment))}; not {self.align!r}")
        if self.channels < 1:
            raise InputError(f"channels must be at least 1, not {self.channels}")

    @property
    def linear_kind(self) -> Literal["rigid", "affine"] | None:
        """The kind of the registration that comes before the network, if there is one."""
        return self.align if self.align == "rigid" or self.align == "affine" else None

    def grids(self, fixed: Grid, moving: Grid) -> tuple[Grid, Grid]:
        """Where the network's voxels lie in the fixed image's world, and before any registration in the moving's."""
        ndim = fixed.ndim if self.shape is None else len(self.shape)
        if fixed.ndim != ndim or moving.ndim != ndim:
            raise InputError(f"the network takes {ndim}-D images, not {fixed.ndim}-D and {moving.ndim}-D")
        spacing = self.spacing or float(fixed.spacing.min())
        shape = np.ceil(np.abs(fixed.affine[:-1, :-1]) @ fixed.shape / spacing - 1e-3).astype(int)
        if self.shape is not None:
            shape = np.maximum(shape, self.shape) if self.grow else np.array(self.shape)

        def around(centre: np.ndarray) -> Grid:
            affine = np.diag([spacing] * ndim + [1.0])
            affine[:-1, -1] = centre - spacing * (shape - 1) / 2
            return Grid(tuple(shape), affine, fixed.picture)

        return around(fixed.centre), around(moving.centre if self.align == "centres" else fixed.centre)


@dataclass(frozen=True)
class Normalised:
    """An image that is ready to be resampled for a network.

    Args:
        image: float32 intensities from 0 to 1.
        masks: images that are 1 where the intensities count, each on its own grid.
    """

    image: Image
    masks: tuple[Image, ...] = ()

    @classmethod
    def of(cls, image: Image, mask: Image | None, spacing: float) -> Normalised:
        """Scale the 0.5th and 99.5th percentiles to 0 and 1, and average voxels much finer than `spacing`.

        Voxels that are not finite, and a picture's transparent pixels, are masked out.
        """
        if image.data.ndim != image.ndim or image.ndim not in (2, 3):
            raise InputError(f"a network takes one 2-D or 3-D image, not voxels of shape {image.shape}")
        values = image.data.detach().float()
        known = values.isfinite()
        if (shown := opaque(image)) is not None:
            known &= torch.from_numpy(shown).to(values.device)
        masks = [] if mask is None else [Image((mask.data.to(values.device) != 0).float(), mask.grid)]
        if mask is not None and (mask.data.ndim != image.ndim or not masks[0].data.any()):
            raise InputError(f"the mask, of shape {mask.shape}, is empty or is no {image.ndim}-D image")
        if complete := bool(known.all()):
            low, high = _window(values.flatten())
        else:
            low, high = _window(values[known])
            masks.append(Image(known.float(), image.grid))
        values = ((values - low) / (high - low)).clamp(0, 1)
        if not complete:
            filled = values.cpu().numpy()
            fill_unknown(filled, known.cpu().numpy())
            values = values.new_tensor(filled)
        return cls(_averaged(Image(values, image.grid), spacing), tuple(masks))

    def on(self, grid: Grid) -> tuple[Tensor, Tensor]:
        """(1, *grid.shape) intensities, zero where they do not count, and the mask of where they do."""
        identity = Translation(grid.ndim).requires_grad_(False)
        voxels, in_view = warp(self.image, identity, 1, grid=grid, padding="border", return_mask=True)
        valid = in_view.data
        for mask in self.masks:
            valid = valid & (warp(mask, identity, 1, grid=grid).data >= 0.5)
        return (voxels.data * valid)[None], valid[None]


def preparation_of(network: nn.Module) -> Preparation:
    """The voxels that a network sees."""
    return getattr(network, "preparation", None) or Preparation(channels=getattr(network, "image_channels", 1))


def stacked(channels: Sequence[Normalised], grid: Grid) -> tuple[Tensor, Tensor]:
    """(C, *grid.shape) intensities, and the (1, *grid.shape) mask of where all count. They are zero elsewhere."""
    values, masks = (torch.cat(parts) for parts in zip(*(channel.on(grid) for channel in channels), strict=True))
    valid = masks.all(0, keepdim=True)
    return values * valid, valid


def split_channels(image: Image) -> list[Image]:
    """Each channel of a picture but its alpha, or each volume of a series."""
    full = image.original or image
    if full.data.ndim != full.ndim + 1:
        return [image]
    parts = [copy.copy(image) for _ in range(full.shape[-1] - ((full.channels or ("",))[-1] == "alpha"))]
    for index, part in enumerate(parts):
        part.data, part.channels, part.original = full.data[..., index], None, full
    return parts


def pick_channels(contrasts: Sequence[Image], count: int, role: str) -> list[Image]:
    """The `count` images that a network takes, from those that were given for one side."""
    distinct = list(dict.fromkeys(contrasts))
    if count == 1 < len(distinct):
        warnings.warn(f"the network takes one channel, so it sees only the first {role} contrast", stacklevel=2)
    if count == 1 or len(contrasts) == count:
        return list(contrasts[:count])
    if len(parts := [part for image in distinct for part in split_channels(image)]) != count:
        raise InputError(f"the network takes {count} channels, but the {role} image has {len(parts)}")
    return parts


def carried(grid: Grid, pose: np.ndarray) -> Grid:
    """A grid of the fixed world, where a (D+1, D+1) matrix sends it in the moving world."""
    return Grid(grid.shape, pose @ grid.affine, grid.picture)


def _window(values: Tensor) -> tuple[float, float]:
    """The intensities that become 0 and 1."""
    # An odd stride, so that it does not keep step with the rows.
    for stride in (len(values) // _RANGE_SAMPLES | 1, 1):
        low, high = intensity_range(values[::stride].cpu().numpy(), _OUTLIER_SHARE)
        if low < high:
            return low, high
    raise InputError("the image is constant, or holds no finite value")


def _averaged(image: Image, spacing: float) -> Image:
    """The image in blocks of up to `spacing`, so that resampling it does not alias."""
    factors = np.clip(np.floor(spacing / image.grid.spacing + 1e-3), 1, image.shape).astype(int)
    if (factors == 1).all():
        return image
    pool = functional.avg_pool2d if image.ndim == 2 else functional.avg_pool3d
    blocks = np.diag([*factors, 1.0])
    blocks[:-1, -1] = (factors - 1) / 2
    values = pool(image.data[None, None], factors.tolist(), ceil_mode=True)[0, 0]
    return Image(values, Grid(tuple(values.shape), image.affine @ blocks, image.grid.picture))
