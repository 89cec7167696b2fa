"""Running tools side by side on suites of cases: the command that register.py, field.py and status.py share."""

import argparse
import json
import select
import subprocess
import sys
import tempfile
from collections.abc import Sequence
from contextlib import ExitStack, closing
from pathlib import Path
from typing import Any

import numpy as np
from scipy import ndimage

from benchmarks import ROOT, interpreter
from benchmarks.cases import Case, Suite, nifti
from benchmarks.peers import PEERS
from benchmarks.record import Row, save
from benchmarks.scoring import Unrelated
from benchmarks.worker import OUR_TOOLS

_TOOLS_HELP = f"""
Tools: {", ".join([*OUR_TOOLS, *PEERS])}.
NAME:N runs one on the first N cases of each suite only. "release" is the torchmi in the folder TORCHMI_RELEASE.
A tool runs in the Python that TORCHMI_PYTHON_ELASTIX, _GREEDY, _ANTS, _SIMPLEITK or _RELEASE names, or in this one.
"""


class Tool:
    """A tool in a process of its own. One that crashes or overruns has failed on that case, and starts anew."""

    def __init__(self, name: str, timeout: float) -> None:
        self.name, self.timeout = name, timeout
        self._start()

    def _start(self) -> None:
        python, self._warm = interpreter(self.name.split("-")[0]), set()
        try:
            command = [python, "-m", "benchmarks.worker", self.name]
            self._process = subprocess.Popen(
                command, cwd=ROOT, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True
            )
        except OSError as error:
            raise SystemExit(f"{self.name} cannot run: {error}") from None
        greeting = self._answer(None)
        if "failure" in greeting:
            self.close()
            raise SystemExit(f"{self.name} cannot run in {python}: {greeting['failure']}\n{_TOOLS_HELP}")
        self.version = greeting["version"]

    def _answer(self, timeout: float | None) -> dict[str, Any]:
        in_time = select.select([self._process.stdout], [], [], timeout)[0]
        if in_time and (line := self._process.stdout.readline()):
            return json.loads(line)
        self.close()
        return {"failure": "crashed" if in_time else f"no answer in {timeout:g} s"}

    def run(self, case: Case, points: np.ndarray, timeout: float | None) -> tuple[np.ndarray, dict[str, Any]]:
        """Where the tool maps the fixed points, and its seconds, status or failure. A failure leaves them in place."""
        with tempfile.TemporaryDirectory() as folder:
            np.save(f"{folder}/points.npy", points)
            request = {"files": [str(case.fixed), str(case.moving)], "points": f"{folder}/points.npy", "folder": folder}
            request |= {"transform": case.transform, "options": case.options}
            print(json.dumps(request), file=self._process.stdin, flush=True)
            answer = self._answer(timeout)
            mapped = points if "failure" in answer else np.load(f"{folder}/mapped.npy")
        if self._process.poll() is not None:
            self._start()
        return mapped, answer

    def warm_up(self, ndim: int, transform: str) -> None:
        """Load the code for such a case, on a small pair. A peer has nothing to load for each kind of transform."""
        transform = "rigid" if self.name in PEERS else transform
        if (ndim, transform) not in self._warm:
            voxels = ndimage.gaussian_filter(np.random.default_rng(0).random((72, 72) if ndim == 2 else (36,) * 3), 2)
            with tempfile.TemporaryDirectory() as folder:
                files = Path(folder, "fixed.nii"), Path(folder, "moving.nii")
                for shift, path in enumerate(files):
                    nifti(np.roll(voxels, shift, 0), np.eye(4)).to_filename(path)
                points = np.zeros((1, ndim))
                self.run(Case("", *files, transform, Unrelated(points)), points, None)
            self._warm.add((ndim, transform))

    def close(self) -> None:
        self._process.kill()
        self._process.communicate()


def measure(case: Case, tools: Sequence[Tool], timed: bool = True) -> list[Row]:
    """One row for each tool. They take turns on every case, so that a slow spell of the machine hits them all."""
    points, runs = case.judge.points, []
    for tool in tools:
        if timed:
            tool.warm_up(points.shape[1], case.transform)
        runs.append(tool.run(case, points, tool.timeout))
    # Scored afterwards, because NumPy's threads would spin on into the next tool's time.
    rows = []
    for tool, (mapped, answer) in zip(tools, runs, strict=True):
        row = Row(tool.name, case.name, **answer | case.judge.score(mapped))
        row.limit = getattr(case.judge, "limit", None)
        row.solved, row.seconds = row.solved and not row.failure, row.seconds if timed else None
        rows.append(row)
    return rows


def _count(text: str) -> int:
    if not text.isdecimal() or int(text) < 1:
        raise argparse.ArgumentTypeError(f"a number of cases is 1 or more, not {text!r}")
    return int(text)


def _tool_and_count(text: str) -> tuple[str, int | None]:
    name, _, count = text.lower().partition(":")
    if name not in {*OUR_TOOLS, *PEERS}:
        raise argparse.ArgumentTypeError(f"the tools are {', '.join([*OUR_TOOLS, *PEERS])}; not {name!r}")
    return name, _count(count) if count else None


def main(
    benchmark: str, description: str, suites: dict[str, Suite], tools: list[str], default: list[str] | None = None
) -> None:
    """Run and store what the command line selects; by default, `tools` on the suites `default` or on all."""
    parser = argparse.ArgumentParser(
        f"python -m benchmarks.{benchmark}",
        None,
        description,
        _TOOLS_HELP,
        formatter_class=argparse.RawTextHelpFormatter,
    )
    parser.add_argument("--suite", nargs="+", choices=suites, default=default, metavar="NAME", help=", ".join(suites))
    parser.add_argument(
        "--tool", nargs="+", type=_tool_and_count, metavar="NAME[:N]", help=f"default: {' '.join(tools)}"
    )
    parser.add_argument("--first", type=_count, metavar="N", help="cases of each suite and seed, for a tool without :N")
    parser.add_argument("--seed", nargs="+", type=int, default=[0], metavar="N", help="of the generated cases")
    parser.add_argument("--timeout", type=float, default=600, metavar="SECONDS", help="after which a case has failed")
    parser.add_argument("--untimed", action="store_true", help="store no times, as on a busy machine")
    parser.add_argument("--prepare", action="store_true", help="only write the generated cases to the cache")
    arguments = parser.parse_args()
    counts = {name: count or arguments.first for name, count in arguments.tool or map(_tool_and_count, tools)}
    most = None if None in counts.values() else max(counts.values())
    with ExitStack() as stack:
        running = [
            stack.enter_context(closing(Tool(name, arguments.timeout))) for name in counts if not arguments.prepare
        ]
        for name in arguments.suite or suites:
            suite, rows = suites[name], []
            cases = {case.name: (i, case) for seed in arguments.seed for i, case in enumerate(suite.cases(seed, most))}
            able = [tool for tool in running if suite.peers or tool.name not in PEERS]
            for index, case in cases.values():
                if chosen := [tool for tool in able if index < (counts[tool.name] or np.inf)]:
                    print(f"{name} {case.name}", file=sys.stderr, flush=True)
                    rows += measure(case, chosen, not arguments.untimed)
            if rows:
                versions = {tool.name: tool.version for tool in able}
                save(benchmark, name, rows, suite.method, unit=suite.unit, versions=versions)
