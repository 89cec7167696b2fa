"""The opening of the page: each suite's most accurate peer in one table, and every peer in one plot."""

from collections.abc import Iterator
from pathlib import Path

from benchmarks.record import OURS
from benchmarks.tables import Suite, Summary, comparisons, duration, markdown, number


def _meetings(suites: list[Suite]) -> Iterator[tuple[Suite, list[tuple[Summary, Summary]]]]:
    """For each suite, torchmi and each peer that has a score and a time on the same cases."""
    for suite in suites:
        pairs = [
            (ours, peer)
            for ours, others in comparisons(suite)
            for peer in others
            if ours and ours.seconds and peer.seconds and _miss(ours) and _miss(peer) and not peer.tool.startswith(OURS)
        ]
        if pairs:
            yield suite, pairs


def _miss(summary: Summary) -> float | None:
    return summary.error if summary.dice is None else 1 - summary.dice


def _score(summary: Summary, unit: str) -> str:
    score = f"{number(summary.error)} {unit}" if summary.dice is None else f"Dice {summary.dice:.3f}"
    return f"{score} in {duration(summary.seconds)}"


def overview_table(suites: list[Suite]) -> str:
    lines = []
    for suite, pairs in _meetings(suites):
        ours, peer = min(pairs, key=lambda pair: _miss(pair[1]) / _miss(pair[0]))
        scores = _score(ours, suite["unit"]), f"{peer.tool}: {_score(peer, suite['unit'])}"
        lines.append([suite["suite"], len(ours.rows), *scores])
    return markdown(["suite", "cases", "torchmi", "the most accurate peer"], lines)


def draw_overview(suites: list[Suite], path: Path) -> None:
    from matplotlib.figure import Figure

    points: dict[str, list[tuple[float, float]]] = {}
    for _, pairs in _meetings(suites):
        for ours, peer in pairs:
            points.setdefault(peer.tool, []).append((peer.seconds / ours.seconds, _miss(peer) / _miss(ours)))
    figure = Figure((6.4, 4), layout="constrained")
    axes = figure.subplots()
    for (tool, found), marker in zip(points.items(), "osD^vP*X<>", strict=False):
        axes.loglog(*zip(*found, strict=True), marker, label=tool, alpha=0.7)
    axes.axhline(1, color="grey", linewidth=0.8)
    axes.axvline(1, color="grey", linewidth=0.8)
    axes.set(xlabel="the peer's time over torchmi's", ylabel="its error, or 1 - Dice, over torchmi's")
    axes.legend(fontsize=8)
    figure.savefig(path, dpi=100)
