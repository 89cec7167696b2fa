"""`LevenbergMarquardt.step(residuals=...)` beside SciPy's `least_squares(method="lm")`, which is MINPACK."""

import numpy as np
import torch
from scipy.optimize import least_squares

import torchmi
from benchmarks.record import Row, save

METHOD = (
    "Problems of Moré, Garbow and Hillstrom (1981) from their usual starts, in float64. Both get exact Jacobians, and "
    "an evaluation is one call for the residuals."
)
_BARD = [0.14, 0.18, 0.22, 0.25, 0.29, 0.32, 0.35, 0.39, 0.37, 0.58, 0.73, 0.96, 1.34, 2.10, 4.39]
_MEYER = [34780, 28610, 23650, 19630, 16370, 13720, 11540, 9744, 8261, 7030, 6005, 5147, 4427, 3820, 3307, 2872]


def _counts(last):
    return torch.arange(1, last + 1, dtype=torch.float64)


def _of_scalars(function):
    return lambda x: torch.stack(function(*x))


def _bard(x, u=_counts(15)):  # noqa: B008
    return x.new_tensor(_BARD) - x[0] - u / ((16 - u) * x[1] + u.minimum(16 - u) * x[2])


def _box(x, t=_counts(10) / 10):  # noqa: B008
    return (-t * x[0]).exp() - (-t * x[1]).exp() - x[2] * ((-t).exp() - (-10 * t).exp())


# Each problem's residuals, and its start.
PROBLEMS = {
    "Rosenbrock": (_of_scalars(lambda a, b: [10 * (b - a**2), 1 - a]), [-1.2, 1]),
    "Freudenstein and Roth": (
        _of_scalars(lambda a, b: [a - 13 + ((5 - b) * b - 2) * b, a - 29 + ((b + 1) * b - 14) * b]),
        [0.5, -2],
    ),
    "Brown, badly scaled": (_of_scalars(lambda a, b: [a - 1e6, b - 2e-6, a * b - 2]), [1, 1]),
    "Jennrich and Sampson": (lambda x: 2 + 2 * _counts(10) - (_counts(10)[:, None] * x).exp().sum(1), [0.3, 0.4]),
    "Bard": (_bard, [1, 1, 1]),
    "Meyer": (lambda x: x[0] * (x[1] / (45 + 5 * _counts(16) + x[2])).exp() - x.new_tensor(_MEYER), [0.02, 4000, 250]),
    "Box": (_box, [0, 10, 20]),
    "Powell, singular": (
        _of_scalars(lambda a, b, c, d: [a + 10 * b, 5**0.5 * (c - d), (b - 2 * c) ** 2, 10**0.5 * (a - d) ** 2]),
        [3, -1, 0, 1],
    ),
}


def by_torchmi(residuals, start):
    """The solution, and the number of evaluations."""
    point, calls = torch.tensor(start, dtype=torch.float64, requires_grad=True), []
    torchmi.LevenbergMarquardt([point], max_iter=1000).step(residuals=lambda: calls.append(1) or residuals(point))
    return point.detach(), len(calls)


def by_scipy(residuals, start):
    """As `by_torchmi`."""
    found = least_squares(
        lambda x: residuals(torch.tensor(x)).numpy(),
        np.array(start, float),
        lambda x: torch.autograd.functional.jacobian(residuals, torch.tensor(x)).numpy(),
        method="lm",
        x_scale="jac",
    )
    return torch.from_numpy(found.x), found.nfev


def main() -> None:
    for name, (residuals, start) in PROBLEMS.items():
        rows = []
        for tool, solve in {"torchmi": by_torchmi, "SciPy": by_scipy}.items():
            point, count = solve(residuals, start)
            rows.append(
                Row(tool, figures={"sum of squares": residuals(point).square().sum().item(), "evaluations": count})
            )
        save("least_squares", name, rows, METHOD)


if __name__ == "__main__":
    main()
