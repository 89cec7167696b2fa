"""Write docs/benchmarks.md from the rows under benchmarks/results/.

python -m benchmarks.page
"""

import ast
import re
import textwrap
from collections import defaultdict
from collections.abc import Iterator
from pathlib import Path

from benchmarks import ROOT, field, heads, status
from benchmarks.overview import draw_overview, overview_table
from benchmarks.peers import PEERS
from benchmarks.record import OURS, RESULTS, Row, read
from benchmarks.tables import Suite, advantages, markdown, table

PAGE = ROOT / "docs" / "benchmarks.md"
_PLOT = "benchmarks.png"
_SCRIPTS = ROOT / "benchmarks"
_STORES_ROWS = re.compile(r"""(?:\bsave|compare\.main)\(\s*"\w+",""")
_ORDER = ["register", "field", "status", "chance", "uncertainty", *heads.SUITES, *field.SUITES, *status.SUITES]
_INTRODUCTION = """\
# Benchmarks

`python -m benchmarks.page` writes this page from the rows in `benchmarks/results/`.
[Running the benchmarks](data.md) has the commands, the data sets and their credits. The experiments of
[the four papers](papers.md) follow those papers' own protocols, so their errors on the same images differ from these.

Times are warm, and those of a registration run from the file names to the transform. Each tool stands under a row of
torchmi on the same cases, so torchmi has a further row wherever a slow peer ran on the first few only. A tool that
raises an error or overruns is counted as failed, and is scored as if it had not moved the image. The last table
says which rows come from one run; a ratio of times from two runs is the less exact."""


def stored(folder: Path) -> dict[str, list[Suite]]:
    """Each benchmark's stored suites, in the page's order."""

    def place(name: str) -> tuple[int, str]:
        return _ORDER.index(name) if name in _ORDER else len(_ORDER), name

    scripts = {path.stem for path in _SCRIPTS.glob("*.py") if _STORES_ROWS.search(path.read_text(encoding="utf-8"))}
    benchmarks = sorted(scripts | {path.parent.name for path in folder.glob("*/*.json")}, key=place)
    return {
        name: sorted(map(read, (folder / name).glob("*.json")), key=lambda suite: place(suite["suite"]))
        for name in benchmarks
    }


def _section(name: str, suites: list[Suite]) -> Iterator[str]:
    yield f"## {name}"
    script = _SCRIPTS / f"{name}.py"
    if script.exists():
        described = ast.get_docstring(ast.parse(script.read_text(encoding="utf-8"))) or ""
        yield described.split("python -m")[0].strip()
        yield f"Run it with `python -m benchmarks.{name}`."
    if not suites:
        yield "No rows are stored."
        return
    by_method = defaultdict(list)
    for suite in suites:
        by_method[suite["method"]].append(suite["suite"])
    yield "\n".join(_wrapped(f"- **{', '.join(names)}**: {method}", "  ") for method, names in by_method.items())
    # Suites that fill the same columns share a table.
    by_columns = defaultdict(list)
    for suite in suites:
        filled = {key for row in suite["rows"] for key in ("error", "dice") if getattr(row, key) is not None}
        by_columns[frozenset(filled.union(*(row.figures for row in suite["rows"])))].append(suite)
    yield from map(table, by_columns.values())


def _calibration(benchmarks: dict[str, list[Suite]]) -> Iterator[str]:
    def counts(rows: list[Row]) -> list[int]:
        outcomes = [(row.solved, row.status) for row in rows]
        right = [outcomes.count((True, "ok")), outcomes.count((True, "doubtful"))]
        wrong = [outcomes.count((False, "doubtful")), outcomes.count((False, "ok"))]
        return [len(rows), *right, *wrong, len(rows) - sum(right + wrong)]

    judged = {
        name: [
            (suite["suite"], row)
            for suite in suites
            for row in suite["rows"]
            if row.tool == OURS and row.solved is not None and (row.status or row.failure)
        ]
        for name, suites in benchmarks.items()
    }
    everything = [entry for entries in judged.values() for entry in entries]
    yield "## Can the status be trusted?"
    yield "Every run of torchmi on this page that has a limit for being solved. Any result beyond that limit is wrong."
    lines = [(name, entries) for name, entries in judged.items() if entries] + [("all", everything)]
    yield markdown(
        ["benchmark", "runs", "right, ok", "right, doubtful", "wrong, doubtful", "wrong, ok", "no result"],
        ([name, *counts([row for _, row in entries])] for name, entries in lines),
    )
    missed = [(suite, row) for suite, row in everything if not row.solved and row.status == "ok"]
    if missed:
        named = (f"{suite} `{row.case}`{_times_the_limit(row)}" for suite, row in missed)
        yield f'Wrong, yet called "ok": {", ".join(named)}.'


