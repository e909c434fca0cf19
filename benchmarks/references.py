"""The cost of a convergence study against each kind of reference: `make bench-references`."""

import time
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from benchmarks.in_memory import in_memory
from benchmarks.timing import best_times, hardware, on_one_core, print_table
from spde_core.observers.ensemble import Ensemble
from spde_core.studies.convergence.cases import SampledErrorCase
from spde_core.studies.expansion import Expansion
from spde_core.studies.study import validate_study

STEPS = [16, 32, 64, 128, 256]
GEOMETRIC = {"noise": "u/2", "noise_modes": 1, "diffusivity": 0.1}
ON_A_LINE = GEOMETRIC | {"solution": "exp(brownian(1)/2 - t/8 - pi**2*t/10)*sin(pi*x)"}
ON_A_SQUARE = GEOMETRIC | {
    "domain": "square",
    "solution": "exp(brownian(1)/2 - t/8 - pi**2*t/5)*sin(pi*x)*sin(pi*y)",
}
STUDIES: dict[str, tuple[dict[str, Any], dict[str, Any]]] = {
    "White noise, J = 127, in time": ({"covariance": 1}, {"J": 127, "n": STEPS}),
    "g = cos u, n = J², in both": (
        {"covariance": "l**-2", "noise": "cos(u)"},
        {"J": [4, 8, 16], "n": "J**2"},
    ),
    "g = cos u, n = 256, in space": (
        {"covariance": "l**-2", "noise": "cos(u)"},
        {"J": [8, 16, 32, 64], "n": 256},
    ),
    "g = u/2, J = 127, in time": (ON_A_LINE, {"J": 127, "n": STEPS}),
    "g = u/2, elements on the square, in both": (
        ON_A_SQUARE,
        {"J": [2, 4, 8], "n": "J**2", "spatial": "elements"},
    ),
    "The same in H¹": (
        ON_A_SQUARE,
        {"J": [2, 4, 8], "n": "J**2", "spatial": "elements", "sobolev": 1},
    ),
    "g = u/2, J = 127, in time, in L⁴": (ON_A_LINE, {"J": 127, "n": STEPS, "lebesgue": 4}),
}


def case_of(study: dict[str, Any]) -> SampledErrorCase:
    (case,) = Expansion(validate_study(study)).cases.values()
    assert isinstance(case, SampledErrorCase)
    return case


def resolutions_alone(case: SampledErrorCase) -> Callable[[], object]:
    """A batch of the resolutions on shared paths, with no reference and no errors."""
    ensemble = Ensemble(case.problems_shown())
    return partial(ensemble.run, np.random.SeedSequence(1), case.batch_paths, [])


def row(name: str, equation: dict[str, Any], section: dict[str, Any]) -> list[object]:
    """The cost of a path and of a study of 512 paths, against those with the default scheme."""
    references = {"finer": {}, "next": "next"}
    if "solution" in equation:
        references["solution"] = "solution"
    studies = {
        kind: {
            "paths": 512,
            "equation": equation,
            "convergence": section | {"reference": reference},
        }
        for kind, reference in references.items()
    }
    cases = {kind: case_of(study) for kind, study in studies.items()}
    runs = {kind: partial(case.batch, 1) for kind, case in cases.items()}
    cases["alone"] = last = cases[list(references)[-1]]
    seconds = best_times(runs | {"alone": resolutions_alone(last)}, rounds=2)
    per_path = {kind: seconds[kind] / cases[kind].batch_paths for kind in seconds}
    whole = {}
    for kind, study in studies.items():
        start = time.process_time()
        in_memory(study)
        whole[kind] = time.process_time() - start
    cells: list[object] = [
        name,
        per_path["next"] / per_path["finer"],
        whole["next"] / whole["finer"],
    ]
    if "solution" not in studies:
        return [*cells, "", ""]
    return [*cells, per_path["solution"] / per_path["alone"], whole["solution"] / whole["finer"]]


def main() -> None:
    on_one_core()
    print(hardware())
    header = ["Study", "`next` / default, a path", "the same, whole study"]
    header += ["`solution` / its resolutions alone, a path", "`solution` / default, whole study"]
    print_table(
        "The cost of a reference", header, (row(name, *keys) for name, keys in STUDIES.items())
    )


if __name__ == "__main__":
    main()
