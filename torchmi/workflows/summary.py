"""A batch's table, and its page with the worst pairs first. Free of torch."""

from __future__ import annotations

import base64
import codecs
import os
from collections import Counter
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from html import escape
from pathlib import Path
from typing import Any
from urllib.parse import quote

from torchmi.errors import InputError
from torchmi.io import layout
from torchmi.io.files import reading, writing
from torchmi.io.pairs import PAGE, SUMMARY, Pair
from torchmi.io.tables import write_table
from torchmi.workflows.outliers import FIGURES, STANDS_OUT, Outlier, figures_of, outliers

# Every release's summary begins with these.
_COLUMNS = ("name", "status", "reason", "folder", "fixed", "moving", "warnings")
_LATER_COLUMNS = ("outlier", "outlier_by", *FIGURES)
_PAGE_START = '<!DOCTYPE html><meta name="generator" content="torchmi">'
_HEAD = """
<meta charset="utf-8">
<meta http-equiv="Content-Security-Policy" content="default-src 'none'; img-src data:; style-src 'unsafe-inline'">
<title>Registered pairs, worst first</title>
<style>
body { font: 14px sans-serif; margin: 1.5em }
main { display: flex; flex-wrap: wrap; gap: 1em }
figure { margin: 0; width: 480px; border-top: 4px solid lightgrey; overflow-wrap: anywhere }
figure.failed, figure.doubtful { border-color: firebrick }
figure.unusual { border-color: orange }
img, small { display: block }
small { color: dimgrey }
</style>
<h1>Registered pairs, worst first</h1>
"""
_LEGEND = (
    "Fixed is magenta and moving is green. The outlier score counts the robust standard deviations by which a pair's "
    "most unusual figure is worse than the cohort's."
)


@dataclass(frozen=True)
class Outcome:
    """How one pair ended: "ok", "doubtful" or "failed". `resumed` says that an earlier run had done it."""

    status: str
    reason: str | None = None
    warnings: tuple[str, ...] = ()
    resumed: bool = False
    figures: dict[str, float] = field(default_factory=dict, compare=False)

    @classmethod
    def of(cls, record: dict[str, Any], resumed: bool = False) -> Outcome:
        """From a result.json."""
        warnings = tuple(record.get("notes", {}).get("warnings", ()))
        return cls(record["status"], record["reason"], warnings, resumed, figures_of(record))


def overlay_file(folder: Path) -> Path:
    """Where the page's picture of a pair's folder is kept."""
    return folder.parent / ".torchmi-overlays" / f"{folder.name}.jpg"


def check_summary(output: Path) -> None:
    """Refuse a folder whose table or page is someone else's."""
    for name, start in ((SUMMARY, ",".join(_COLUMNS)), (PAGE, _PAGE_START)):
        if (path := output / name).exists():
            with reading(path), path.open("rb") as stream:
                line = stream.readline().removeprefix(codecs.BOM_UTF8).strip().decode(errors="replace")
                if not line.startswith(start) or not set(line.removeprefix(start).split(",")) <= {"", *_LATER_COLUMNS}:
                    raise InputError("no batch wrote it, so it is never replaced; move it, or choose another output")


def write_summary(output: Path, pairs: Sequence[Pair], outcomes: Sequence[Outcome]) -> None:
    """Write the table and the page."""
    cohort = list(zip(pairs, outcomes, outliers([each.figures for each in outcomes]), strict=True))
    write_table(output / SUMMARY, [*_COLUMNS, *_LATER_COLUMNS], [_row(*each) for each in cohort])
    counts = Counter(each.status for each in outcomes)
    tally = ", ".join(f"{count} {status}" for status, count in counts.most_common())
    cards = "\n".join(_card(output, *each) for each in sorted(cohort, key=lambda each: _rank(*each[1:])))
    page = f"{_PAGE_START}{_HEAD}<p>{escape(tally)}. {_LEGEND}</p>\n<main>\n{cards}\n</main>\n"
    with writing(output / PAGE) as file:
        file.write_bytes(page.encode(errors="replace"))


def _row(pair: Pair, outcome: Outcome, outlier: Outlier | None) -> list[Any]:
    images = (str(pair.files.get(role, "")) for role in ("fixed", "moving"))
    score = (f"{outlier.score:.1f}", outlier.figure) if outlier else ("", "")
    figures = (f"{outcome.figures[name]:.4g}" if name in outcome.figures else "" for name in FIGURES)
    said = "; ".join(outcome.warnings)
    return [pair.name, outcome.status, outcome.reason, pair.folder, *images, said, *score, *figures]


def _rank(outcome: Outcome, outlier: Outlier | None) -> tuple[int, float]:
    """Failures come first. A doubt is as grave as standing out, and adds to it."""
    score = (outlier.score if outlier else 0.0) + STANDS_OUT * (outcome.status == "doubtful")
    return {"failed": 0, "pending": 2}.get(outcome.status, 1), -score


def _card(output: Path, pair: Pair, outcome: Outcome, outlier: Outlier | None) -> str:
    name, picture, folder = f"<b>{escape(pair.name)}</b>", "", output / pair.folder
    if outcome.figures:
        with suppress(OSError):
            encoded = base64.b64encode(overlay_file(folder).read_bytes()).decode()
            picture = f'<img alt="overlay" src="data:image/jpeg;base64,{encoded}">'
        if (folder / layout.REPORT).exists():
            name = f'<a href="./{quote(os.fsencode(pair.folder))}/{layout.REPORT}">{name}</a>'
    said = [outcome.status + (f": {outcome.reason}" if outcome.reason else ""), *outcome.warnings]
    said += [f"outlier score {outlier.score:.1f}, by its {outlier.figure}"] if outlier else []
    figures = ", ".join(f"{figure} {value:.3g}" for figure, value in outcome.figures.items())
    kind = "unusual" if outcome.status == "ok" and outlier and outlier.score > STANDS_OUT else outcome.status
    caption = f"{name} {escape('; '.join(said))}<small>{figures}</small>"
    return f'<figure class="{escape(kind)}">{picture}<figcaption>{caption}</figcaption></figure>'
