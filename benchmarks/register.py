"""Rigid and affine registration of heads, where the true transform is known.

The error is the mean distance between the found and the true position over the fixed image's foreground, and a case
is solved under 3 mm. The defaults were developed on these same heads.

    python -m benchmarks.register [--suite NAME ...] [--tool NAME[:N] ...] [--first N]

Without TORCHMI_DATA it runs the suite `template`, which needs only nilearn.
"""

from benchmarks import DATA, compare, heads

if __name__ == "__main__":
    compare.main("register", __doc__, heads.SUITES, ["torchmi", "elastix"], None if DATA.is_dir() else ["template"])
