"""How a benchmark stores what it measured: one JSON file for each suite, under benchmarks/results/.

`python -m benchmarks.page` makes docs/benchmarks.md from those files.
"""

import json
import os
import platform
import re
import statistics
import subprocess
import sys
import time
from collections.abc import Callable, Iterable, Sequence
from dataclasses import asdict, dataclass, field
from datetime import date
from pathlib import Path
from typing import Any

from benchmarks import ROOT

OURS = "torchmi"
RESULTS = Path(os.environ.get("TORCHMI_RESULTS", ROOT / "benchmarks" / "results"))


@dataclass
class Row:
    """One tool on one case. Leave out what was not measured.

    Args:
        tool: "torchmi" is what the others are compared with, and a name that starts with it is no peer.
        case: the pair or the input, named alike for every tool.
        seconds: wall time.
        error: in the suite's unit; lower is better.
        dice: higher is better.
        solved: whether the result is right, where the suite has a limit.
        limit: on the error, if that is what decides.
        status: what the tool itself said: "ok" or "doubtful".
        failure: why the tool gave no answer. The row still counts, scored as no registration.
        figures: further columns by heading, such as {"peak memory, MB": 170}. The page shows their medians.
    """

    tool: str
    case: str = ""
    seconds: float | None = None
    error: float | None = None
    dice: float | None = None
    solved: bool | None = None
    status: str | None = None
    failure: str | None = None
    figures: dict[str, float] = field(default_factory=dict)
    limit: float | None = None


def save(
    benchmark: str,
    suite: str,
    rows: Iterable[Row],
    method: str,
    *,
    unit: str = "mm",
    baselines: Sequence[str] = (),
    versions: dict[str, str] | None = None,
) -> None:
    """Store a suite's rows and print its table. Tools that did not run this time keep their stored rows.

    Args:
        benchmark: the script's name, which is the page's section.
        suite: the title of one table.
        rows: of all tools.
        method: a sentence or two on the cases and the measure.
        unit: of `Row.error`.
        baselines: tools that give a scale but do another job, such as "mse_loss", and so are never "ahead".
        versions: of the tools, by name.
    """
    from benchmarks.tables import table

    path = RESULTS / benchmark / f"{re.sub(r'[^a-z0-9]+', '-', suite.lower()).strip('-')}.json"
    stored = read(path) if path.exists() else {"runs": {}, "rows": []}
    rows = list(rows)
    run = this_run()
    runs = {row.tool: run | {"version": (versions or {}).get(row.tool, "")} for row in rows}
    rows = [row for row in stored["rows"] if row.tool not in runs] + rows
    head = {"suite": suite, "method": method, "unit": unit, "baselines": [*baselines], "runs": stored["runs"] | runs}
    lines = ",\n".join(json.dumps(_compact(asdict(row)), ensure_ascii=False) for row in rows)
    path.parent.mkdir(parents=True, exist_ok=True)
    partial = path.with_suffix(".partial")
    partial.write_text(f'{json.dumps(head, ensure_ascii=False)[:-1]}, "rows": [\n{lines}\n]}}\n', encoding="utf-8")
    partial.replace(path)
    print(f"{suite}\n\n{table([read(path)])}\n", flush=True)


def read(path: Path) -> dict[str, Any]:
    """A stored suite."""
    suite = json.loads(path.read_text(encoding="utf-8"))
    return suite | {"rows": [Row(**row) for row in suite["rows"]]}


def _compact(value: Any) -> Any:
    if isinstance(value, dict):
        return {key: _compact(item) for key, item in value.items() if item is not None and not _is_empty(item)}
    value = value.item() if hasattr(value, "item") else value
    return float(f"{value:.5g}") if isinstance(value, float) else value


def _is_empty(value: Any) -> bool:
    return isinstance(value, dict | str) and not value


def this_run() -> dict[str, str]:
    """Where, when and on which code a figure was measured."""
    described = Path("/proc/cpuinfo")
    model = re.search(r"model name\s*: (.*)", described.read_text()) if described.exists() else None
    cores = len(os.sched_getaffinity(0)) if sys.platform == "linux" else os.cpu_count()
    threads = min(int(os.environ.get("OMP_NUM_THREADS") or cores), cores)
    return {
        "hardware": f"{model[1] if model else platform.machine()}, {threads} of {cores} cores",
        "commit": _git("rev-parse", "--short", "HEAD") + ("+" if _git("status", "--porcelain", "torchmi") else ""),
        "date": date.today().isoformat(),
    }


def _git(*arguments: str) -> str:
    try:
        return subprocess.run(["git", *arguments], cwd=ROOT, capture_output=True, text=True).stdout.strip()
    except FileNotFoundError:
        return ""


def median_seconds(call: Callable[[], object], budget: float = 1.5) -> float:
    """The median time of up to 25 calls within `budget` seconds, after one that warms up."""
    call()
    times: list[float] = []
    while len(times) < 25 and sum(times) < budget:
        start = time.perf_counter()
        call()
        times.append(time.perf_counter() - start)
    return statistics.median(times)
