"""Where a study steps outside the paper's assumptions. It is computed all the same."""

from collections.abc import Iterator

from spde_core.equation.equation import Equation
from spde_core.equation.linear.operator import Operator
from spde_core.exact.tails import looks_summable
from spde_core.spaces.sizes import Size
from spde_core.studies.columns import parameter_columns
from spde_core.studies.expansion import Expansion


def remarks(expansion: Expansion) -> list[str]:
    """Return the remarks. One that does not hold for all the swept parameters names its values."""
    iotas: tuple[float, ...] = ()
    equations = {}
    for case in expansion.cases.values():
        axis, values = case.axis
        if axis == "iota":
            iotas = tuple(values)
        parameters = (f"{key} = {case.labels[key]:g}" for key in parameter_columns(case.labels))
        equations[", ".join(parameters)] = (
            case.problem.equation if case.equation.following_keys else case.equation
        )

    places_by_remark: dict[str, list[str]] = {}
    for place, equation in equations.items():
        for remark in _of_equation(equation, iotas):
            places_by_remark.setdefault(remark, []).append(place)
    lines = expansion.parameters_by_scheme + [
        f"ι = {iota:g} lies outside the paper's range [0, 1/2]."
        for iota in iotas
        if not 0 <= iota <= 0.5
    ]
    for remark, places in places_by_remark.items():
        lines.append(remark if len(places) == len(equations) else f"{remark} ({'; '.join(places)})")
    return lines


def _has_the_eigenvalue_zero(operator: Operator) -> bool:
    if not operator.has_eigenvalues or operator.conditions.has_robin:
        return False
    return bool(operator.eigenvalues(Size(1))[0] == 0)


def _of_equation(equation: Equation, iotas: tuple[float, ...]) -> Iterator[str]:
    operator = equation.operator
    of_fields = map(operator.with_conditions_of, range(len(equation.fields.names)))
    if any(map(_has_the_eigenvalue_zero, of_fields)):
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
        if operator.conditions.has_data:
            drift = "values or fluxes on the boundary"
        elif equation.drift.is_zero:
            drift = "the Itô correction as its drift,"
        else:
            drift = "a drift"
        yield f"With {drift} the theorem and the budget still apply, but the corollary does not."
