"""The voxels and geometry of one stack of frames."""

import math
import warnings
from collections import defaultdict
from pathlib import Path

import numpy as np

from torchmi.errors import InputError
from torchmi.image import Image
from torchmi.io.dicom.frames import SIZE_HINT, Frame, find_frames
from torchmi.io.dicom.pixels import read_pixels
from torchmi.io.dicom.stacks import Stack, choose, find_stacks, positions
from torchmi.io.simpleitk import lps_flip
from torchmi.io.voxels import check_size, colour_names

# A slice may lie this share of a step from its place in an even stack.
_EVEN = 0.1


def read(path: Path, series: int | str | None, labels: bool, max_voxels: int | None, sized: bool) -> Image:
    """(columns, rows, slices[, T][, C]) voxels from a file or folder. Uneven `labels` are never blended.

    `sized` says that the caller knows the voxels' size, so that a guess needs no warning.
    """
    stack = choose(find_stacks(find_frames(path, max_voxels)), series, path)
    first = stack.first
    if fault := stack.fault or next((frame.fault for frame in stack.volumes[0] if frame.fault), None):
        raise InputError(fault)
    for doubt in first.doubts:
        if not (sized and doubt.endswith(SIZE_HINT)):
            warnings.warn(f"{path}: {doubt}", stacklevel=2)
    if "SEGMENTATION" in first.kind or "VFRAME" in first.kind:
        raise InputError("DICOM segmentations and UIH's grids of slices are not read; convert it to NIfTI")
    step, heights = _slices(stack, path, accept_gaps=series is not None)
    count = len(stack.volumes[0]) if heights is None else round(heights[-1]) + 1
    check_size([*first.shape, max(count, len(stack.volumes[0])), len(stack.volumes)], max_voxels)
    voxels = _voxels(stack, labels)
    if heights is not None:
        voxels = _resampled(voxels, heights, count, labels)
    affine = np.eye(4)
    affine[:3] = np.column_stack([*first.axes, step, positions([first])[0]])
    # From (T, slices, rows, columns, C), so that x runs fastest as in any other file.
    voxels = voxels.transpose(3, 2, 1, 0, 4)
    channels, several = colour_names(voxels.shape[4]), len(stack.volumes) > 1
    voxels = voxels.squeeze(tuple(axis for axis in (3, 4) if voxels.shape[axis] == 1))
    image = Image(voxels, lps_flip(3) @ affine, intent="series" if several else None, channels=channels)
    if several and (time_step := first.time_step or _even_step([volume[0].time for volume in stack.volumes])):
        image.metadata = {"time_step": time_step}
    return image


def _even_step(times: list[float]) -> float:
    steps = np.diff(times)
    return float(steps.mean()) if np.ptp(steps) < _EVEN * steps.mean() else 0.0


def _slices(stack: Stack, path: Path, accept_gaps: bool) -> tuple[np.ndarray, np.ndarray | None]:
    """The step between slices, which is oblique under a tilted gantry; and if they are uneven, each one's index."""
    first, places = stack.first, positions(stack.volumes[0])
    if len(places) == 1:
        return first.normal * (first.pitch or first.thickness or 1.0), None
    heights = (places - places[0]) @ first.normal
    direction = (places[-1] - places[0]) / heights[-1]
    if np.abs((places - places[0] - heights[:, None] * direction) @ np.linalg.pinv(first.axes)).max() > 0.25:
        raise InputError("its slices are shifted against each other in their plane, so they make no regular volume")
    pitch, gaps = heights[-1] / (len(places) - 1), np.diff(heights)
    if np.abs(heights / pitch - np.arange(len(places))).max() < _EVEN:
        return direction * pitch, None
    one_file = len({frame.path for frame in stack.volumes[0]}) == 1
    if one_file and first.pitch and not accept_gaps and np.abs((gaps / first.pitch + 0.5) % 1 - 0.5).max() < _EVEN:
        # Slices get lost as files, but a writer leaves frames out on purpose, as it does empty ones.
        raise InputError(
            f"frames are missing: it states {first.pitch:.4g} mm between slices, and has a gap of {gaps.max():.4g} mm; "
            f"name it with --series {stack.name} or load(series=) to interpolate over that"
        )
    # The finest spacing that is more than a seam between two slabs.
    repeated = [gap for gap in gaps if np.count_nonzero(np.abs(gaps - gap) < _EVEN * gap) > max(1, len(gaps) / 10)]
    pitch = min(repeated) if repeated else np.quantile(gaps, 0.5, method="lower")
    pitch = heights[-1] / round(heights[-1] / pitch)
    said = f"slices are unevenly spaced or missing, {gaps.min():.4g} to {gaps.max():.4g} mm apart"
    warnings.warn(f"{path}: {said}; resampled to {pitch:.4g} mm", stacklevel=2)
    return direction * pitch, heights / pitch


