"""Faults to plant in the package, so that a test can show which check catches them.

Each fault is a function of pytest's `monkeypatch`. This is the only file that reaches into the
package to make its numbers wrong, so it alone has to follow when the inner code changes.
"""

import copy
import math
from dataclasses import replace

import numpy as np

from spde_core import conventions
from spde_core.equation.fields.values import Values
from spde_core.equation.linear import series
from spde_core.equation.linear.base import LinearPart
from spde_core.equation.linear.per_block import PerBlock
from spde_core.equation.noise import energies
from spde_core.equation.noise.literal import LiteralNoise
from spde_core.equation.noise.operator import NoiseOperator
from spde_core.exact.time_integrals import NoiseInTime
from spde_core.kernels.compiled import (
    blocks,
    elementwise,
    normal_draws,
    pointwise,
    pseudospectral,
    quadratic_forms,
    regrouping,
    row_updates,
    sparse_solves,
)
from spde_core.kernels.compiled.axis_transforms import AxisTransform
from spde_core.kernels.compiled.transforms import ProductTransform
from spde_core.observers import coupling
from spde_core.observers.functionals import FormulaFunctional
from spde_core.observers.higher_moments import HigherTerms
from spde_core.scheme import stepper
from spde_core.scheme.boundary_data import BoundaryData
from spde_core.scheme.brownian import SharedMotion
from spde_core.scheme.implicit import newton
from spde_core.spaces.base import Space
from spde_core.spaces.domains.sides import Side
from spde_core.studies.convergence import cases as convergence_cases
from spde_core.studies.expectation import case as expectation_case
from spde_core.studies.sweep.case import RegularityCase


def wrapped(owner, name, replacement):
    """Return the fault that calls `replacement(original, ...)` in place of a function."""

    def plant(patch):
        original = getattr(owner, name)
        patch.setattr(owner, name, lambda *args, **keys: replacement(original, *args, **keys))

    return plant


def spoilt(owner, name, spoil):
    """Return the fault that changes the result of a function."""
    return wrapped(owner, name, lambda original, *args, **keys: spoil(original(*args, **keys)))


def scaled(owner, name, factor):
    return spoilt(owner, name, lambda result: factor * result)


# --- The noise


def _with_deviations(function):
    """Change √q_ℓ in the kicks of every route, and not in RHS."""

    def plant(patch):
        right = NoiseOperator._deviations.func
        wrong = property(lambda noise: list(map(function, right(noise))))
        patch.setattr(NoiseOperator, "_deviations", wrong)

    return plant


def louder_kicks(factor):
    return _with_deviations(lambda deviations: factor * deviations)


q_for_its_root = _with_deviations(np.square)

LOUDER_KICKS_IN_EVERY_JOB = """
    import sys
    if any(word in " ".join(sys.orig_argv) for word in ("multiprocessing", "snakemake")):
        from spde_core.equation.noise.operator import NoiseOperator
        right = NoiseOperator._deviations.func
        NoiseOperator._deviations = property(lambda noise: [4 * roots for roots in right(noise)])
"""
"""Code for `Workspace.plant`, which runs it in every process of a study."""


def b_at_the_end(patch):
    """Take B from the last state before a kick enters, and not from the start of its step."""

    def freeze(original, noise, *arguments):
        noise.latest = original(noise, *arguments)
        return noise.latest

    def kick(original, noise, _, *arguments):
        return original(noise, noise.latest, *arguments)

    wrapped(NoiseOperator, "freeze", freeze)(patch)
    wrapped(NoiseOperator, "kick", kick)(patch)


def b_later_by(delay):
    """Take B at a later time, and in RHS too, so that the energy budget still balances."""

    def freeze(original, noise, values, *arguments):
        later = Values(values.nodes, values.time + delay, values.spaces, values.state)
        return original(noise, later, *arguments)

    return wrapped(NoiseOperator, "freeze", freeze)


