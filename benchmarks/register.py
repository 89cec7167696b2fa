"""Accuracy and warm time from file names to matrix, beside four other tools.

    python -m benchmarks.register [--suite NAME ...] [--tool NAME ...] [--seed N ...] [--untimed]

Each tool runs in a process of its own, because their builds of ITK cannot share one.
"""

import argparse
import multiprocessing
import os
import time
from concurrent.futures import ProcessPoolExecutor
from functools import partial

import numpy as np

from benchmarks import peers
from benchmarks.cases import OWN_SUITES, SOLVED_MM, cases

SUITES = ["rire", "brainweb", "affine", "far", "slab", "any_pose", *OWN_SUITES]


def ours(fixed, moving, transform, search="auto"):
    import torchmi

    return torchmi.register(fixed, moving, transform, search=search).matrix


TOOLS = {
    "torchmi": ours,
    "torchmi-global": partial(ours, search="global"),
    "elastix": peers.elastix,
    "SimpleITK": peers.simpleitk,
    "SimpleITK-search": partial(peers.simpleitk, search=True),
    "ANTs": peers.ants,
    "ANTs-search": partial(peers.ants, search=(20, 54)),
    "ANTs-sphere": partial(peers.ants, search=(45, 180)),
    "greedy": peers.greedy,
}


def attempt(tool, case):
    """The matrix, or None if the tool gave up, and the seconds it took."""
    os.dup2(os.open(os.devnull, os.O_WRONLY), 1)
    start = time.perf_counter()
    try:
        matrix = TOOLS[tool](case.fixed, case.moving, case.transform)
    except RuntimeError:
        matrix = None
    return matrix, time.perf_counter() - start


def measure(workers, problems):
    """Errors and times by tool. The tools take turns, so that a slow spell of the machine hits them all."""
    runs = [
        {tool: worker.submit(attempt, tool, case).result() for tool, worker in workers.items()} for case in problems
    ]
    # Scored afterwards, because NumPy's threads would spin on into the next tool's time.
    results = {tool: [] for tool in workers}
    for case, run in zip(problems, runs, strict=True):
        for tool, (matrix, seconds) in run.items():
            results[tool].append((np.inf if matrix is None else case.error(matrix), seconds))
    return {tool: np.array(rows).T for tool, rows in results.items()}


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--suite", nargs="+", choices=SUITES, default=SUITES)
    parser.add_argument("--tool", nargs="+", choices=TOOLS, default=list(TOOLS))
    parser.add_argument("--seed", nargs="+", type=int, default=[0])
    parser.add_argument("--untimed", action="store_true", help="skip the warm-up and report no times")
    args = parser.parse_args()
    spawn = multiprocessing.get_context("spawn")
    workers = {tool: ProcessPoolExecutor(1, spawn) for tool in args.tool}
    if not args.untimed:
        measure(workers, cases("epi", 0)[:1])
    print(f"| suite | tool | solved | median error, mm | median time, s | time / {args.tool[0]} |")
    print("| --- | --- | --- | --- | --- | --- |")
    for suite in args.suite:
        # The peers' settings here are for volumes.
        taking_part = {tool: worker for tool, worker in workers.items() if suite != "slices" or "torchmi" in tool}
        if args.tool[0] not in taking_part:
            continue
        results = measure(taking_part, [case for seed in args.seed for case in cases(suite, seed)])
        first = np.median(results[args.tool[0]][1])
        for tool, (errors, times) in results.items():
            timing = "| |" if args.untimed else f"{np.median(times):.2f} | {np.median(times) / first:.1f} |"
            solved = f"{np.sum(errors < SOLVED_MM)}/{len(errors)}"
            print(f"| {suite} | {tool} | {solved} | {np.median(errors):.3f} | {timing}", flush=True)


if __name__ == "__main__":
    main()
