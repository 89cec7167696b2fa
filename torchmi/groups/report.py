"""The figures for checking a group by eye."""

from __future__ import annotations

import textwrap
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from torchmi.groups.group import Group
from torchmi.image import Image
from torchmi.intensity import finite_sample, intensity_range
from torchmi.io.images import as_array
from torchmi.io.voxels import is_colour
from torchmi.results.report.slices import sample_slices
from torchmi.results.result import Result
from torchmi.transforms.linear import Translation

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_WIDTH = 12
_SHOWN = 6
_DOUBT = "firebrick"


def draw_template(group: Group) -> Figure:
    """The template's planes, and the images that fit it least."""
    figure, (top, bottom) = _page(
        group, 7, "Below, the images that fit least: the template is magenta, the image green."
    )
    views = sample_slices(Result(Translation(group.image.ndim), group.image, group.image), []).views
    for axes, view in zip(top.subplots(1, len(views), squeeze=False)[0], views, strict=True):
        _show(axes, view.fixed[::-1], f"{view.name} template")
    _show_worst(bottom, group)
    return figure


def draw_labels(group: Group) -> Figure:
    """The labels over the target, and the atlases that fit it least."""
    from matplotlib import colormaps

    figure, (top, bottom) = _page(
        group, 7, "Below, the atlases that fit least: the target is magenta, the atlas green."
    )
    labels, target = as_array(group.image), _shown(group.results[0].fixed)
    middle = [int(np.median(each)) if len(each) else 0 for each in np.nonzero(labels)]
    ranks = np.searchsorted(np.unique(labels), labels)
    for axis, axes in enumerate(top.subplots(1, 1 if labels.ndim == 2 else 3, squeeze=False)[0]):
        cut: Any = (*[slice(None)] * axis, middle[axis]) if labels.ndim == 3 else ()
        grey = target[cut][..., None]
        colours = np.where(labels[cut][..., None] != 0, (grey + colormaps["tab20"](ranks[cut] % 20)[..., :3]) / 2, grey)
        height, width = np.delete(group.image.grid.spacing, axis if cut else [])
        is_scan = labels.ndim == 3 and not group.image.grid.picture
        _show(axes, np.rot90(colours) if is_scan else colours, "labels", width / height if is_scan else height / width)
    _show_worst(bottom, group)
    return figure


def draw_sections(axis: int, group: Group) -> Figure:
    """Two cuts through the stack, each section's match, and the sections that fit least."""
    legend = "Below, the sections that fit least: the neighbour is magenta, the section green."
    figure, (top, bottom) = _page(group, 8, legend)
    voxels, cells = np.moveaxis(as_array(group.image), axis, 0), top.subplots(1, 3, sharey=True)
    cuts = voxels[:, voxels.shape[1] // 2], voxels[:, :, voxels.shape[2] // 2]
    for axes, cut, name in zip(cells, cuts, ("row", "column"), strict=False):
        plane = Image(cut, np.eye(3), channels=group.image.channels)
        axes.imshow(_shown(plane), "gray", aspect="auto", interpolation="nearest", vmin=0, vmax=1)
        axes.set(title=f"cut along the middle {name}", xticks=[])
    matches = [result.evidence.get("match", 0) for result in group.results]
    cells[2].barh(range(len(matches)), matches, color=[_DOUBT if each.reason else "grey" for each in group.results])
    cells[2].set_title("match with the neighbour")
    cells[0].set_ylabel("section")
    cells[0].locator_params("y", integer=True)
    _show_worst(bottom, group)
    return figure


def draw_mosaic(overview: Image, links: Sequence[tuple[int, int, bool]], group: Group) -> Figure:
    """A small copy of the mosaic, and beside it the links between its tiles, each with whether it was used."""
    from matplotlib.collections import LineCollection

    legend = "Green links were used and red ones were not. Doubtful tiles are crossed."
    height, width = (overview.grid.spacing * overview.grid.shape)[-2:]
    figure, (page,) = _page(group, 1 + np.clip(_WIDTH / 2 * height / width, 2, 9), legend, (1,))
    centres = [np.linalg.solve(each.matrix, [*each.moving.grid.centre, 1])[:-1] for each in group.results]
    shown, places, sizes = _shown(overview), overview.grid.to_indices(centres), overview.grid.spacing
    if overview.ndim == 3:
        # Along the axis in which the tiles are spread least.
        axis = int(np.ptp(places * sizes, axis=0).argmin())
        shown, places, sizes = shown.max(axis), np.delete(places, axis, 1), np.delete(sizes, axis)
    left, right = page.subplots(1, 2)
    _show(left, shown, "mosaic", sizes[0] / sizes[1])
    _show(right, shown / 2, "links", sizes[0] / sizes[1])
    colours = ["limegreen" if used else "red" for *_, used in links]
    right.add_collection(LineCollection([places[[i, j], ::-1] for i, j, _ in links], colors=colours), autolim=False)
    right.plot(
        *places[[bool(each.reason) for each in group.results], ::-1].T, "x", color="orange", scalex=False, scaley=False
    )
    return figure


def _page(group: Group, height: float, legend: str, rows: tuple[float, ...] = (2, 1)) -> tuple[Figure, Any]:
    from matplotlib.backends.backend_agg import FigureCanvasAgg
    from matplotlib.figure import Figure

    figure = Figure((_WIDTH, height), dpi=100, layout="constrained")
    FigureCanvasAgg(figure)
    heading = textwrap.shorten(f"{group.kind}: {group.reason or 'ok'}", 10 * _WIDTH, placeholder=" ...")
    figure.suptitle(heading, x=0.01, ha="left", color=_DOUBT if group.reason else "black", parse_math=False)
    figure.supxlabel(legend, x=0.01, ha="left", size=9, color="dimgrey")
    return figure, figure.subfigures(len(rows), 1, squeeze=False, height_ratios=rows)[:, 0]


def _shown(image: Image) -> np.ndarray:
    """Values from 0 to 1: in colour if the image is, and else the mean of any channels."""
    values = as_array(image).astype(np.float32)
    if image.channels:
        values = values[..., :3] if is_colour(image) and len(image.channels) > 2 else values.mean(-1)
    low, high = intensity_range(finite_sample(values), 0.005)
    return np.nan_to_num((values - low) / (high - low or 1)).clip(0, 1)


def _show(axes: Axes, values: np.ndarray, title: str, aspect: float = 1.0, colour: str = "black") -> None:
    axes.imshow(values, "gray", aspect=aspect, vmin=0, vmax=1)
    axes.set_title(textwrap.shorten(title, 60), size=9, color=colour, parse_math=False)
    axes.set_axis_off()


def _show_worst(figure: Any, group: Group) -> None:
    def fit(index: int) -> tuple[bool, float]:
        result = group.results[index]
        evidence = result.evidence
        return result.status == "ok", evidence.get("match", -evidence.get("mismatch", -evidence.get("correlation", 0)))

    worst = sorted(set(range(len(group.results))) - set(group.failed), key=fit)[:_SHOWN]
    for axes, index in zip(figure.subplots(1, len(worst), squeeze=False)[0], worst, strict=True):
        result = group.results[index]
        view = sample_slices(result, []).views[0]
        colours = np.nan_to_num(np.stack([view.fixed, view.after, view.fixed], -1))[::-1]
        _show(axes, colours, group.names[index][-24:], colour=_DOUBT if result.reason else "black")