def louder_samples_of_rhs(patch):
    def fastest(original, kernel):
        if kernel is energies.scale_rows:
            return lambda values, factors: kernel(values, 1.001 * factors)
        return original(kernel)

    wrapped(energies, "fastest", fastest)(patch)


# --- The steps and the random streams


def no_waiting_factor(patch):
    """Let a kick enter as if it had not decayed while it waited."""

    def general_steps(original, problem, *arguments):
        def hasty_factors():
            noise_factor = problem.scheme.integrator.noise_factor
            for factors in problem.factors():
                gain = problem.linear.factor(noise_factor, factors.merged.length)
                entries = [entry._replace(gain=gain) for entry in factors.entries]
                yield factors._replace(entries=entries)

        hasty = copy.copy(problem)  # the exact values keep the right factors
        hasty.factors = hasty_factors
        return original(hasty, *arguments)

    wrapped(stepper, "_general_steps", general_steps)(patch)


one_stream = wrapped(
    conventions.Conventions, "stream", lambda original, record, seed, _: original(record, seed, 0)
)


def one_stream_for_all_levels(patch):
    patch.setattr(
        expectation_case, "substream", lambda batch, *_: np.random.SeedSequence(batch.spawn_key[1])
    )


def identical_batches(patch):
    """Leave the streams right, and let the sampling ignore them."""
    for kind in (RegularityCase, convergence_cases.CoupledCase):
        wrapped(kind, "_sample", lambda original, case, _: original(case, 1))(patch)


def mirrored_paths_for(steps):
    """Give the coupled scheme that has so many steps the negatives of the shared increments."""

    def increments_for(original, motion, scheme, places):
        increments = original(motion, scheme, places)
        return lambda span: increments(span) * (-1 if scheme.steps[0] == steps else 1)

    return wrapped(SharedMotion, "increments_for", increments_for)


def solver_that_stops_early(patch):
    def contract(original, fixed_point, state):
        if state.shape[1] == 8:  # the paths of the replay
            return original(fixed_point, state)
        image = fixed_point.maps(slice(None))
        state[:] = image(image(state))
        return np.ones(state.shape[1], dtype=bool)

    wrapped(newton, "_contract", contract)(patch)


longer_steps_in_blocks = wrapped(
    PerBlock,
    "factor",
    lambda original, linear, function, length: original(linear, function, 1.01 * length),
)


def mirrored_slopes(patch):
    def waves(original, side, indices, differentiated=False):
        right = original(side, indices, differentiated)
        return right._replace(amplitudes=-right.amplitudes) if differentiated else right

    wrapped(Side, "waves", waves)(patch)


# --- The compiled kernels

wrong_product = scaled(pseudospectral, "_through_nodes", 1.3)
wrong_kick_from_cosines = scaled(quadratic_forms, "summed_differences", 1.3)
wrong_sparse_form = scaled(quadratic_forms, "_sparse_form", 1.01)
wrong_squared_differences = scaled(quadratic_forms, "_squared_differences", 1.01)
wrong_panel_form = scaled(quadratic_forms, "_panel_forms", 1.01)
wrong_contraction = scaled(ProductTransform, "contract", 1.3)
wrong_regrouping = scaled(regrouping, "lines_to_lanes", 1 + 1e-6)
wrong_sparse_solves = scaled(sparse_solves, "_solved", 1 + 1e-6)


def louder_draws(patch):
    def louder(fill):
        return lambda out, deviation, add=False: fill(out, 1.002 * deviation, add)

    spoilt(normal_draws, "normal_source", louder)(patch)


def sine_for_the_outer_function(patch):
    def routine(original, work):
        if work.program == "u":
            return original(work)
        return original(work._replace(program=work.program._replace(name="sin")))

    wrapped(pointwise, "routine", routine)(patch)


def formulas_return_their_first_input(patch):
    patch.setattr(elementwise, "applied", lambda _, inputs, __: inputs[0])


