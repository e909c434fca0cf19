"""The orders of one error in a series, and the reasons not to quote them."""

import math
from collections.abc import Iterator, Mapping
from dataclasses import replace
from itertools import pairwise

import numpy as np
import scipy
from numpy.typing import NDArray

from spde_core.arrays import Array, Indices
from spde_core.statistics.means import Mean
from spde_core.statistics.orders import LogErrors
from spde_core.studies.convergence.measured import Measured, MeasuredError

_RESOLVED_Z = 3.0
_LARGEST_BIAS = 0.06
"""Of an order, or a share of it above 1. A reference with 16 times the steps stays below this."""
_COARSEST_REFERENCE = 0.4
"""The largest that the reference's own error may be, against that of the finest resolution."""
_FOR_STABILITY = "Raise `n`, or use `integrator: drift-implicit` if the drift is stiff."
_LARGEST_FLOOR = 0.2
_SETTLED_WITHIN = 0.1
"""The spread of the local orders, as a share of the order or of 1/2."""


class Fit:
    """`sizes` are the refined size's values. `gains` says how much finer the reference is."""

    def __init__(
        self,
        error: MeasuredError,
        measured: Measured,
        refined: str,
        sizes: Array,
        gains: Mapping[str, float],
    ) -> None:
        self._error, self._refined, self._sizes, self._gains = error, refined, sizes, gains
        self.notes: list[str] = []
        self.used: Indices = self._usable(measured)
        """The resolutions that enter the fit."""
        self.logs: LogErrors | None = None
        self._corrections = np.ones(len(self.used))
        if obstacle := self._obstacle():
            self.notes.append(obstacle)
        elif len(self.used) >= 2:
            self.logs = self._logs()
            self.notes += self._warnings()

    def order(self, measure: Array, chosen: slice = slice(None)) -> Mean:
        assert self.logs is not None
        return self.logs.order(measure[self.used], chosen)

    def reference_bias(self, measure: Array) -> float:
        """The order, less what it would be against the true solution."""
        if not self._gains or not np.isfinite(self._corrections).all():
            return math.nan
        return -LogErrors(np.log(self._corrections)).order(measure[self.used]).value + 0.0

    def unsettled(self, measure: Array) -> Iterator[str]:
        if self.logs is None or (np.diff(measure[self.used]) == 0).any():
            return
        local = [self.order(measure, slice(i, i + 2)) for i in range(len(self.used) - 1)]
        margin = _RESOLVED_Z * self._error.trust.widening
        highest = max(o.value - (o.standard_error and margin * o.standard_error) for o in local)
        lowest = min(o.value + (o.standard_error and margin * o.standard_error) for o in local)
        if highest - lowest > _SETTLED_WITHIN * max(0.5, abs(self.order(measure).value)):
            listed = ", ".join(f"{order.value:.2f}" for order in local)
            yield f"The local orders have not settled: {listed}. Add finer resolutions."

    def _usable(self, measured: Measured) -> Indices:
        error, unstable = self._error, np.array(measured.unstable)
        rounded = (abs(error.values) <= error.rounding) & ~unstable
        if measured.reference_is_unstable:
            self.notes.append(f"No order: even the reference is unstable. {_FOR_STABILITY}")
            return np.empty(0, dtype=np.intp)
        used = np.flatnonzero(~unstable & ~rounded)
        outcome = "No order:" if len(used) < 2 else "Left out of the fit:"
        if unstable.any():
            self.notes.append(
                f"{outcome} the scheme is unstable at {self._at(unstable)}. {_FOR_STABILITY}"
            )
        if rounded.any():
            self.notes.append(
                f"{outcome} the error is 0, or only rounding, at {self._at(rounded)}."
            )
        return used

    def _at(self, chosen: NDArray[np.bool_]) -> str:
        return f"{self._refined} = {', '.join(f'{size:.0f}' for size in self._sizes[chosen])}"

    def _obstacle(self) -> str | None:
        error = self._error
        if error.name != "weak" or len(self.used) < 2:
            return None
        if error.samples is not None and any(
            abs(Mean.of(error.samples[:, index]).z) < _RESOLVED_Z for index in self.used
        ):
            return "No order: an error is within three standard errors of 0. Raise `paths`."
        if np.ptp(np.sign(error.values[self.used])):
            return "No order: the error changes its sign."
        return None

    def _logs(self) -> LogErrors:
        error = self._error
        if error.samples is None:
            return LogErrors(np.log(abs(error.values[self.used])))
        logs = LogErrors.of_samples(error.samples[:, self.used], error.power)
        return replace(logs, values=np.log(abs(error.values[self.used])))

    def _warnings(self) -> Iterator[str]:
        error, (fixed, share) = self._error, self._error.floor
        finest = abs(error.values[self.used[-1]])
        if error.trust.reason:
            yield error.trust.reason
        if has_floor := bool(fixed) and share > _LARGEST_FLOOR:
            names = " and ".join(f"`{name}`" for name in fixed)
            yield (
                f"The error has a floor from {names}, which the series does not refine: that is "
                f"{share:.0%} of the finest resolution's squared error. Raise or refine {names}."
            )
        if error.quadrature > 0.3 * finest:
            yield (
                "The finest errors are no larger than the quadrature's. Give all resolutions one "
                "fine rule: set `quadrature` to three times the reference's J, plus 50."
            )
        if not self._gains or (error.reference is None and has_floor):
            return
        if error.reference is not None:
            self._corrections = np.array(error.reference.corrections)[self.used]
            own = error.reference.own
        else:
            own = self._weak_reference_error()
            self._corrections = 1 + own / abs(error.values[self.used])
        bias, order = self.reference_bias(self._sizes), self.order(self._sizes).value
        share = own / (finest * self._corrections[-1]) if math.isfinite(own) else 1.0
        if abs(bias) > _LARGEST_BIAS * max(1, order - bias) or share > _COARSEST_REFERENCE:
            keys = ("n", "refinements" if "refinements" in self._gains else "J", "L")
            names = " and ".join(f"`reference.{name}`" for name in keys if name in self._gains)
            size = "h" if "refinements" in self._gains and self._refined == "J" else self._refined
            effect = (
                "" if math.isnan(bias) else f", and adds about {bias:.2f} to the order in {size}"
            )
            yield (
                f"The reference is too coarse to trust this order: its own error is about "
                f"{share:.0%} of the finest resolution's{effect}. Raise {names}."
            )

    def _weak_reference_error(self) -> float:
        """Weak errors subtract: the last two are C·(size^−p − reference^−p), which fixes p."""
        (coarse, fine), sizes = abs(self._error.values[self.used[-2:]]), self._sizes[self.used[-2:]]
        gain = self._gains.get(self._refined, 1.0) * self._sizes[-1] / sizes[1]
        step = sizes[1] / sizes[0]

        def excess(order: float) -> float:
            return float((step**order - gain**-order) / (1 - gain**-order) - coarse / fine)

        for low, high in pairwise((0.01, 1, 4, 16)):
            if gain > 1 and excess(low) < 0 <= excess(high):
                return float(fine / (gain ** scipy.optimize.brentq(excess, low, high) - 1))
        return math.inf if gain > 1 and excess(0.01) >= 0 else 0.0
