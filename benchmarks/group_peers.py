"""Other tools on a group of files. Each needs only its own packages, so it can run in an environment of its own.

python benchmarks/group_peers.py TOOL FOLDER reads FOLDER/job.json, and answers in FOLDER/found.npz.
"""

import json
import sys
import time
from pathlib import Path

import numpy as np


def multiview_stitcher(files: list[str], positions: list[list[float]]) -> dict:
    """Each tile's (x, y), by its default registration."""
    from multiview_stitcher import msi_utils, param_utils, registration, spatial_image_utils
    from PIL import Image

    def place(count: int) -> np.ndarray:
        views = [
            msi_utils.get_msim_from_sim(
                spatial_image_utils.get_sim_from_array(
                    np.array(Image.open(file)),
                    dims=["y", "x"],
                    scale={"y": 1.0, "x": 1.0},
                    translation={"y": y, "x": x},
                    transform_key="stage",
                ),
                scale_factors=[],
            )
            for file, (x, y) in zip(files[:count], positions, strict=False)
        ]
        found = registration.register(views, reg_channel_index=0, transform_key="stage", new_transform_key="found")
        shifts = [param_utils.translation_from_affine(np.squeeze(np.array(each)))[::-1] for each in found]
        return np.add(positions[:count], shifts)

    place(3)
    start = time.perf_counter(), time.process_time()
    return {"positions": place(len(files)), **_since(start)}


def ants(files: list[str], labels: list[str]) -> dict:
    """The labels on ANTsPy's default template. It returns no transforms, so they are found again, untimed."""
    import ants

    start = time.perf_counter(), time.process_time()
    images = [ants.image_read(file) for file in files]
    template = ants.build_template(image_list=images)
    times, carried = _since(start), []
    for image, file in zip(images, labels, strict=True):
        steps = ants.registration(template, image, "SyN")["fwdtransforms"]
        carried.append(ants.apply_transforms(template, ants.image_read(file), steps, "nearestNeighbor").numpy())
    return {"labels": np.array(carried, int), **times}


def _since(start: tuple[float, float]) -> dict[str, float]:
    return {"seconds": time.perf_counter() - start[0], "cpu": time.process_time() - start[1]}


if __name__ == "__main__":
    tool, folder = {"multiview-stitcher": multiview_stitcher, "ants": ants}[sys.argv[1]], Path(sys.argv[2])
    np.savez(folder / "found.npz", **tool(**json.loads((folder / "job.json").read_text())))
