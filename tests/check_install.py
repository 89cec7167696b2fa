"""Install a wheel and a git URL, and use each outside the checkout.

    python tests/check_install.py

It builds the last commit. Each install goes into a new environment that borrows the running one's
dependencies, so only the build tools are downloaded.
"""

import json
import os
import site
import subprocess
import sys
import tempfile
import venv
from pathlib import Path

import nibabel
import numpy as np
from scipy import ndimage

ROOT = Path(__file__).resolve().parents[1]


def run(*command, cwd):
    return subprocess.run(command, cwd=cwd, check=True, stdout=subprocess.PIPE, text=True).stdout.strip()


def check(requirement, home):
    venv.create(home)
    python, command = home / "bin/python", home / "bin/torchmi"
    run(sys.executable, "-m", "pip", "--python", python, "install", "-q", "--no-deps", requirement, cwd=home)
    packages = Path(run(python, "-c", "import site; print(site.getsitepackages()[0])", cwd=home))
    (packages / "borrowed.pth").write_text("\n".join(site.getsitepackages()))
    assert run(python, "-c", "import torchmi; print(torchmi.__file__)", cwd=home).startswith(str(packages))

    # Processor time, which a busy machine does not change.
    before = os.times()
    run(command, "--help", cwd=home)
    after = os.times()
    seconds = after.children_user + after.children_system - before.children_user - before.children_system
    texture, shifted = ndimage.gaussian_filter(np.random.default_rng(0).normal(size=(40, 44, 36)), 2), np.eye(4)
    shifted[0, 3] = 3
    nibabel.Nifti1Image(texture, np.eye(4)).to_filename(home / "fixed.nii")
    nibabel.Nifti1Image(-texture, shifted).to_filename(home / "moving.nii")
    run(command, "register", "fixed.nii", "moving.nii", "-o", "out", "--config", "affine", cwd=home)
    record = json.loads((home / "out/result.json").read_text())
    error = np.abs(record["matrix"] - shifted).max()
    print(f"{home.name}: --help took {seconds:.2f} s; the matrix is within {error:.3f} of the true one")
    assert seconds < 1 and error < 0.1 and (home / "out/report.png").exists()
    assert record["settings"]["transform"] == "affine"
    assert "PhantomDataModule" in run(command, "fit", "--config", "quickstart", "--print_config", cwd=home)


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as name:
        scratch = Path(name).resolve()
        run("git", "clone", "-q", ROOT, "source", cwd=scratch)
        run(sys.executable, "-m", "build", "-q", "--wheel", "-o", "dist", "source", cwd=scratch)
        check(next(scratch.glob("dist/*.whl")), scratch / "wheel")
        check(f"git+{ROOT.as_uri()}", scratch / "git")
