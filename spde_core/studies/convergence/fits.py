"""The orders of one error in a series, and the reasons not to quote them."""

import math
from collections.abc import Iterator, Mapping
from dataclasses import replace
from itertools import pairwise

import numpy as np
import scipy
from numpy.typing import NDArray

from spde_core.arrays import Array, Indices
from spde_core.notes import Note
from spde_core.statistics.means import Mean
from spde_core.statistics.orders import LogErrors
from spde_core.studies.convergence.measured import Measured, MeasuredError

_RESOLVED_Z = 3.0
_LARGEST_BIAS = 0.06
"""The most that a reference may shift an order, or this share of an order above 1.

A reference with 16 times the steps stays below it.
"""
_COARSEST_REFERENCE = 0.4
"""The largest that the reference's own error may be, against that of the finest resolution."""
_MOST_DAMPING = 0.1
"""The share of the finest error that half the steps may take away."""
_OUTCLASSED = 2.0
"""The reference's integrator is the wrong one if it has this many times the series' error."""
_OFFER_OF_NEXT = "Or use `reference: next`, which has no such bias."
_LARGEST_FLOOR, _LEAST_ORDER = 0.2, 0.05
_SETTLED_WITHIN = 0.1
"""The largest spread of settled local orders, as a share of the order or of 1/2."""


