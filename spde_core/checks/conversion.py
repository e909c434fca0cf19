"""Whether the Itô correction has a limit as L grows, and whether a scheme builds it up."""

import math
from functools import lru_cache, partial

import numpy as np

from spde_core.arrays import Array
from spde_core.equation.calculus import ITO, STRATONOVICH
from spde_core.equation.equation import Equation
from spde_core.equation.fields.projection import Projection
from spde_core.equation.noise.derivatives import ito_correction
from spde_core.equation.noise.formulas import FormulaNoise
from spde_core.errors import InputError
from spde_core.exact.tails import looks_summable
from spde_core.notes import Note
from spde_core.scheme.problem import Problem
from spde_core.spaces.nodes import PerQuadrature, Quadrature
from spde_core.spaces.sizes import Size

_PROBED_LEVELS = 1024
_SLOWEST_DECAY = 0.99
_NOTABLE_DRIFT = 0.02
_MOST_BLOCKS, _FEWEST_BLOCKS, _MOST_VALUES = 64, 8, 2**21


def conversion_caution(problem: Problem) -> Note | None:
    """Return a note if the conversion between Itô and Stratonovich has no limit in L."""
    equation = problem.equation
    if not any(map(equation.needs_conversion, (ITO, problem.scheme.calculus))):
        return None
    if not _has_unbounded_intensity(equation):
        return None
    cause = "Σ q_ℓ h_ℓ² seems to grow without bound in L, and with it"
    if equation.calculus != ITO:
        remedy = "Let `covariance` decay faster"
        if equation.noise.is_singular:
            remedy = f"Give a `{equation.noise.key}` that is finite at the distance 0"
        return Note(
            "unbounded-correction",
            f"This Stratonovich equation has no limit: {cause} its Itô correction. The results "
            "hold for this L alone.",
            f"{remedy}, or use `calculus: ito`.",
        )
    return Note(
        "unbounded-correction",
        f"{problem.scheme.integrator.label} does not converge to this Itô equation: {cause} the "
        "correction that a Stratonovich integrator subtracts.",
        "Use an Itô integrator, such as etd.",
    )


def projection_caution(problem: Problem) -> Note | None:
    """Return a note if a Stratonovich integrator builds up too little of the Itô correction."""
    integrator, forcing = problem.scheme.integrator, problem.equation.noise.forcing
    if integrator.calculus != STRATONOVICH or problem.space.integration.sample_points:
        return None
    if not forcing.has_correction or forcing.what_is_not_local:
        return None
    if conversion_caution(problem):  # which says more
        return None
    share = _missed_drift(problem)
    if not share > _NOTABLE_DRIFT:
        return None
    return Note(
        "missed-correction",
        f"{integrator.label} meets the noise only after its projection on the solution's space, "
        "and so misses a part of the Itô correction, however short the steps are. At the initial "
        f"value, that drift times the end time is about {share:.0%} of the solution's size.",
        "Refine the space, or use an Itô integrator, such as implicit-euler.",
    )


@np.errstate(all="ignore")
def _missed_drift(problem: Problem) -> float:
    """Return T·‖½ Σ q_ℓ P B′[(1 − P) B φ_ℓ] φ_ℓ‖ at the start, over the solution's size.

    One level stands for each of some blocks of levels, whose lengths grow geometrically.
    """
    equation, operator, motions = problem.equation, problem.noise, problem.scheme.motions
    count = min(max(_MOST_VALUES // max(problem.nodes.count, 1), _FEWEST_BLOCKS), _MOST_BLOCKS)
    edges = np.unique(np.geomspace(1, len(operator.variances) + 1, count).round().astype(int)) - 1
    chosen = (edges[:-1] + edges[1:]) // 2
    q = np.add.reduceat(operator.draw_variances.reshape(-1, motions), edges[:-1])
    draws = problem.scheme.draws_of(chosen)
    wiener = np.zeros((len(problem.noise.draw_variances), len(draws)))
    wiener[draws, np.arange(len(draws))] = np.sqrt(q.ravel())
    start, end = problem.initial.repeated_mean(len(draws)), equation.end_time

    def kicks(states: Array) -> Array:
        return operator.literal.kick(operator.literal.freeze(0.0, states), wiener)[0]

    # The part of the noise that does not vanish with the solution gives a size to one from 0.
    added = np.nan_to_num(problem.spaces.norms(kicks(0 * start)), posinf=0)
    size = max(float(problem.spaces.norms(start)[0]), math.sqrt(end * (added**2).sum()))
    along = kicks(start)
    if not size or not (largest := problem.spaces.norms(along).max()) > 0:
        return 0.0
    # What the scheme builds up is half the derivative of each kick along itself.
    shift = 1e-5 * size / largest
    changes = kicks(start + shift * along) - kicks(start - shift * along)
    built_up = changes.sum(axis=1, keepdims=True) / (4 * shift)
    sums = [
        PerQuadrature(partial(modes.summed_squares, places=chosen, q=of_motion))
        for modes, of_motion in zip(operator.modes_by_motion, q.T, strict=True)
    ]
    terms = ito_correction(equation.noise.forcing, sums)
    whole = Projection(terms, problem.spaces)
    missed = whole.summed(problem.values(0.0, problem.initial.repeated_mean(1))) - built_up
    return float(end * problem.spaces.norms(missed)[0] / size)


@lru_cache(maxsize=16)
def _has_unbounded_intensity(equation: Equation) -> bool:
    """Tell whether Σ q_ℓ φ_ℓ² seems to grow without bound in L."""
    noise, domain = equation.noise, equation.domain.spatial
    if noise.is_singular:
        return True
    if not isinstance(noise, FormulaNoise) or noise.most_levels:
        return not looks_summable(equation, 0)
    nodes = Quadrature(domain, domain.sample_rules(), Size(1))
    try:
        q = noise.variances(Size(_PROBED_LEVELS))
        # Under a power law, the sums over doubling blocks are geometric.
        earlier, later = (
            noise.intensities(nodes, np.arange(end // 2, end), q[end // 2 : end]).trace()
            @ nodes.weights
            for end in (_PROBED_LEVELS // 2, _PROBED_LEVELS)
        )
    except InputError:
        return False
    return bool(later > _SLOWEST_DECAY * earlier)