def no_update_of_blocks(patch):
    patch.setattr(blocks, "update_blocks", lambda *_: None)


def wrong_window(patch):
    def sampled(original, circle, *arguments):
        return original(circle._replace(sampling=circle.sampling * (1 + 1e-6)), *arguments)

    wrapped(AxisTransform, "_sampled", sampled)(patch)


def _with_longer_steps(kernel, place):
    """Lengthen the step that a kernel of `row_updates` takes as its argument at that place."""

    def longer(original, *arguments):
        return original(*arguments[:place], 1.01 * arguments[place], *arguments[place + 1 :])

    return wrapped(row_updates, kernel, longer)


longer_steps_in_lhs = _with_longer_steps("add_time_sums", 3)
longer_steps_in_rhs = _with_longer_steps("add_multiple", 2)
longer_steps_in_distances = _with_longer_steps("track_distances", 2)

# --- What is made of the paths

larger_parts_along_a_solution = scaled(row_updates, "split_along", 1.0001)
larger_observables = scaled(FormulaFunctional, "__call__", 1.0001)


def smaller_peaks(patch):
    class Smaller(coupling.Peaks):
        def measure(self, states, moved):
            super().measure([0.99 * state for state in states], moved)

    patch.setattr(coupling, "Peaks", Smaller)


def larger_norm_in_higher_moments(patch):
    """Spoil the run's terms, and leave those of the replay, which has eight paths."""

    def see(original, terms, length, weak, strong):
        return original(terms, length, weak, strong if strong.shape[1] == 8 else 1.2 * strong)

    wrapped(HigherTerms, "see", see)(patch)


def louder_coarse_level(patch):
    def louder(result):
        values, first_draws = result
        values[:, 1:] *= 5
        return values, first_draws

    spoilt(expectation_case.LevelCase, "_run", louder)(patch)


# --- Boundary data in t


def source_of_the_data_at_the_start(patch):
    def too_early(original, data, start, end, share_of_the_end):
        return original(data, start, end, 0.0)

    wrapped(BoundaryData, "rate", too_early)(patch)


too_large_increment_of_the_data = spoilt(BoundaryData, "increment", lambda state: 1.001 * state)


# --- The series of a function of A


def series_cut_short(patch):
    def shortened(original, operator, summands):
        return original(operator, [(terms[:-12], values) for terms, values in summands])

    wrapped(series, "summed", shortened)(patch)


def series_of_another_length(patch):
    def stretched(original, product, rates):
        return original(product, 1.0001 * rates)

    wrapped(series, "values_of", stretched)(patch)


series_too_large = spoilt(series, "summed", lambda total: 1.0001 * total)


# --- The exact values and the second reading

wrong_integrals_in_time = spoilt(
    NoiseInTime,
    "over_steps",
    lambda integrals: integrals._replace(covariance=1.001 * integrals.covariance),
)


def too_small_exact_error(patch):
    def smaller(results):
        ((problem, parts),) = results
        errors = replace(parts.errors, final=0.999 * parts.errors.final)
        return [(problem, replace(parts, errors=errors))]

    spoilt(convergence_cases, "exact_errors", smaller)(patch)


def undefined_exact_error_of_a_mode(patch):
    def with_a_hole(original, problem, parts):
        parts = copy.deepcopy(parts)
        parts.by_mode[0] = math.nan
        return original(problem, parts)

    wrapped(convergence_cases, "literal_misfit", with_a_hole)(patch)


undefined_literal_kick = spoilt(LiteralNoise, "kick", lambda pair: (math.nan * pair[0], pair[1]))
undefined_literal_energy = spoilt(
    LiteralNoise, "energy", lambda pair: (math.nan * pair[0], pair[1])
)
undefined_residual_of_a = spoilt(LinearPart, "residual", lambda _: math.nan)
undefined_residual_of_the_space = spoilt(Space, "residual", lambda _: math.nan)