def _voxels(stack: Stack, indices: bool) -> np.ndarray:
    """(T, slices, rows, columns, C) values, each frame under its own scaling."""
    by_file = defaultdict(list)
    for time, volume in enumerate(stack.volumes):
        for height, frame in enumerate(volume):
            by_file[frame.path].append((time, height, frame))
    scalings = np.array([frame.scaling for volume in stack.volumes for frame in volume])
    whole = (scalings[:, 0] == 1).all() and not (scalings[:, 1] % 1).any()
    # Under a large intercept, float32 would merge neighbouring stored values.
    exact = np.float32 if (np.abs(scalings[:, 1]) <= 2**17 * np.abs(scalings[:, 0])).all() else np.float64
    voxels = None
    for path, placed in by_file.items():
        pixels = read_pixels(path, indices)
        for time, height, frame in placed:
            values, (slope, intercept) = _frame_of(pixels, frame), frame.scaling
            if not whole or (intercept and values.dtype.kind == "f"):
                values = (values * np.float64(slope) + intercept).astype(np.promote_types(values.dtype, exact))
            elif intercept:
                values = values.astype(np.int64) + int(intercept)
                ends = values.min(), values.max()
                values = values.astype(np.result_type(np.int16, *(np.min_scalar_type(-abs(end) - 1) for end in ends)))
            if voxels is None:
                voxels = np.zeros((len(stack.volumes), len(stack.volumes[0]), *values.shape), values.dtype)
            voxels = voxels.astype(np.promote_types(voxels.dtype, values.dtype), copy=False)
            voxels[time, height] = values
    assert voxels is not None
    return voxels


def _frame_of(pixels: np.ndarray, frame: Frame) -> np.ndarray:
    if not frame.tiles and frame.shape == pixels.shape[2:0:-1]:
        return pixels[frame.index]
    if not frame.tiles:
        bands = pixels.reshape(-1, math.ceil(frame.shape[0] / pixels.shape[2]), *pixels.shape[1:]).swapaxes(1, 2)
        return bands.reshape(len(bands) * pixels.shape[1], -1, pixels.shape[3])[: frame.shape[1], : frame.shape[0]]
    (down, across), (columns, rows) = divmod(frame.index, frame.tiles), frame.shape
    return pixels[0, down * rows : (down + 1) * rows, across * columns : (across + 1) * columns]


def _resampled(voxels: np.ndarray, heights: np.ndarray, count: int, nearest: bool) -> np.ndarray:
    """Slices at the whole numbers, linearly from those at `heights`."""
    wanted = np.interp(np.arange(count), heights, np.arange(len(heights)))
    if nearest:
        return voxels[:, np.rint(wanted).astype(int)]
    even = np.empty((len(voxels), count, *voxels.shape[2:]), np.promote_types(voxels.dtype, np.float32))
    for index, place in enumerate(wanted.round(4)):
        below = min(int(place), len(heights) - 2)
        even[:, index] = (below + 1 - place) * voxels[:, below] + (place - below) * voxels[:, below + 1]
    return even
