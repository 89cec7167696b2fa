"""What was decided for a registration, as plain data. `decide` makes it, and every model follows it."""

from dataclasses import asdict, dataclass
from enum import StrEnum
from typing import Any

from torchmi.registration.prepare.pyramid import Cleaning
from torchmi.registration.prepare.views import AS_THEY_ARE, Views

# In voxels of the level.
_LONGEST_STEP = 2.0
COARSE_TOLERANCE = 0.04


class Region(StrEnum):
    """Where the samples lie."""

    EVERYWHERE = "everywhere"
    FOREGROUND = "foreground"
    INTERIOR = "interior"


@dataclass(frozen=True)
class LevelPlan:
    """One level of a schedule.

    Args:
        spacing: of its voxels, in the fixed image's world.
        samples, bins: of each histogram.
        views: the forms in which the images are compared.
        region: where the samples lie. The interior leaves out most of a foreground's outline.
        sides: the images that hold samples; 0 is the fixed one.
        octave: the moving image shows everything 2^octave times larger.
        optimizer: its name.
        tolerance: in voxels; a shorter step is the last.
        evaluations: the most; by default, as many as the optimizer needs.
        least_information: in nats. Images that share less here share nothing finer, and the schedule ends.
    """

    spacing: float
    samples: int
    bins: int
    views: Views = AS_THEY_ARE
    region: Region = Region.FOREGROUND
    sides: tuple[int, ...] = (0, 1)
    octave: int = 0
    optimizer: str = "lm"
    tolerance: float = COARSE_TOLERANCE
    evaluations: int | None = None
    least_information: float | None = None

    @property
    def limits(self) -> dict[str, float]:
        """The shortest and the longest step, in world units, as the optimizers take them."""
        return {"tolerance": self.tolerance * self.spacing, "longest": _LONGEST_STEP * self.spacing}

    def as_record(self) -> dict[str, Any]:
        """The level in JSON's types."""
        views = {str(view): weight for view, weight in self.views}
        fields = {name: getattr(self, name) for name in LevelPlan.__annotations__}
        return fields | {"views": views, "region": str(self.region), "sides": list(self.sides)}


def plan_record(cleaning: Cleaning, shares: list[float], levels: list[LevelPlan]) -> dict[str, Any]:
    """`Result.plan`: how the images were cleaned, the share of each that its masks leave, and the levels."""
    return asdict(cleaning) | {"unmasked": shares, "levels": [level.as_record() for level in levels]}
