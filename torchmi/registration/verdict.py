"""Whether a result can be trusted."""

from typing import NamedTuple

from torchmi.registration.pair import Pair
from torchmi.registration.refine import Refined


class Verdict(NamedTuple):
    """The figures that were looked at, and the reason for doubt if there is one."""

    evidence: dict[str, float]
    reason: str | None


def judge(pair: Pair, refined: Refined, kind: str, rival: float) -> Verdict:
    """Weigh the evidence for a pose."""
    survey = pair.survey(pair.spacings[-1], 4000, 16, kind, refined.pose[None])
    overlap = float(survey.histograms(survey.starts).sum()) / max(len(survey.estimator), 1)
    reason = f"only {overlap:.0%} of the smaller subject lies in the other image" if overlap < 0.25 else None
    return Verdict({"overlap": overlap, "rival": rival}, reason)
