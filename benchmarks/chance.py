"""How significant a pose the search finds between unrelated pictures, which sets the limit of `result.status`.

The suites of [real pairs](#field) fall into two halves. In each, a picture of one suite is registered to a picture of
another. The limit has to be a hundred times less likely than the best pose of the first half, that is, 2 higher. The
second half then shows how it holds. Its real pairs were in view when the test itself was designed.

    python -m benchmarks.chance [PAIRS]
"""

import sys

import numpy as np

import torchmi
from benchmarks import field
from benchmarks.record import OURS, RESULTS, Row, read, save
from torchmi.registration.confidence.votes import SIGNIFICANT

HALVES = {
    "limit set": ("retina", "infrared", "collagen", "photos", "drone", "tiles-phase", "tiles-dendrite"),
    "held out": ("remote", "histology", "turned", "road", "tiles-brain", "tiles-zircon"),
}
_KINDS = "translation", "rigid", "similarity", "affine"


def _unrelated(names: tuple[str, ...], count: int) -> np.ndarray:
    rng, suites, found = np.random.default_rng(0), [field.SUITES[name].cases(0, None) for name in names], []
    for index in range(count):
        first, second = (rng.choice(suites[at]) for at in rng.choice(len(suites), 2, replace=False))
        found.append(torchmi.register(first.fixed, second.moving, _KINDS[index % 4]).evidence["significance"])
    return np.array(found)


def _real(names: tuple[str, ...]) -> dict[str, float]:
    """What the limit does to the stored rows of these suites."""
    rows = [row for name in names for row in read(RESULTS / "field" / f"{name}.json")["rows"] if row.tool == OURS]
    right = [row for row in rows if row.solved]
    return {
        "right real pairs": len(right),
        "of those, doubted": sum(row.status != "ok" for row in right),
        'three times off, yet "ok"': sum(row.status == "ok" and row.error > 3 * row.limit for row in rows),
    }


def main(count: int = 24) -> None:
    for half, names in HALVES.items():
        found = _unrelated(names, count)
        figures = {"highest significance": found.max(), f"over the limit of {SIGNIFICANT:g}": sum(found >= SIGNIFICANT)}
        method = f"{count} unrelated pairs from {', '.join(names)}, with four kinds of transform in turn."
        save("chance", half, [Row(OURS, figures=figures | _real(names))], method)
        if half == "limit set" and found.max() + 2 > SIGNIFICANT:
            sys.exit(f"the limit has to be at least {found.max() + 2:.1f}")


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
