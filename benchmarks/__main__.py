"""Measure every row of the page but those of trained networks, in about an hour on two idle cores, and write it.

    python -m benchmarks [STEP ...] [--list] [--prepare]

Slow peers run on the first few cases only. The tool `release` takes part if TORCHMI_RELEASE is set.
"""

import argparse
import os
import subprocess
import sys
import time

from benchmarks import ROOT

# Each step's rough minutes, and its commands.
STEPS = {
    "heads": (
        6,
        "register --suite rire brainweb affine --tool torchmi release elastix greedy:2 ants:2",
        "register --suite far any_pose slab ct pet stripped epi template slices --tool torchmi release:4 elastix:4",
    ),
    "linear": (
        6,
        "field --suite retina remote infrared histology pet-ct --tool torchmi release elastix greedy ants",
        "field --suite collagen turned photos road drone --tool torchmi",
        "field --suite tiles-brain tiles-phase tiles-dendrite tiles-zircon --tool torchmi",
        "field --suite brain-affine --first 4 --tool torchmi release elastix greedy ants",
    ),
    "status": (6, "status --seed 5", "chance", "uncertainty"),
    "kernels": (9, "loss --peers", "warp", "local", "penalty"),
    "layer": (2, "layer", "series"),
    "groups": (14, "groups --peers"),
    "gradients": (10, "layer_scaling", "layer_gradients", "least_squares"),
    "command": (2, "command", "scaling", "deformable_scaling"),
    "large": (8, "large"),
    "deformable": (
        30,
        "field --suite brain mouse heart --tool torchmi release:4 greedy-ncc:4 greedy:2 ants:2 elastix:2",
        "field --suite histology-bent --tool torchmi release:4 greedy-ncc:4 greedy:4 ants:4 elastix:4",
        "field --suite abdomen --tool torchmi release:2 greedy-ncc:2 greedy:2 ants:2 elastix:2",
        "field --suite lung brain-1mm --tool torchmi release:1 greedy-ncc greedy:1 ants:1 elastix:1",
        "freeform --tool torchmi release ants:10",
    ),
}


def main() -> int:
    parser = argparse.ArgumentParser(
        "python -m benchmarks", None, __doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("steps", nargs="*", metavar="STEP", help=f"of {', '.join(STEPS)}; all by default")
    parser.add_argument("--list", action="store_true", help="print the commands and run nothing")
    parser.add_argument("--prepare", action="store_true", help="only generate the cases, which needs no idle cores")
    arguments = parser.parse_args()
    if unknown := set(arguments.steps) - set(STEPS):
        parser.error(f"no such step: {', '.join(unknown)}")
    failed = []
    for step in arguments.steps or STEPS:
        minutes, *commands = STEPS[step]
        print(f"# {step}: about {minutes} min", flush=True)
        for command in commands:
            words = [word for word in command.split() if "TORCHMI_RELEASE" in os.environ or "release" not in word]
            if arguments.prepare and words[0] not in ("register", "status"):
                continue
            print("python -m benchmarks." + " ".join(words), flush=True)
            if not arguments.list:
                start, flags = time.perf_counter(), words[1:] + ["--prepare"] * arguments.prepare
                if subprocess.run([sys.executable, "-m", f"benchmarks.{words[0]}", *flags], cwd=ROOT).returncode:
                    failed.append(command)
                print(f"# took {time.perf_counter() - start:.0f} s", flush=True)
    if not (arguments.list or arguments.prepare):
        subprocess.run([sys.executable, "-m", "benchmarks.page"], cwd=ROOT, check=True)
    for command in failed:
        print(f"failed: {command}", file=sys.stderr)
    return bool(failed)


if __name__ == "__main__":
    sys.exit(main())
