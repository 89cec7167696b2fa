"""The images of MONAI, SimpleITK, ITK, ANTsPy and TorchIO. They are known by what they offer, and none is imported."""

import sys
from typing import Any, NamedTuple

import numpy as np
import torch

from torchmi.errors import InputError

COLOURS = ("red", "green", "blue", "alpha")
_GEOMETRY = ("affine", "spacing", "GetSpacing", "geom", "grid", "coords", "PixelSpacing")


class Unpacked(NamedTuple):
    """(*spatial[, T][, C]) voxels, their matrix to RAS, an `Image`'s `intent` and `channels`, and seconds a volume."""

    voxels: Any
    affine: np.ndarray
    intent: str | None = None
    channels: tuple[str, ...] | None = None
    time_step: float | None = None


def is_bare(source: object) -> bool:
    """Whether `source` is an array or tensor that says nothing of where its voxels lie."""
    return isinstance(source, np.ndarray | torch.Tensor | list | tuple) and not _has_geometry(source)


def _has_geometry(source: object) -> bool:
    if type(source) in (np.ndarray, torch.Tensor):
        return False
    found = (getattr(source, name, None) for name in _GEOMETRY)
    return any(value is not None and (not hasattr(value, "__len__") or len(value)) for value in found)


def unpack(source: Any) -> Unpacked | None:
    """The content of another library's image; None for what has no geometry. An unknown kind of it is refused."""
    if hasattr(source, "GetPixelIDValue"):
        return _from_simpleitk(source)
    if hasattr(source, "GetBufferedRegion"):
        return _from_itk(source)
    if isinstance(source, torch.Tensor) and hasattr(source, "affine"):
        return _from_monai(source)
    if all(hasattr(type(source), name) for name in ("affine", "data", "spatial_shape")):
        return Unpacked(_channels_last(source.data, 3), _matrix(source.affine))
    # TorchIO's images offer the first three too.
    if all(hasattr(type(source), name) for name in ("numpy", "origin", "direction", "components")):
        return _from_ants(source)
    if not _has_geometry(source):
        return None
    kind = f"{type(source).__module__.split('.')[0]} {type(source).__name__}"
    raise InputError(f"the geometry of this {kind} is not read; pass torchmi.Image(voxels, affine), or one image of it")


def _from_simpleitk(source: Any) -> Unpacked:
    voxels = sys.modules["SimpleITK"].GetArrayFromImage(source)
    voxels = voxels.T if voxels.ndim == source.GetDimension() else np.moveaxis(voxels.T, 0, -1)
    return _from_lps(voxels, source.GetOrigin(), source.GetSpacing(), source.GetDirection())


def _from_itk(source: Any) -> Unpacked:
    library = sys.modules["itk"]
    voxels = library.array_from_image(source)
    voxels = voxels.T if voxels.ndim == source.GetImageDimension() else np.moveaxis(voxels.T, 0, -1)
    # The origin belongs to index zero, where a cropped image does not start.
    start = source.TransformIndexToPhysicalPoint(source.GetBufferedRegion().GetIndex())
    found = _from_lps(
        voxels, tuple(start), tuple(source.GetSpacing()), library.array_from_matrix(source.GetDirection())
    )
    return found._replace(intent="lps-tensor") if type(source).__name__.startswith("itkImageSSRT") else found


def _from_ants(source: Any) -> Unpacked:
    voxels = source.numpy()
    if source.components > 1 and getattr(source, "channels_first", False):
        voxels = np.moveaxis(voxels, 0, -1)
    found = _from_lps(voxels, source.origin, source.spacing, source.direction)
    # ANTsPy reads a colour picture as floats.
    colour = len(source.origin) == 2 and source.components in (3, 4)
    return found._replace(channels=COLOURS[: source.components]) if colour else found


def _from_lps(voxels: np.ndarray, origin: Any, spacing: Any, direction: Any) -> Unpacked:
    """An image of the ITK family, with x first and any components last."""
    total = len(origin)
    ndim = min(total, 3)
    affine = np.eye(ndim + 1)
    affine[:-1, :-1] = (np.reshape(direction, (total, total)) * spacing)[:ndim, :ndim]
    affine[:-1, -1] = origin[:ndim]
    affine[:2] *= -1
    count = voxels.shape[-1] if voxels.ndim > total else 1
    time_step = float(spacing[3]) if total > 3 and voxels.shape[3] > 1 else None
    voxels = np.abs(voxels) if voxels.dtype.kind == "c" else voxels
    voxels = voxels.squeeze(tuple(axis for axis in range(ndim, voxels.ndim) if voxels.shape[axis] == 1))
    if count in (3, 4) and voxels.dtype == np.uint8:
        return Unpacked(voxels, affine, None, COLOURS[:count], time_step)
    return Unpacked(voxels, affine, "vector" if count == ndim and voxels.dtype.kind == "f" else None, None, time_step)


def _from_monai(source: Any) -> Unpacked:
    voxels, affine, meta = plain(source), _matrix(source.affine), getattr(source, "meta", {})
    if affine.ndim == 3:
        if len(affine) != 1:
            raise InputError(f"this MetaTensor is a batch of {len(affine)} images; pass one of them")
        # Collating has put the voxels on a new axis, and each text of the metadata in a list.
        voxels, affine = voxels[0] if len(voxels) == 1 else voxels, affine[0]
        meta = {key: value[0] if isinstance(value, list) and len(value) == 1 else value for key, value in meta.items()}
    stored = tuple(np.ravel(meta.get("spatial_shape", ())).tolist())
    ndim = min(len(stored) or 3, len(affine) - 1, voxels.ndim)
    if voxels.ndim == ndim == 3 and len(voxels) == 1 and voxels.shape != stored and not affine[2, :2].any():
        # MONAI gives a 2-D image with its channel axis a 4x4 matrix too.
        ndim = 2
    # Straight from LoadImage, the channels are still where the file has them.
    as_loaded = voxels.ndim == ndim + 1 and voxels.shape[:ndim] == stored
    if as_loaded and (voxels.shape[1:] != stored or meta.get("original_channel_dim") == -1):
        voxels = voxels.movedim(-1, 0)
    voxels = _channels_last(voxels, ndim)
    if str(meta.get("space", "RAS")).upper().endswith("LPS"):
        affine[:2] *= -1
    if ndim == 2 and len(affine) == 4:
        if affine[2, :2].any():
            return Unpacked(voxels[:, :, None], affine)
        affine = affine[np.ix_([0, 1, 3], [0, 1, 3])]
    return Unpacked(voxels, affine)


def _channels_last(voxels: torch.Tensor, ndim: int) -> torch.Tensor:
    """([B,] [C,] *spatial) as (*spatial[, C])."""
    leading = [length for length in voxels.shape[: voxels.ndim - ndim] if length > 1]
    if len(leading) > 1:
        raise InputError(f"an image has one axis of channels, which {tuple(voxels.shape)} has not; pass one of them")
    voxels = voxels.reshape(*leading, *voxels.shape[-ndim:])
    return voxels.movedim(0, -1) if leading else voxels


def _matrix(affine: Any) -> np.ndarray:
    return np.array(affine.detach().cpu().numpy() if isinstance(affine, torch.Tensor) else affine, np.float64)


def plain(tensor: torch.Tensor) -> torch.Tensor:
    """A MetaTensor without the metadata that every operation would carry along; any other tensor as it is."""
    return tensor.as_tensor() if hasattr(tensor, "as_tensor") else tensor
