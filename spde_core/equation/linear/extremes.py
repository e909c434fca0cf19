"""Surrogates for the spectrum of an assembled A, which serve planning and the test of stability."""

from collections.abc import Callable
from functools import partial

import numpy as np
import scipy

from spde_core.arrays import Array, MaybeComplex
from spde_core.equation.fields.spaces import FieldSpaces
from spde_core.equation.linear.pencil import Pencil
from spde_core.equation.linear.per_mode import PerMode
from spde_core.equation.linear.symbols import Symbol
from spde_core.spaces.sizes import Size

_FEW_UNKNOWNS = 64
_POWER_STEPS, _BISECTIONS = 60, 12


class Surrogate(PerMode):
    """Some numbers that span the spectrum of −A. It takes no step, and has `rows` only by count."""

    def __init__(self, spectrum: MaybeComplex, rows: int, why_not_self_adjoint: str | None) -> None:
        super().__init__(spectrum.real.copy())
        self._spectrum = spectrum if why_not_self_adjoint else spectrum.real
        self._reason, self.factor_size = why_not_self_adjoint, rows

    @property
    def spectrum(self) -> MaybeComplex:
        return self._spectrum

    @property
    def why_no_theorem(self) -> str | None:
        return self._reason or super().why_no_theorem


def quick_bounds(symbol: Symbol, spaces: FieldSpaces, why_no_theorem: str | None) -> Surrogate:
    """Return the frozen symbols of all waves that the spaces can have, with nothing assembled."""
    spectrum = symbol.spectrum(*_range_of_the_laplacian(spaces), is_central=False)
    return Surrogate(spectrum, spaces.rows, why_no_theorem)


def tight_bounds(
    symbol: Symbol,
    spaces: FieldSpaces,
    pencil: Pencil,
    end_time: float,
    why_not_self_adjoint: str | None,
) -> Surrogate:
    """Return the true range of a real spectrum, or else frozen symbols with the true radius."""
    if pencil.is_symmetric:
        growth = max(0.0, -float(quick_bounds(symbol, spaces, None).spectrum.real.min()))
        lowest, highest = _extreme_eigenvalues(pencil, 2 * growth + 1 / end_time)
        above_lowest = np.geomspace(1e-12, 1, 64) * (highest - lowest)
        return Surrogate(lowest + np.append(0, above_lowest), spaces.rows, None)
    lowest, highest = _range_of_the_laplacian(spaces)
    lowest = max(lowest, float(spaces.first.domain.laplacian(Size(2))[-1]) / 4)
    up_to = partial(symbol.spectrum, lowest, is_central=spaces.first.assembler.is_sparse)
    radius, below, above = _spectral_radius(pencil), np.log(lowest), np.log(max(highest, lowest))
    for _ in range(_BISECTIONS):
        middle = (below + above) / 2
        if abs(up_to(np.exp(middle))).max() > radius:
            above = middle
        else:
            below = middle
    return Surrogate(up_to(np.exp(above)), spaces.rows, why_not_self_adjoint)


def _range_of_the_laplacian(spaces: FieldSpaces) -> tuple[float, float]:
    by_space = [space.spectral_bounds().laplacian() for space in spaces.distinct]
    return min(map(np.min, by_space)), max(map(np.max, by_space))


def _extreme_eigenvalues(pencil: Pencil, shift: float) -> tuple[float, float]:
    """Return the least and the greatest eigenvalue of a symmetric pencil.

    The shift must lift all of them above 0. A least one that is only rounding counts as 0.
    """
    if pencil.size <= _FEW_UNKNOWNS:
        identity = np.eye(pencil.size)
        values = scipy.linalg.eigvalsh(pencil.load(identity), pencil.by_mass(identity))
        lowest, highest = float(values[0]), float(values[-1])
    else:
        resolvent = pencil.resolvent(1 / shift).apply
        inverse = _dominant(pencil, lambda values: pencil.by_mass(resolvent(values)), 1e-12)
        lowest, highest = shift * (1 / inverse - 1), _dominant(pencil, pencil.load, 1e-4, "LA")
    rounding = 1e-10 * shift + 1e-14 * abs(highest)
    return (0.0 if abs(lowest) < rounding else lowest), highest


def _dominant(
    pencil: Pencil, load: Callable[[Array], Array], tolerance: float, which: str = "LM"
) -> float:
    """Return the greatest eigenvalue of M⁻¹·load, by Lanczos's method."""
    matrix, mass, inverse = (
        scipy.sparse.linalg.LinearOperator(
            (pencil.size,) * 2, lambda x, f=function: f(x.reshape(-1, 1).copy()), dtype=float
        )
        for function in (load, pencil.by_mass, pencil.from_load)
    )
    start = np.random.default_rng(0).standard_normal(pencil.size)
    values = scipy.sparse.linalg.eigsh(
        matrix, 1, mass, Minv=inverse, which=which, v0=start, tol=tolerance
    )[0]
    return float(values[0])


def _spectral_radius(pencil: Pencil) -> float:
    """Estimate the largest modulus of an eigenvalue, by the mean growth in the power method."""
    vector: Array = np.random.default_rng(0).standard_normal((pencil.size, 1))
    logs = []
    for _ in range(_POWER_STEPS):
        vector = pencil.from_load(pencil.load(vector))
        if not (norm := np.linalg.norm(vector)):
            return 0.0
        vector /= norm
        logs.append(np.log(norm))
    return float(np.exp(np.mean(logs[_POWER_STEPS // 3 * 2 :])))
