"""Figures of a result's evidence that describe the match, and leave the status to the vote."""

import numpy as np

from torchmi.registration import decide
from torchmi.registration.engine.factory import Terms
from torchmi.registration.engine.increments import Freedom
from torchmi.registration.engine.poses import increments_of
from torchmi.registration.plan import LevelPlan, Region
from torchmi.registration.prepare.correlator import agreement
from torchmi.registration.prepare.views import AS_THEY_ARE, Views
from torchmi.similarity.measures import entropy_correlation, mutual_information


def descriptive_figures(terms: Terms, views: Views, pose: np.ndarray, freedom: Freedom) -> dict[str, float]:
    """How much the images share at a pose, and how much of it is lost a few voxels away."""
    octave = terms.pair.octave_of(pose)
    pair = terms.pair.zoomed(octave)
    radius = min(each.radius / pyramid.zoom for each, pyramid in zip(pair.foregrounds, pair.pyramids, strict=True))
    shift = max(6 * pair.spacings[0], radius / 15)
    spacing = min(pair.spacings, key=lambda size: abs(np.log(3 * size / shift)))
    increments = increments_of(pair, min(freedom, Freedom.ROTATION))
    steps = shift * np.concatenate([np.zeros((1, len(increments))), np.eye(len(increments)), -np.eye(len(increments))])
    level = LevelPlan(spacing, 4000, 24, views, Region.INTERIOR, octave=octave)
    histograms = terms.information(level, pose).counts(pose @ increments.matrices(steps))
    information = mutual_information(histograms).mean(0).numpy()
    drops = information[0] - information[1:].reshape(2, -1).mean(0)
    has_edges = pair.is_planar and decide.detail_views(terms) != AS_THEY_ARE
    return decide.shared(terms, pose) | {
        "correlation": float(entropy_correlation(histograms[:, 0]).mean()),
        "peak": float(drops.mean()),
        "sharpness": float(drops.min() / information[0]) if information[0] > 0 else 0.0,
        **({"agreement": agreement(terms.pair, pose)[0]} if has_edges else {}),
    }
