"""Whether a result can be trusted.

A wrong pose is usually an optimum too, but one that rests on the outlines. Only the right one also matches the
detail inside, so its peak is high and narrow in every direction, and the edges of both images run the same way.
"""

from typing import NamedTuple

import numpy as np

from torchmi.registration import decide
from torchmi.registration.engine.factory import Terms
from torchmi.registration.engine.increments import Freedom
from torchmi.registration.engine.poses import increments_of
from torchmi.registration.plan import LevelPlan, Region
from torchmi.registration.prepare.correlator import NOISE, agreement
from torchmi.registration.prepare.views import AS_THEY_ARE, Views, goes_by_edges
from torchmi.similarity.measures import entropy_correlation, mutual_information

RUNNERS_UP = "rival", "half_rotation", "mirror"
_LEAST_OVERLAP = 0.1
_LEAST_CORRELATION = 0.04
_LEAST_SHARPNESS = 0.08
_LEAST_PEAK = 0.03
# Unrelated pictures reach an agreement of 8 to 13 somewhere, but then in several places alike.
_LEAST_AGREEMENT = 8.5
_CHANCE_AGREEMENT = 16
_LONELY = 0.5
_CLOSEST_RUNNER_UP = 0.95
_MIRROR_LEAD = 0.06
_CONVINCING_PEAK = 0.15
_CONVINCING_SHARPNESS = 0.2
_CONVINCING_AGREEMENT = 21
_LENIENCE = 0.4
_NEEDLE = 0.6
_CLEAR = {"information": 0.35, "peak": 0.045, "sharpness": 0.12}
_GIVE_A_START = 'give landmarks or an initial pose, with search="none"'


class Quality(NamedTuple):
    """The figures that were looked at, and the reason for doubt if there is one."""

    evidence: dict[str, float]
    reason: str | None

    @property
    def has_no_common_edges(self) -> bool:
        """Whether these are pictures whose edges agree no better than chance has them agree somewhere."""
        return "agreement" in self.evidence and _agrees_by_chance(self.evidence)

    @property
    def has_faint_edges(self) -> bool:
        """Whether the edges agree well enough to place pictures whose intensities confirm the pose."""
        return self.evidence.get("agreement", 0) > _LEAST_AGREEMENT

    @property
    def is_convincing(self) -> bool:
        """Whether the pose passed on evidence that a wrong one does not have."""
        if self.reason is not None:
            return False
        if "agreement" in self.evidence:
            return self.evidence["agreement"] > _CONVINCING_AGREEMENT
        return self.evidence["peak"] > _CONVINCING_PEAK and self.evidence["sharpness"] > _CONVINCING_SHARPNESS


def check_quality(
    terms: Terms,
    views: Views,
    pose: np.ndarray,
    freedom: Freedom,
    runners_up: dict[str, float] | None = None,
    lenient: bool = False,
) -> Quality:
    """Weigh the evidence for a (D+1, D+1) pose. `runners_up` are those of the search's `Start`.

    A pose that a deformation will follow is checked `lenient`ly: even the right one leaves most detail unmatched.
    """
    views = decide.detail_views(terms) if terms.pair.is_planar else views
    evidence = _probe(terms, views, pose, freedom)
    if goes_by_edges(terms.pair.is_planar, views):
        evidence["agreement"] = agreement(terms.pair, pose)[0]
    return weigh(evidence | {"rival": 0.0} | (runners_up or {}), lenient)


def check_spots(terms: Terms, pose: np.ndarray, freedom: Freedom, correlation: float) -> Quality | None:
    """The quality of a pose that pairs most spots, if all that the images share is lost a few voxels away."""
    evidence = _probe(terms, AS_THEY_ARE, pose, freedom, 60_000) | {"rival": 0.0, "spots": correlation}
    is_sound = evidence["sharpness"] > _NEEDLE and evidence["overlap"] > _LEAST_OVERLAP
    return Quality(evidence, None) if is_sound else None


def is_convincing(terms: Terms, views: Views, pose: np.ndarray, freedom: Freedom, runners_up: dict[str, float]) -> bool:
    """Whether a wider search could add nothing."""
    if goes_by_edges(terms.pair.is_planar, views):
        is_ahead = runners_up.get("rival", 0) < _CLOSEST_RUNNER_UP
        return is_ahead and agreement(terms.pair, pose)[0] > _CONVINCING_AGREEMENT
    quality = weigh(_probe(terms, views, pose, freedom, 4000) | {"rival": 0.0} | runners_up)
    is_clear = all(quality.evidence[name] > least for name, least in _CLEAR.items())
    return quality.is_convincing or (is_clear and quality.reason is None)


