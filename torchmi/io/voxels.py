"""What the image readers share: the size limit, units, and the choice of a channel."""

import math
import os
import re
import unicodedata
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import torch

from torchmi.errors import InputError
from torchmi.image import Image
from torchmi.objects import COLOURS

Channel = int | str | None

MAX_VOXELS = 1_000_000_000
EVERY_CHANNEL = ("all", "stored")
_MILLIMETRES = {
    **dict.fromkeys(("m", "meter", "metre"), 1e3),
    **dict.fromkeys(("cm", "centimeter", "centimetre"), 10.0),
    **dict.fromkeys(("mm", "millimeter", "millimetre"), 1.0),
    **dict.fromkeys(("um", "μm", "micron", "micrometer", "micrometre"), 1e-3),
    **dict.fromkeys(("nm", "nanometer", "nanometre"), 1e-6),
    **dict.fromkeys(("å", "angstrom"), 1e-7),
    "pm": 1e-9,
}
_SECONDS = {
    **dict.fromkeys(("us", "μs", "usec"), 1e-6),
    **dict.fromkeys(("ms", "msec", "millisecond", "milliseconds"), 1e-3),
    **dict.fromkeys(("s", "sec", "second", "seconds"), 1.0),
    **dict.fromkeys(("min", "minute", "minutes"), 60.0),
    **dict.fromkeys(("h", "hr", "hour", "hours"), 3600.0),
}
_LUMA = (0.299, 0.587, 0.114)


class Stated(NamedTuple):
    """The (x, y, z) millimetres of a voxel and the seconds of a frame, each 0 if unknown, and the channels' names."""

    sizes: list[float]
    time_step: float
    channels: list[str]


def check_size(shape: Sequence[int], max_voxels: int | None, default: int = MAX_VOXELS) -> None:
    """Refuse a shape that a header claims, before anything is allocated for it."""
    if max_voxels is None:
        stated = os.environ.get("TORCHMI_MAX_VOXELS") or default
        try:
            max_voxels = int(float(stated))
        except (ValueError, OverflowError):
            raise InputError(f"TORCHMI_MAX_VOXELS must be a number, not {stated!r}") from None
    sizes = [int(length) for length in shape]
    claim = "x".join(map(str, sizes))
    if len(sizes) < 2 or min(sizes) < 1:
        raise InputError(f"the header gives the shape {claim or '()'}, which is not an image")
    if math.prod(sizes) > max_voxels:
        raise InputError(
            f"the header claims {claim} voxels, over the limit of {max_voxels:,.0f}; "
            "raise it with --max-voxels or TORCHMI_MAX_VOXELS"
        )


def as_array(image: Image) -> np.ndarray[Any, Any]:
    """The voxels for NumPy, shared where they are already on the CPU."""
    data = image.data.detach().cpu()
    return (data.float() if data.dtype == torch.bfloat16 else data).numpy()


def millimetres(unit: str) -> float | None:
    r"""The length of a unit as files spell it; None if it is unknown.

    >>> millimetres("µm"), millimetres("Microns"), millimetres(r"\u00B5m"), millimetres("pixel")
    (0.001, 0.001, 0.001, None)
    """
    unescaped = re.sub(r"\\u([0-9a-fA-F]{4})", lambda match: chr(int(match[1], 16)), unit)
    return _MILLIMETRES.get(unicodedata.normalize("NFKC", unescaped).strip().lower().removesuffix("s"))


def seconds(unit: str) -> float:
    """The duration of a unit as files spell it; 0 if it is unknown."""
    return _SECONDS.get(unicodedata.normalize("NFKC", unit).strip().lower(), 0.0)


def parse_spacing(spacing: float | str | Sequence[float], ndim: int) -> np.ndarray:
    """(D,) millimetres from one number or D of them, or from their text, which may end in a unit.

    >>> parse_spacing("0.5, 0.5, 2 um", 3).tolist()
    [0.0005, 0.0005, 0.002]
    """
    try:
        if isinstance(spacing, str):
            text = spacing.strip("[]() ")
            unit = re.split(r"[\d.\s]", text)[-1]
            numbers = re.split(r"[,x×\s]+", text.removesuffix(unit).strip())
            sizes = np.array(numbers, np.float64) * (millimetres(unit or "mm") or np.nan)
        else:
            sizes = np.array(spacing, np.float64).ravel()
    except (ValueError, TypeError):
        sizes = np.empty(0)
    if len(sizes) not in (1, ndim) or not (np.isfinite(sizes) & (sizes > 0)).all():
        raise InputError(
            f"spacing must be one positive size or {ndim}, x first, in mm or with a unit as in '0.5um'; not {spacing!r}"
        )
    return np.resize(sizes, ndim)


def colour_names(count: int) -> tuple[str, ...] | None:
    """The channels of a picture with so many."""
    return {2: ("grey", "alpha"), 3: COLOURS[:3], 4: COLOURS}.get(count)


def is_colour(image: Image) -> bool:
    """Whether the channels are RGB, RGBA or grey with alpha, and not a microscope's."""
    return image.channels is not None and image.channels == colour_names(len(image.channels))


def channel_index(names: Sequence[str], channel: Channel) -> int | None:
    """Of the channel that a number or a name stands for, if it is one of them."""
    keys, key = [name.lower() for name in names], str(channel).lower()
    if key.isdecimal() and int(key) < len(names):
        return int(key)
    return keys.index(key) if channel is not None and key in keys else None


def pick_channel(image: Image, channel: Channel) -> Image:
    """One channel of an image that has several, by default a colour's brightness. See `load` for the choices."""
    names = image.channels
    if names is None or channel in EVERY_CHANNEL:
        return image
    values, key = as_array(image), str(channel).lower()
    if channel is None and names[:3] == COLOURS[:3]:
        luma = sum(np.float32(weight) * values[..., index] for index, weight in enumerate(_LUMA))
        picked = np.asarray(luma if values.dtype.kind == "f" else np.rint(luma), values.dtype)
    elif channel is None and is_colour(image):
        picked = values[..., 0].copy()
    elif (chosen := channel_index(names, channel)) is not None:
        picked = values[..., chosen].copy()
    elif key == "mean":
        picked = values.mean(-1, np.promote_types(values.dtype, np.float32))
    else:
        choices = ", ".join(["mean", *(name for name in names if not name.isdecimal())])
        choices = f"0 to {len(names) - 1} or one of {choices}"
        if channel is None:
            raise InputError(f"it has {len(names)} channels; choose with --channel or load(channel=): {choices}")
        raise InputError(f"channel must be {choices}; not {channel!r}")
    grey = Image(picked, image.grid, intent=image.intent)
    grey.metadata = dict(image.metadata)
    # Where alpha itself is the image, its zeros are data.
    grey.original = None if names[-1] == "alpha" and key in ("alpha", str(len(names) - 1)) else image
    return grey


def volume_of(series: Image, index: int) -> Image:
    """One time point, with the channels behind it."""
    volume, full = Image(series.data[..., index], series.grid), series.original
    if full is not None:
        volume.original = Image(full.data[..., index, :], full.grid, channels=full.channels)
    return volume


def opaque(image: Image) -> np.ndarray | None:
    """Where a picture with transparent pixels shows something; None for any other image."""
    full = image.original or image
    if not full.channels or full.channels[-1] != "alpha":
        return None
    alpha = as_array(full)[..., -1]
    # Relative, because a picture may be translucent all over, and some writers leave alpha at zero.
    shown = alpha >= alpha.max() / 2
    return None if shown.all() else shown
