"""Install a wheel and a git URL, and register a real pair with each outside the checkout.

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
import time
import venv
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]
DATA = Path(os.environ.get("TORCHMI_DATA", ROOT.parent / "shared" / "data")).resolve()
# These two are known to be aligned, so the answer is the identity.
PAIR = [DATA / "clinical" / f"someones_{name}.nii.gz" for name in ("anatomy", "epi")]


def run(*command, cwd):
    return subprocess.run(command, cwd=cwd, check=True, stdout=subprocess.PIPE, text=True).stdout.strip()


def check(requirement, home):
    venv.create(home)
    python, command = home / "bin/python", home / "bin/torchmi"
    run(sys.executable, "-m", "pip", "--python", python, "install", "-q", "--no-deps", requirement, cwd=home)
    packages = Path(run(python, "-c", "import site; print(site.getsitepackages()[0])", cwd=home))
    (packages / "borrowed.pth").write_text("\n".join(site.getsitepackages()))
    assert run(python, "-c", "import torchmi; print(torchmi.__file__)", cwd=home).startswith(str(packages))

    start = time.perf_counter()
    run(command, "--help", cwd=home)
    seconds = time.perf_counter() - start
    run(command, "register", *PAIR, "-o", "out", cwd=home)
    matrix = json.loads((home / "out/result.json").read_text())["matrix"]
    shift = max(abs(row[-1]) for row in matrix[:-1])
    print(f"{home.name}: --help took {seconds:.2f} s; the shift found is {shift:.2f} mm")
    assert seconds < 1 and shift < 1 and (home / "out/report.png").exists()


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as name:
        scratch = Path(name).resolve()
        run("git", "clone", "-q", ROOT, "source", cwd=scratch)
        run(sys.executable, "-m", "build", "-q", "--wheel", "-o", "dist", "source", cwd=scratch)
        check(next(scratch.glob("dist/*.whl")), scratch / "wheel")
        check(f"git+{ROOT.as_uri()}", scratch / "git")
