"""The process in which one tool runs, since the peers' builds of ITK cannot share one. compare.py starts it.

It answers each line of JSON with another. It imports no torch for a peer, whose environment needs only the peer,
NumPy, SciPy, nibabel and Pillow.
"""

import json
import os
import sys
import time
from importlib import import_module, metadata
from pathlib import Path
from typing import Any

import numpy as np
from PIL import Image as Picture

from benchmarks.cases import nifti
from benchmarks.peers import PEERS, RAS_TO_LPS

# Each one's kind of deformation. "release" is the package in the folder TORCHMI_RELEASE.
OUR_TOOLS = {"torchmi": "bspline", "torchmi-velocity": "velocity", "release": "bspline"}


def _run_torchmi(tool: str, request: dict[str, Any], points: np.ndarray) -> tuple[np.ndarray, dict[str, Any]]:
    import torchmi

    transform, options = request["transform"].replace("bspline", OUR_TOOLS[tool]), request["options"]
    if "initial" in options:
        options["initial"] = np.array(options["initial"])
    if "model" in options:
        options["model"] = import_module("torchmi.learn").load_network(options["model"])
    start = time.perf_counter()
    result = torchmi.register(*request["files"], transform, **options)
    answer = {"seconds": time.perf_counter() - start, "status": result.status}
    if np.isfinite(getattr(result, "uncertainty", None) or np.inf):
        answer["figures"] = {"uncertainty": result.uncertainty}
    parts = np.array_split(points, 1 + len(points) // 2**20)
    return np.concatenate([torchmi.apply_to_points(result, part, points_in="fixed") for part in parts]), answer


def _run_peer(tool: str, request: dict[str, Any], points: np.ndarray) -> tuple[np.ndarray, dict[str, Any]]:
    files, folder, signs = request["files"], Path(request["folder"]), RAS_TO_LPS[: points.shape[1]]
    if ".nii" not in Path(files[0]).suffixes:
        files, signs = [_as_nifti(path, folder / f"{index}.nii") for index, path in enumerate(files)], 1
    start = time.perf_counter()
    mapped = PEERS[tool][0](*files, request["transform"], folder)
    answer = {"seconds": time.perf_counter() - start}
    return signs * mapped(signs * points), answer


def _as_nifti(picture: str, path: Path) -> str:
    """A grey copy whose LPS world is (column, row). A white background is inverted, as the peers pad with zeros."""
    pixels = np.array(Picture.open(picture).convert("F")).T
    on_white = np.median([pixels[0], pixels[-1]]) > 200
    nifti(255 - pixels if on_white else pixels, np.diag([*RAS_TO_LPS, 1])).to_filename(path)
    return str(path)


def _version(tool: str) -> str:
    if tool in PEERS:
        return f"{PEERS[tool][1]} {metadata.version(PEERS[tool][1])}"
    if tool == "release":
        folder = Path(os.environ["TORCHMI_RELEASE"]).expanduser().resolve()
        if not (folder / "torchmi" / "__init__.py").is_file():
            raise ImportError(f"TORCHMI_RELEASE holds no package torchmi: {folder}")
        sys.path.insert(0, str(folder))
    return f"torchmi {import_module('torchmi').__version__}, torch {metadata.version('torch')}"


def main(tool: str) -> None:
    # The tools print from C++, which must not reach the answers.
    answers = os.fdopen(os.dup(1), "w", buffering=1)
    os.dup2(os.open(os.devnull, os.O_WRONLY), 1)
    try:
        print(json.dumps({"version": _version(tool)}), file=answers)
    except (ImportError, KeyError) as error:
        print(
            json.dumps({"failure": f"{error} is not set" if isinstance(error, KeyError) else str(error)}), file=answers
        )
    for request in map(json.loads, sys.stdin):
        folder = Path(request["folder"])
        try:
            mapped, answer = (_run_peer if tool in PEERS else _run_torchmi)(tool, request, np.load(request["points"]))
            if not np.isfinite(mapped).all():
                raise ValueError("the transform is not finite")
            np.save(folder / "mapped.npy", mapped)
        except Exception as error:
            print(f"{tool}: {error}", file=sys.stderr)
            # The message may name files on this machine, so only its type is stored.
            answer = {"failure": type(error).__name__}
        print(json.dumps(answer), file=answers)


if __name__ == "__main__":
    main(sys.argv[1])
