"""Where a study steps outside the paper's assumptions. It is computed all the same."""

from collections.abc import Iterator

from spde_core.equation.equation import Equation
from spde_core.exact.tails import looks_summable
from spde_core.spaces.sizes import Size
from spde_core.studies.columns import parameter_columns
from spde_core.studies.expansion import Expansion


def remarks(expansion: Expansion) -> list[str]:
    cases = expansion.cases.values()
    iotas = tuple(next((case.axis[1] for case in cases if case.axis[0] == "iota"), ()))
    found = [
        f"ι = {iota:g} lies outside the paper's range [0, 1/2]."
        for iota in iotas
        if not 0 <= iota <= 0.5
    ]
    equations = {
        ", ".join(f"{key} = {case.labels[key]:g}" for key in parameter_columns(case.labels)): (
            case.equation
        )
        for case in expansion.cases.values()
    }
    where: dict[str, list[str]] = {}
    for parameters, equation in equations.items():
        for remark in _of_equation(equation, iotas):
            where.setdefault(remark, []).append(parameters)
    for remark, places in where.items():
        found.append(remark if len(places) == len(equations) else f"{remark} ({'; '.join(places)})")
    return found


def _of_equation(equation: Equation, iotas: tuple[float, ...]) -> Iterator[str]:
    has_robin = any(own.robin for own in getattr(equation.domain, "conditions", ()))
    if (
        equation.operator.has_eigenvalues
        and equation.operator.eigenvalues(Size(1))[0] == 0
        and not has_robin
    ):
        yield (
            "−A has the eigenvalue 0, and the paper assumes them all positive. That mode adds "
            "nothing to LHS, and nothing to RHS if ι > 0."
        )
    if not looks_summable(equation, 0):
        yield "Q does not look trace class: Σ q_ℓ seems to diverge. The paper assumes it finite."
    elif rough := [f"{iota:g}" for iota in iotas if not looks_summable(equation, iota)]:
        yield (
            f"At ι = {', '.join(rough)} the sum Σ λ_ℓ^(2ι) q_ℓ seems to diverge, so the paper's "
            "assumption on B may fail and RHS may grow without bound in J and L."
        )
    if equation.has_drift and iotas:
        drift = "the Itô correction as its drift," if equation.drift.is_zero else "a drift"
        drift = (
            "values or fluxes on the boundary" if equation.operator.conditions.has_data else drift
        )
        yield f"With {drift} the theorem and the budget still apply, but the corollary does not."
