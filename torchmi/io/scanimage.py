"""ScanImage's TIFFs. Their pages run through channels, repeats of a slice, slices, flyback frames and then time."""

import math
import re
import warnings
from typing import Any

import numpy as np

from torchmi.errors import InputError
from torchmi.io.voxels import Stated

_HINT = "--axes TYX or ZYX reads its pages as they are"


class _Settings:
    """What the first page says, without the prefixes, which vary with the release."""

    def __init__(self, page: Any) -> None:
        found = re.findall(
            r"(?m)^(?:scanimage\.)?(?:SI\.h)?([\w.]+) = (.*?)\s*$", f"{page.software}\n{page.description}"
        )
        self.words: dict[str, str] = dict(found)

    def numbers(self, name: str) -> list[float]:
        return [*map(float, re.findall(r"-?[\d.]+(?:e[+-]?\d+)?", self.words.get(name, "")))]

    def first(self, *names: str, default: float = 0.0) -> float:
        """The first finite number under any of the names."""
        return next((number for name in names for number in self.numbers(name)), default)


def series(file: Any, as_pages: bool) -> tuple[Any, Stated]:
    """A tifffile series of the pages that make whole volumes, and their sizes."""
    import tifffile

    page, count = file.series[0].keyframe, len(file.pages)
    settings = _Settings(page)
    order, axes, time_step = np.arange(count), "I", 0.0
    if not as_pages and settings.numbers("Channels.channelSave"):
        order, time_step = _order(settings, count, file.filename)
        axes = "TZC"
    elif not as_pages and count > 1:
        warnings.warn(
            f"{file.filename}: this ScanImage's axes are not read, so pages are slices; {_HINT}", stacklevel=2
        )
    pages = [file.pages[index] for index in order.ravel().tolist()]
    found = tifffile.TiffPageSeries(pages, (*order.shape, *page.shape), page.dtype, axes + page.axes)
    corners, sizes = settings.numbers("RoiManager.imagingFovUm"), [0.0] * 3
    if settings.words.get("RoiManager.mroiEnable") in ("true", "1"):
        warnings.warn(f"{file.filename}: each page may hold several fields, which are not taken apart", stacklevel=2)
    elif len(corners) == 8:
        step = settings.first("StackManager.actualStackZStepSize", "StackManager.stackZStepSize")
        even = settings.words.get("StackManager.stackDefinition") != "'arbitrary'"
        width, height = math.dist(corners[:2], corners[2:4]), math.dist(corners[2:4], corners[4:6])
        sizes = [size / 1000 for size in (width / page.imagewidth, height / page.imagelength, abs(step) * even)]
    return found, Stated(sizes, time_step, [])


def _order(settings: _Settings, count: int, name: str) -> tuple[np.ndarray, float]:
    """The (T, Z, C) numbers of the pages, and the seconds between time points or 0."""
    words, first = settings.words, settings.first
    channels, averaged = len(settings.numbers("Channels.channelSave")), first("Scan2D.logAverageFactor") or 1
    slices, repeats, flyback = int(first("StackManager.actualNumSlices", "StackManager.numSlices", default=1)), 1, 0
    if slices < 2 or words.get("StackManager.enable") == "false":
        slices, rate = 1, first("RoiManager.scanFrameRate") / averaged
    else:
        repeats = max(int(first("StackManager.framesPerSlice") // averaged), 1)
        fast = words.get("FastZ.enable") == "true" and words.get("StackManager.stackMode") != "'slow'"
        rate = first("RoiManager.scanVolumeRate") * (fast and repeats == 1)
        if total := first("StackManager.numFramesPerVolumeWithFlyback"):
            flyback = int(total - first("StackManager.numFramesPerVolume", default=total))
        elif fast and words.get("FastZ.discardFlybackFrames") != "false":
            flyback = int(first("FastZ.numDiscardFlybackFrames"))
    period = slices * repeats + flyback
    # A long run is split into files, which need not begin with a volume.
    skipped = -int((first("frameNumberAcquisition", "frameNumbers", default=1) - 1) // averaged) % period
    starts = np.arange(skipped, count // channels - slices * repeats + 1, period)
    if not starts.size:
        raise InputError(f"its {count} pages hold no whole volume of {slices} slices and {channels} channels; {_HINT}")
    if skipped or (starts[-1] + period) * channels < count:
        warnings.warn(f"{name}: it begins or ends within a volume, whose pages are left out", stacklevel=2)
    frames = (starts[:, None] + np.arange(repeats)).reshape(-1, 1) + repeats * np.arange(slices)
    return channels * frames[..., None] + np.arange(channels), rate and 1 / rate