def _times_the_limit(row: Row) -> str:
    return f" ({row.error / row.limit:.1f} times its limit)" if row.limit and row.error else ""


def _registrations(benchmarks: dict[str, list[Suite]]) -> list[Suite]:
    return [suite for name in ("register", "field", "freeform") for suite in benchmarks.get(name, [])]


def _overview(benchmarks: dict[str, list[Suite]]) -> Iterator[str]:
    yield "## Accuracy and time"
    yield overview_table(_registrations(benchmarks))
    yield f"![Each peer's error and time on each suite, over torchmi's](figures/{_PLOT})"
    yield "Each point is one peer on one suite. Above and to the right of the lines, torchmi is ahead in both."


def _ahead(benchmarks: dict[str, list[Suite]]) -> Iterator[str]:
    yield "## Where a peer is ahead"
    lines = [
        (name, suite["suite"], tool, what)
        for name, suites in benchmarks.items()
        for suite in suites
        for tool, what in advantages(suite)
    ]
    yield "Computed from the tables below: more cases solved, a better error or Dice, or a tenth less time or more."
    yield "The peers also offer more metrics and deformation models, and have been used on far more kinds of image."
    yield markdown(["benchmark", "suite", "peer", "its lead"], lines) if lines else "No stored row shows one."


def _tools(benchmarks: dict[str, list[Suite]]) -> Iterator[str]:
    versions, runs = defaultdict(set), defaultdict(lambda: defaultdict(list))
    for name, suites in benchmarks.items():
        for suite in suites:
            for tool, run in suite["runs"].items():
                versions[tool].add(run.get("version", ""))
                runs[run["hardware"], run["commit"], run["date"]][name].append((suite["suite"], tool))
    settings = {OURS: "The defaults.", "release": "An earlier torchmi, with its defaults."}
    settings |= {name: " ".join(function.__doc__.split()) for name, (function, _) in PEERS.items()}
    if not runs:
        return
    yield "## Tools and hardware"
    yield markdown(
        ["tool", "version", "settings"],
        (
            [tool, "; ".join(sorted(found - {""})), settings.get(tool, "")]
            for tool, found in versions.items()
            if any(found)
        ),
    )

    def share(name: str, entries: list[tuple[str, str]]) -> str:
        """The benchmark's name, and which part of it unless that is all."""
        if len(entries) == sum(len(suite["runs"]) for suite in benchmarks[name]):
            return name
        suites, tools = (", ".join(dict.fromkeys(column)) for column in zip(*entries, strict=True))
        return f"{name} ({tools} on {suites})"

    yield markdown(
        ["hardware", "commit", "date", "measured"],
        ([*run, ", ".join(share(*part) for part in parts.items())] for run, parts in runs.items()),
    )


def _wrapped(text: str, indent: str = "") -> str:
    return textwrap.fill(text, 118, subsequent_indent=indent, break_long_words=False, break_on_hyphens=False)


def page(folder: Path = RESULTS) -> str:
    """The whole page."""
    benchmarks = stored(folder)
    blocks = [*_overview(benchmarks), *_ahead(benchmarks), *_calibration(benchmarks)]
    blocks += [block for name, suites in benchmarks.items() for block in _section(name, suites)]
    blocks = [part for block in [*blocks, *_tools(benchmarks)] for part in block.split("\n\n")]
    return "\n\n".join([_INTRODUCTION, *(part if part[0] in "#|-!" else _wrapped(part) for part in blocks)]) + "\n"


if __name__ == "__main__":
    PAGE.write_text(page(), encoding="utf-8")
    draw_overview(_registrations(stored(RESULTS)), PAGE.parent / "figures" / _PLOT)
