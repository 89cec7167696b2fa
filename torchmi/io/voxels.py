"""What the image readers share: the size limit and the choice of a channel."""

import math
import os
from collections.abc import Sequence

import numpy as np

from torchmi.errors import InputError

Channel = int | str | None

MAX_VOXELS = 1_000_000_000
_COLOURS = ("red", "green", "blue", "alpha")
_LUMA = (0.299, 0.587, 0.114)


def check_size(shape: Sequence[int], max_voxels: int | None) -> None:
    """Refuse a shape that a header claims, before anything is allocated for it."""
    if max_voxels is None:
        stated = os.environ.get("TORCHMI_MAX_VOXELS") or MAX_VOXELS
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


def pick_channel(colours: np.ndarray, channel: Channel) -> np.ndarray:
    """One channel of (..., C) colours, by default their brightness. See `load` for the choices."""
    count = colours.shape[-1]
    if channel in ("all", "stored"):
        return colours if count > 1 else colours[..., 0]
    if count == 1 or (channel is None and count == 2):
        return colours[..., 0]
    if channel is None:
        luma = sum(np.float32(weight) * colours[..., index] for index, weight in enumerate(_LUMA))
        return np.asarray(luma if colours.dtype.kind == "f" else np.rint(luma), colours.dtype)
    names = ("grey", "alpha") if count == 2 else _COLOURS[:count]
    if channel in names:
        channel = names.index(str(channel))
    if not str(channel).isdecimal() or int(channel) >= count:
        raise InputError(f"channel must be 0 to {count - 1} or one of {', '.join(names)}; not {channel!r}")
    return colours[..., int(channel)].copy()