def has_peak(
    terms: Terms, views: Views, pose: np.ndarray, freedom: Freedom, runners_up: dict[str, float], lenient: bool
) -> bool:
    """Whether the probe finds enough of a peak to spare a volume the widest search."""
    evidence = check_quality(terms, views, pose, freedom, runners_up).evidence
    return _doubt(evidence, _LENIENCE if lenient else 1.0) is None


def weigh(evidence: dict[str, float], lenient: bool = False) -> Quality:
    """The quality that figures already measured lead to."""
    # Different bodies share their outlines and large organs, and nothing that a probe of a few voxels could lose.
    shares_outlines = (
        lenient and "agreement" not in evidence and evidence.get("information", 0) > decide.SHARED_OUTLINES
    )
    return Quality(evidence, _doubt(evidence, _LENIENCE if lenient else 1.0, trust_probe=not shares_outlines))


def _probe(terms: Terms, views: Views, pose: np.ndarray, freedom: Freedom, samples: int = 8000) -> dict[str, float]:
    """How much the images share at a pose, and how much of it is lost a few voxels away."""
    octave = terms.pair.octave_of(pose)
    pair = terms.pair.zoomed(octave)
    radius = min(each.radius / pyramid.zoom for each, pyramid in zip(pair.foregrounds, pair.pyramids, strict=True))
    shift = max(6 * pair.spacings[0], radius / 15)
    spacing = min(pair.spacings, key=lambda size: abs(np.log(3 * size / shift)))
    increments = increments_of(pair, min(freedom, Freedom.ROTATION))
    steps = shift * np.concatenate([np.zeros((1, len(increments))), np.eye(len(increments)), -np.eye(len(increments))])
    level = LevelPlan(spacing, samples, 24, views, Region.INTERIOR, octave=octave)
    histograms = terms.information(level, pose).counts(pose @ increments.matrices(steps))
    information = mutual_information(histograms).mean(0).numpy()
    drops = information[0] - information[1:].reshape(2, -1).mean(0)
    return decide.shared(terms, pose) | {
        "correlation": float(entropy_correlation(histograms[:, 0]).mean()),
        "peak": float(drops.mean()),
        "sharpness": float(drops.min() / information[0]) if information[0] > 0 else 0.0,
    }


def _agrees_by_chance(evidence: dict[str, float]) -> bool:
    is_lonely = max(evidence["rival"], evidence.get("mirror", 0.0)) < _LONELY
    return evidence["agreement"] < (_LEAST_AGREEMENT if is_lonely else _CHANCE_AGREEMENT)


def _doubt(evidence: dict[str, float], strictness: float, trust_probe: bool = True) -> str | None:
    if evidence["overlap"] < _LEAST_OVERLAP:
        return f"only {evidence['overlap']:.0%} of the foreground is in view in both images: {_GIVE_A_START}"
    mirror = evidence.get("mirror", 0.0)
    if "agreement" in evidence:
        is_chance = _agrees_by_chance(evidence)
        # A score is the square of an agreement.
        mirror_counts = max(evidence["agreement"], NOISE) ** 2 * mirror > _CONVINCING_AGREEMENT**2
    else:
        is_chance = trust_probe and evidence["correlation"] < _LEAST_CORRELATION * strictness
        mirror_counts = not is_chance or mirror > 1.5
    if mirror_counts and mirror > 1 + _MIRROR_LEAD / strictness:
        return (
            "a mirror image fits better: check whether one image or its header is flipped, and if so "
            "flip it back or give a reflection as initial"
        )
    if is_chance:
        return (
            "the images agree little better than chance: check that they show the same thing and that their "
            f"voxel sizes are right, then {_GIVE_A_START}"
        )
    least_peak = 0 if "agreement" in evidence else _LEAST_PEAK
    is_flat = evidence["sharpness"] < _LEAST_SHARPNESS * strictness or evidence["peak"] < least_peak * strictness
    if trust_probe and is_flat:
        return (
            "the optimum is not sharp, and poses several voxels away fit almost as well: mask what differs between "
            "the images, or try a transform with more freedom"
        )
    if evidence["rival"] > 1 / _CLOSEST_RUNNER_UP:
        return 'a pose elsewhere fits better: search="global" looks for it'
    if evidence.get("half_rotation", 0) > _CLOSEST_RUNNER_UP:
        return f"a half rotation of this symmetric image fits {evidence['half_rotation']:.0%} as well: {_GIVE_A_START}"
    if evidence["rival"] > _CLOSEST_RUNNER_UP:
        return f"a pose elsewhere fits {evidence['rival']:.0%} as well: {_GIVE_A_START}"
    return None
