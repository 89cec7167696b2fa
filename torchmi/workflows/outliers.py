"""Which pairs of a cohort are unlike the rest, by the figures in their results. Free of torch."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

# Whether a figure is bad when it is low (-1), high (1), or either (0).
FIGURES = {
    **dict.fromkeys(("significance", "overlap", "information", "correlation", "peak", "sharpness", "agreement"), -1),
    **dict.fromkeys(("uncertainty", "mismatch"), 1),
    **dict.fromkeys(("scale", "stretch"), 0),
}
STANDS_OUT = 5.0

_FEWEST = 5
# Figures are compared as ratios. However alike a cohort is, sampling alone moves them by about this much.
# The overlap is a count of samples, and steadier. A peak is the difference of two estimates, and less steady.
_LEAST_SPREAD = dict.fromkeys(FIGURES, 0.05) | {"overlap": 0.02, "peak": 0.1, "sharpness": 0.1}
# As a share of the usual figure; anything less, zero too, is as bad.
_LEAST_RATIO = 1e-3
_DEVIATIONS_PER_MAD = 1.4826


class Outlier(NamedTuple):
    """How many robust standard deviations a pair's most unusual figure lies on the bad side, and its name."""

    score: float
    figure: str


def figures_of(record: dict[str, Any]) -> dict[str, float]:
    """The `FIGURES` that a result.json has. A series has the medians of its volumes'."""
    matrices, found = np.array(record["matrix"], float, ndmin=3), {}
    if matrices.size:
        lengths = np.linalg.svd(matrices[:, :-1, :-1], compute_uv=False)
        found = {"scale": list(np.exp(np.log(lengths).mean(1))), "stretch": list(lengths[:, 0] / lengths[:, -1])}
    for each in record.get("volumes") or [record]:
        for name, value in (each.get("evidence", {}) | {"uncertainty": each.get("uncertainty")}).items():
            if name in FIGURES and isinstance(value, int | float):
                found.setdefault(name, []).append(value)
    return {name: float(np.median(found[name])) for name in FIGURES if name in found}


def outliers(cohort: Sequence[dict[str, float]]) -> list[Outlier | None]:
    """For each pair's figures; None for a pair without any, and for all of a cohort that is too small."""
    found: list[Outlier | None] = [None] * len(cohort)
    for name, bad_side in FIGURES.items():
        indices = [index for index, figures in enumerate(cohort) if math.isfinite(figures.get(name, math.nan))]
        values = np.array([cohort[index][name] for index in indices])
        if len(values) < _FEWEST or not (usual := np.median(values)) > 0:
            continue
        ratios = np.log(np.maximum(values / usual, _LEAST_RATIO))
        deviations = ratios / max(_DEVIATIONS_PER_MAD * np.median(np.abs(ratios)), _LEAST_SPREAD[name])
        scores = np.maximum(bad_side * deviations, 0) if bad_side else np.abs(deviations)
        for index, score in zip(indices, scores.tolist(), strict=True):
            if (worst := found[index]) is None or score > worst.score:
                found[index] = Outlier(score, name)
    return found