class Fit:
    """The fit of one error against the resolutions of a series.

    `sizes` are the values of the `refined` size. `gains` says how much finer the reference is in
    each size, and `rival` names the series' integrator if it might serve better than the
    reference's.
    """

    def __init__(
        self,
        error: MeasuredError,
        measured: Measured,
        refined: str,
        sizes: Array,
        gains: Mapping[str, float],
        rival: str | None = None,
    ) -> None:
        self._rival, self._has_no_solution = rival, measured.has_no_solution
        self._reference = measured.reference
        self._error, self._refined, self._sizes, self._gains = error, refined, sizes, gains
        self.notes: list[Note] = []
        self.used: Indices = self._usable(measured)
        """The resolutions that enter the fit."""
        self.logs: LogErrors | None = None
        """The logarithms of the used errors, or None if they give no order."""
        self._corrections = np.ones(len(self.used))
        """Each used error against the true solution, over that against the reference."""
        self._is_distorted = False
        """Whether a note names something that distorts the finest errors."""
        if obstacle := self._obstacle():
            self.notes.append(obstacle)
        elif len(self.used) >= 2:
            self.logs = self._logs()
            distortions = list(self._distortions())
            self._is_distorted = bool(distortions)
            self.notes += filter(None, [error.trust.note, *distortions])

    def order(self, measure: Array, chosen: slice = slice(None)) -> Mean:
        """Fit the order against a measure of the resolutions, over the `chosen` used ones."""
        assert self.logs is not None
        return self.logs.order(measure[self.used], chosen)

    def reference_bias(self, measure: Array) -> float:
        """Return the order, less what it would be against the true solution."""
        if not self._gains or not np.isfinite(self._corrections).all():
            return math.nan
        return -LogErrors(np.log(self._corrections)).order(measure[self.used]).value + 0.0

    def unsettled(self, measure: Array) -> Iterator[Note]:
        """Yield a note if the local orders differ by more than their sampling explains."""
        if self.logs is None or (np.diff(measure[self.used]) == 0).any():
            return
        local = [self.order(measure, slice(i, i + 2)) for i in range(len(self.used) - 1)]
        margin = _RESOLVED_Z * self._error.trust.widening
        # An order with no sampling error has no slack, even if the margin is infinite.
        slacks = [margin * order.standard_error if order.standard_error else 0 for order in local]
        highest = max(order.value - slack for order, slack in zip(local, slacks, strict=True))
        lowest = min(order.value + slack for order, slack in zip(local, slacks, strict=True))
        if highest - lowest > _SETTLED_WITHIN * max(0.5, abs(self.order(measure).value)):
            listed = ", ".join(f"{order.value:.2f}" for order in local)
            # Finer ones would only come nearer to a floor, or to the reference.
            remedy = "" if self._is_distorted else "Add finer resolutions."
            yield Note("unsettled-order", f"The local orders have not settled: {listed}.", remedy)

    def _usable(self, measured: Measured) -> Indices:
        """Return the resolutions that can enter the fit, and note why the others cannot."""
        error, unstable = self._error, np.array(measured.unstable)
        rounded = (abs(error.values) <= error.rounding) & ~unstable
        if measured.reference_is_unstable:
            text = "No order: even the reference is unstable."
            self.notes.append(Note("unstable-reference", text, measured.remedy))
            return np.empty(0, dtype=np.intp)
        used = np.flatnonzero(~unstable & ~rounded)
        outcome = "No order:" if len(used) < 2 else "Left out of the fit:"
        if unstable.any():
            text = f"{outcome} the scheme is unstable at {self._at(unstable)}."
            self.notes.append(Note("unstable-resolution", text, measured.remedy))
        if rounded.any():
            text = f"{outcome} the error is 0, or only rounding, at {self._at(rounded)}."
            self.notes.append(Note("only-rounding", text))
        return used

    def _at(self, chosen: NDArray[np.bool_]) -> str:
        return f"{self._refined} = {', '.join(f'{size:.0f}' for size in self._sizes[chosen])}"

    def _obstacle(self) -> Note | None:
        """Return the reason why the usable errors give no order, if there is one."""
        error = self._error
        if len(self.used) < 2:
            return None
        if error.name != "weak":  # a functional may have a mean although the norm has none
            return _no_solution("No order") if self._has_no_solution else None
        if error.samples is not None:
            resolved = [abs(Mean.of(error.samples[:, i]).z) >= _RESOLVED_Z for i in self.used]
            if not any(resolved):  # they may well be 0, whatever the paths
                return Note(
                    "unresolved-error",
                    "No order: every error is within three standard errors of 0.",
                )
            if not all(resolved):
                return Note(
                    "unresolved-error",
                    "No order: an error is within three standard errors of 0.",
                    "Raise `paths`.",
                )
        if np.ptp(np.sign(error.values[self.used])):
            return Note("changing-sign", "No order: the error changes its sign.")
        return None

    def _logs(self) -> LogErrors:
        error = self._error
        if error.samples is None:
            return LogErrors(np.log(abs(error.values[self.used])))
        logs = LogErrors.of_samples(error.samples[:, self.used], error.power)
        # The samples may be rescaled, which leaves the covariances of the logarithms as they are.
        return replace(logs, values=np.log(abs(error.values[self.used])))

    def _distortions(self) -> Iterator[Note]:
        """Yield a note for each thing that makes the order differ from the scheme's true one."""
        error, floor = self._error, self._error.floor
        if self._has_no_solution:
            yield _no_solution("This order may mean nothing")
            return
        yield from self._of_the_step()
        is_finest_used = self.used[-1] == len(self._sizes) - 1  # which the floor is a share of
        has_floor = bool(floor.sizes) and abs(floor.share) > _LARGEST_FLOOR and is_finest_used
        if has_floor:
            names = " and ".join(f"`{name}`" for name in floor.sizes)
            text = (
                f"The error has a floor from {names}, which the series does not refine: that is "
                f"{floor.share:.0%} of the finest resolution's squared error."
            )
            if floor.share < 0:
                text = (
                    f"The error from {names}, which the series does not refine, cancels a part of "
                    "the others. So the finest errors are too small, and the order is too high."
                )
            yield Note("error-floor", text, f"Raise or refine {names}.")
        if error.quadrature > 0.3 * self._finest_error:
            remedy = (
                "Give all resolutions one fine rule: "
                "set `quadrature` to three times the reference's J, plus 50."
            )
            if self._reference == "solution":
                remedy = "Raise `quadrature`."
            text = "The finest errors are no larger than the quadrature's."
            yield Note("quadrature-floor", text, remedy)
        if self._reference == "next" and self.order(self._sizes).value < _LEAST_ORDER:
            yield Note(
                "no-convergence",
                "The differences hardly fall, so these resolutions do not show that the scheme "
                "converges.",
                "Add finer ones.",
            )
        if self._gains and not (error.reference is None and has_floor):
            yield from self._of_the_reference()

    @property
    def _finest_error(self) -> float:
        return float(abs(self._error.values[self.used[-1]]))

    def _of_the_reference(self) -> Iterator[Note]:
        """Set the corrections for the reference's own error, and note one that is too large."""
        error, finest = self._error, self._finest_error
        if error.reference is not None:
            self._corrections = np.array(error.reference.corrections)[self.used]
            reference_error = error.reference.distance
        elif probed := error.weak_reference:
            if not probed.is_resolved:
                yield from self._of_an_unresolved_reference(probed.standard_error)
                return
            reference_error, self._corrections = (
                abs(probed.value),
                self._weak_corrections(probed.value),
            )
        else:
            reference_error = self._weak_reference_error()
            self._corrections = 1 + reference_error / abs(error.values[self.used])
        bias, order = self.reference_bias(self._sizes), self.order(self._sizes).value
        share = (
            reference_error / (finest * self._corrections[-1])
            if math.isfinite(reference_error)
            else 1.0
        )
        if math.isnan(share):  # the reference's error is larger than the distance to it
            share = reference_error / finest
        if abs(bias) > _LARGEST_BIAS * max(1, order - bias) or share > _COARSEST_REFERENCE:
            yield self._coarse_reference(share, bias)

    def _coarse_reference(self, share: float, bias: float) -> Note:
        """Word the note on a reference that has this share of the finest error, and this bias."""
        reference, names = self._error.reference, self._reference_keys()
        remedy = f"Raise {names}. {_OFFER_OF_NEXT}"
        if reference and reference.shrinking >= 1:
            remedy = (
                "Its last refinement changed it no less than the one before, so either all "
                "the sizes are far too coarse, or there is no solution in this norm."
            )
        elif self._is_reference_outclassed(share):
            remedy = (
                f"Its integrator is less accurate here than {self._rival}, so give that as "
                f"`reference.integrator`, or raise {names}. {_OFFER_OF_NEXT}"
            )
        size = "h" if "refinements" in self._gains and self._refined == "J" else self._refined
        change = f"adds about {bias:.2f} to" if bias >= 0 else f"takes about {-bias:.2f} from"
        effect = "" if math.isnan(bias) else f", and {change} the order in {size}"
        return Note(
            "coarse-reference",
            "The reference is too coarse to trust this order: its own error is about "
            f"{share:.0%} of the finest resolution's{effect}.",
            remedy,
        )

    def _reference_keys(self) -> str:
        """List the keys that would make the reference finer."""
        keys = ("n", "refinements" if "refinements" in self._gains else "J", "L")
        return " and ".join(f"`reference.{name}`" for name in keys if name in self._gains)

    def _weak_corrections(self, reference_error: float) -> Array:
        """Return each true error over the measured one, or NaN where their signs differ."""
        ratios = 1 + reference_error / self._error.values[self.used]
        return np.where(ratios > 0, ratios, np.nan)

    def _of_an_unresolved_reference(self, standard_error: float) -> Iterator[Note]:
        """Note a weak error of the reference that may hide in the first batch's sampling error.

        It matters if it could move the order by more than the order's own interval allows for.
        """
        order = self.order(self._sizes)
        self._corrections = 1 + 2 * standard_error / abs(self._error.values[self.used])
        possible_bias = abs(self.reference_bias(self._sizes))
        self._corrections = np.full(len(self.used), np.nan)
        if not possible_bias <= max(_LARGEST_BIAS * max(1, order.value), 2 * order.standard_error):
            remedy = f"Raise {self._reference_keys()}"
            if self._rival:
                remedy = f"Give {self._rival} as `reference.integrator`"
            yield Note(
                "unresolved-reference",
                "The reference has another integrator, and the first batch does not show whether "
                "its own weak error matters.",
                f"{remedy}, and see whether the order stays. {_OFFER_OF_NEXT}",
            )

    def _is_reference_outclassed(self, share: float) -> bool:
        """Tell whether the reference's integrator is far worse than the series' at equal steps.

        `share` is the reference's error over the finest resolution's, at their different steps.
        """
        if not self._rival or "n" not in self._gains:
            return False
        strong, weak = self._error.reference, self._error.weak_reference
        if strong:
            per_halving = math.sqrt(strong.shrinking)
        else:
            per_halving = weak.shrinking if weak else math.inf
        return bool(share > _OUTCLASSED * per_halving ** math.log2(self._gains["n"]))

    def _of_the_step(self) -> Iterator[Note]:
        """Note a step that all the schemes share, if the errors in space depend on it."""
        effect, sizes = self._error.step_effect, self._sizes
        remedy = "Raise `n` until this note goes, or refine it too with a formula such as J**2."
        if "refinements" in self._gains:
            remedy = "Raise `n` until this note goes."
        if effect.is_unknown:
            yield Note(
                "single-step",
                "A single step cannot show whether it damps the modes that are refined.",
            )
        elif effect.on_finest < 1 - _MOST_DAMPING:
            yield Note(
                "damping-step",
                "The time step damps the modes that are refined, so this is not the equation's "
                "order in space: with half the steps, the finest resolution's error falls by "
                f"{1 - effect.on_finest:.0%}.",
                remedy,
            )
        elif effect.on_coarsest > 0 and self._error.name != "weak":
            change = math.log(effect.on_coarsest / effect.on_finest, sizes[-1] / sizes[0])
            if abs(change) > _LARGEST_BIAS * max(1, self.order(sizes).value):
                yield Note(
                    "step-dependent-order",
                    "The order in space depends on the time step: with half the steps, it changes "
                    f"by {change:+.2f}.",
                    remedy,
                )

    def _weak_reference_error(self) -> float:
        """Extrapolate the reference's weak error from the last two of the series.

        Weak errors subtract, so those two are C·(size^−p − reference^−p), which fixes p.
        """
        (coarse, fine), sizes = abs(self._error.values[self.used[-2:]]), self._sizes[self.used[-2:]]
        gain = self._gains.get(self._refined, 1.0) * self._sizes[-1] / sizes[1]
        step = sizes[1] / sizes[0]

        def excess(order: float) -> float:
            return float((step**order - gain**-order) / (1 - gain**-order) - coarse / fine)

        for low, high in pairwise((0.01, 1, 4, 16)):
            if gain > 1 and excess(low) < 0 <= excess(high):
                return float(fine / (gain ** scipy.optimize.brentq(excess, low, high) - 1))
        return math.inf if gain > 1 and excess(0.01) >= 0 else 0.0


def _no_solution(outcome: str) -> Note:
    return Note(
        "rough-noise",
        f"{outcome}: the noise is too rough for a solution in this norm. The variances of the "
        "modes have no finite sum, so the true errors are infinite.",
        "Let `covariance` decay faster, or lower `sobolev`.",
    )
