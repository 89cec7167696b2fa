"""What the reproductions share: data, poses, tables and plots."""

from collections.abc import Iterable, Sequence
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure


def planar_pose(degrees: float, shift: Sequence[float], centre: Sequence[float]) -> np.ndarray:
    """The 3x3 matrix of a rotation about a centre and then a shift."""
    cos, sin = np.cos(np.radians(degrees)), np.sin(np.radians(degrees))
    pose = np.array([[cos, -sin, 0], [sin, cos, 0], [0, 0, 1]])
    pose[:2, 2] = np.add(centre, shift) - pose[:2, :2] @ centre
    return pose


def mean_distance(first: np.ndarray, second: np.ndarray, points: np.ndarray) -> float:
    """The mean distance between where two matrices send (N, D) points."""
    difference = (np.asarray(first) - second)[:-1]
    return float(np.linalg.norm(points @ difference[:, :-1].T + difference[:, -1], axis=1).mean())


def local_maxima(trace: Sequence[float]) -> int:
    """The number of times that a trace turns from rising to falling."""
    signs = np.sign(np.diff(trace))
    return int((np.diff(signs[signs != 0]) < 0).sum())


def table(header: Sequence[str], rows: Iterable[Sequence[object]]) -> str:
    """A Markdown table."""
    lines = [header, ["---"] * len(header), *rows]
    return "\n".join("| " + " | ".join(map(str, line)) + " |" for line in lines)


def spread(values: Sequence[float]) -> str:
    """Mean and standard deviation, to two digits."""
    return f"{digits(np.mean(values))} ± {digits(np.std(values))}" if len(values) else "none"


def digits(value: float) -> str:
    """Two significant digits, without an exponent."""
    return np.format_float_positional(value, 2, unique=False, fractional=False, trim="-")


def verdict(holds: bool) -> str:
    """The pages take their judgements from the numbers, so that a rerun cannot leave a stale one."""
    return "**holds**" if holds else "**does not hold**"


def panels(count: int) -> tuple[Figure, list]:
    """A figure of one row of small plots."""
    figure = Figure(figsize=(max(3.1 * count, 5), 3), dpi=90, layout="constrained")
    axes = list(figure.subplots(1, count, squeeze=False)[0])
    for axis in axes:
        axis.grid(alpha=0.3)
        axis.tick_params(labelsize=8)
    return figure, axes


def shown(figure: Figure, docs: Path, name: str, caption: str) -> str:
    """Save a figure beside the page, and return the Markdown that shows it."""
    (docs / "figures").mkdir(parents=True, exist_ok=True)
    figure.savefig(docs / "figures" / f"{name}.png")
    return f"![{caption}](figures/{name}.png)"
