"""The figures for checking a registration by eye."""

from __future__ import annotations

import textwrap
from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from torchmi.results.history import LevelRecord
from torchmi.results.report.data import ReportData, View

# Inches. Axes are placed by hand, because matplotlib's layout engines would double the drawing time.
_CELL, _HEADING, _DPI = 3.1, 0.8, 100
_SMOOTHINGS = 10
_PICTURE_MARGINS = (0.05, 0.05, 0.05, 0.25)
_PLOT_MARGINS = (0.7, 0.55, 0.15, 0.25)
_LABEL_STYLE: dict[str, Any] = {
    "color": "white",
    "size": 9,
    "ha": "center",
    "va": "center",
    "bbox": {"color": "black", "pad": 0.5},
}
_LEGEND = "Fixed is magenta and moving is green. Yellow lines are edges of the moving image, over the fixed one."
_VOTES_LEGEND = "Blue dots are blocks that agree with the pose. Red crosses do not, and point to where they match best."
_DEFORMATION_LEGEND = (
    "Grids and volumes leave out the linear part. Blue: smaller in the moving image; red: larger; black: folded."
)
_GRID_LINES = 28
# The volume ratio at the ends of the colour scale.
_FULL_COLOUR = 4


def blank_report(planes: int, deformable: bool = False) -> Figure:
    """The axes of a report: three pictures for each plane, or five for a deformation, then three plots."""
    flat, stages = planes == 1, 5 if deformable else 3
    legend = f"{_LEGEND}\n{_DEFORMATION_LEGEND if deformable else _VOTES_LEGEND}"
    figure = _page(*((2 + deformable, 3) if flat else (stages, 4)), legend)
    for plane, stage in np.ndindex(planes, stages):
        row, column = (2 * (stage // 3), stage % 3) if flat else (stage, plane)
        _cell(figure, row, column, _PICTURE_MARGINS).set_axis_off()
    for index, names in enumerate([("fixed", "moving"), ("fixed", "moving"), ("evaluation", "loss")]):
        _name(_cell(figure, *((1, index) if flat else (index, 3)), _PLOT_MARGINS), *names)
    return figure


def draw_report(data: ReportData, blank: Figure | None = None) -> Figure:
    """Overlays in each plane before and after, the joint histograms, and the criterion at each level."""
    figure = blank or blank_report(*data.layout)
    error_bar = "" if data.uncertainty is None else f", uncertainty {data.uncertainty:.2g} {data.unit}"
    _head(figure, data.kind, data.doubt, error_bar)
    cells = iter(figure.axes)
    for view in data.views:
        _show(next(cells), _overlay(view.fixed, view.before), view, "before")
        _show(next(cells), _overlay(view.fixed, view.after), view, "after")
        _show(axes := next(cells), _edges(view.fixed, view.after), view, "edges after")
        if view.votes is not None and view.moved is None:
            _show_votes(axes, view, view.votes)
        if view.moved is not None and view.volumes is not None:
            _show_grid(next(cells), view, view.moved)
            _show_volumes(next(cells), view, view.volumes)
    for counts, stage in zip(data.histograms, ("before", "after"), strict=True):
        axes = next(cells)
        # Coloured first, because matplotlib resamples bytes several times faster than numbers.
        colours = colormaps["magma"](np.log1p(counts) / np.log1p(max(counts.max(), 1)), bytes=True)
        axes.imshow(colours, origin="lower", extent=data.limits, aspect="auto", interpolation="nearest")
        _title(axes, f"joint histogram {stage}" + ("" if counts.any() else ": no overlap"))
    _plot_convergence(next(cells), data.history, data.unit)
    return figure


def draw_motion(
    kind: str, doubt: str | None, motion: np.ndarray, displacement: np.ndarray, doubtful: list[bool], unit: str
) -> Figure:
    """Translations, rotations and framewise displacement against the volume's index, with doubtful volumes marked."""
    figure = _page(3, 3, "Motion of the fixed image's centre. Red bands mark doubtful volumes.")
    _head(figure, kind, doubt)
    ndim = 2 if motion.shape[1] == 3 else 3
    groups = {f"translation ({unit})": motion[:, :ndim], "rotation (degrees)": motion[:, ndim:]}
    groups[f"framewise displacement ({unit})"] = displacement[:, None]
    for row, (title, values) in enumerate(groups.items()):
        axes = _cell(figure, row, 0, _PLOT_MARGINS, span=3)
        for curve, axis in zip(values.T, "z" if values.shape[1] == 1 else "xyz", strict=False):
            axes.plot(curve, marker=".", label=axis)
        for index in np.flatnonzero(doubtful):
            axes.axvspan(index - 0.5, index + 0.5, color="red", alpha=0.15, linewidth=0)
        if row < 2:
            axes.legend(fontsize=8, loc="lower right", bbox_to_anchor=(1, 0.97), ncols=3, frameon=False)
        _title(axes, title)
        _name(axes, "volume", "")
        axes.xaxis.set_major_locator(MaxNLocator(integer=True))
    return figure


def _page(rows: int, columns: int, legend: str) -> Figure:
    width, height = columns * _CELL, rows * _CELL + _HEADING
    figure = Figure((width, height), dpi=_DPI)
    FigureCanvasAgg(figure)
    figure.text(0.1 / width, 1 - 0.45 / height, legend, size=9, va="top", color="dimgrey")
    return figure


def _head(figure: Figure, kind: str, doubt: str | None, error_bar: str = "") -> None:
    width, height = figure.get_size_inches()
    status = f"{kind}: doubtful ({doubt})" if doubt else f"{kind}: ok{error_bar}"
    heading = textwrap.shorten(status, int(width * 11), placeholder=" ...")
    colour = "firebrick" if doubt else "black"
    figure.text(0.1 / width, 1 - 0.3 / height, heading, size=12, color=colour, parse_math=False)


def _cell(figure: Figure, row: int, column: int, margins: tuple[float, ...], span: int = 1) -> Axes:
    width, height = figure.get_size_inches()
    left, bottom, right, top = margins
    x, y = column * _CELL + left, height - _HEADING - (row + 1) * _CELL + bottom
    size = (span * _CELL - left - right) / width, (_CELL - bottom - top) / height
    return figure.add_axes((x / width, y / height, *size))


def _overlay(fixed: np.ndarray, moving: np.ndarray) -> np.ndarray:
    return np.nan_to_num(np.stack([fixed, moving, fixed], -1))


def _edges(fixed: np.ndarray, moving: np.ndarray) -> np.ndarray:
    """The fixed slice in grey, under the ridges of the moving slice's gradient."""
    colours = np.nan_to_num(np.stack([fixed] * 3, -1))
    smooth = np.pad(moving, _SMOOTHINGS + 1, "edge")
    for _ in range(_SMOOTHINGS):
        smooth = (smooth[:-2] + 2 * smooth[1:-1] + smooth[2:]) / 4
        smooth = (smooth[:, :-2] + 2 * smooth[:, 1:-1] + smooth[:, 2:]) / 4
    up, across = np.nan_to_num(np.gradient(smooth))
    strength = np.hypot(up, across)
    own = strength[1:-1, 1:-1]
    ridge = np.where(
        np.abs(up[1:-1, 1:-1]) > np.abs(across[1:-1, 1:-1]),
        (own > strength[:-2, 1:-1]) & (own >= strength[2:, 1:-1]),
        (own > strength[1:-1, :-2]) & (own >= strength[1:-1, 2:]),
    )
    colours[ridge & (own > 0.4 * np.percentile(own, 99))] = (1.0, 0.8, 0.0)
    return colours


def _show(axes: Axes, colours: np.ndarray, view: View, stage: str) -> None:
    rows, columns = view.fixed.shape
    side = max(rows, columns)
    square = np.zeros((side, side, 3), np.uint8)
    bottom, left = (side - rows) // 2, (side - columns) // 2
    square[bottom : bottom + rows, left : left + columns] = colours * 255
    axes.imshow(square, origin="lower", interpolation="nearest")
    _title(axes, f"{view.name} {stage}".strip())
    places = ((0.03, 0.5), (0.97, 0.5), (0.5, 0.03), (0.5, 0.97))
    for label, (x, y) in zip(view.labels, places, strict=False):
        axes.text(x, y, label, transform=axes.transAxes, **_LABEL_STYLE)


def _show_votes(axes: Axes, view: View, votes: np.ndarray) -> None:
    shape, agreeing = np.array(view.fixed.shape), votes[:, 4] > 0
    places = votes[:, :2] + (shape.max() - shape[::-1]) // 2
    axes.autoscale(False)
    axes.plot(*places[agreeing].T, "o", color="deepskyblue", markersize=4, markeredgecolor="black", markeredgewidth=0.5)
    axes.plot(*places[~agreeing].T, "x", color="red", markersize=4)
    lines = list(np.stack([places, places + votes[:, 2:4]], 1)[~agreeing])
    axes.add_collection(LineCollection(lines, colors="red", linewidths=1), autolim=False)


def _show_grid(axes: Axes, view: View, moved: np.ndarray) -> None:
    """A regular grid of the fixed image, where the deformation sends it."""
    _show(axes, 0.6 * np.nan_to_num(np.stack([view.fixed] * 3, -1)), view, "deformed grid")
    shape = np.array(view.fixed.shape)
    points = np.moveaxis(np.indices(view.fixed.shape)[::-1] + moved, 0, -1) + (shape.max() - shape[::-1]) // 2
    gap = max(shape.max() // _GRID_LINES, 1)
    lines = [*points[gap // 2 :: gap], *points.swapaxes(0, 1)[gap // 2 :: gap]]
    axes.add_collection(LineCollection(lines, colors="cyan", linewidths=0.5), autolim=False)


def _show_volumes(axes: Axes, view: View, volumes: np.ndarray) -> None:
    shades = 0.5 + np.log(volumes.clip(1e-6)) / np.log(_FULL_COLOUR**2)
    colours = np.where(volumes[..., None] > 0, colormaps["RdBu_r"](shades)[..., :3], 0)
    _show(axes, colours, view, f"Jacobian, {volumes.min():.2f} to {volumes.max():.2f}")


def _plot_convergence(axes: Axes, history: list[LevelRecord], unit: str) -> None:
    start = 0
    for level in history:
        steps = range(start, start + len(level.losses))
        axes.plot(steps, level.losses, marker=".", markersize=3, label=f"{level.spacing:.3g} {unit}")
        start += len(level.losses)
    if history:
        axes.legend(fontsize=7, frameon=False)
    _title(axes, "convergence by level")
    axes.xaxis.set_major_locator(MaxNLocator(4, integer=True))


def _title(axes: Axes, title: str) -> None:
    # A stated height spares matplotlib from measuring the axes to place the title.
    axes.set_title(title, size=10, y=1.0, pad=4)


def _name(axes: Axes, across: str, up: str) -> None:
    axes.set_xlabel(across, size=9)
    axes.set_ylabel(up, size=9)
    axes.tick_params(labelsize=8)
    axes.locator_params(nbins=4)
