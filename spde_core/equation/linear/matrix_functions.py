"""Functions of many small real matrices, from the function's values at a few complex points each.

Most matrices have a sound basis of eigenvectors, and the points are their eigenvalues. One that
lacks it, as the wave's constant mode does, gets Newton's interpolating polynomial. Its divided
differences are analytic in the points, and so equal their mean as the points go round small
circles, on which they stay apart.
"""

import numpy as np

from spde_core.arrays import Array, MaybeComplex

_WORST_CONDITION = 300.0
_RADIUS, _ANGLES = 0.1, 16


class MatrixFunctions:
    """The means to take functions of some matrices (matrix, row, column).

    A function must be real on the real line. Around each eigenvalue it must be analytic within a
    radius of `scale`, or of the eigenvalue's real part if that is greater.
    """

    def __init__(self, matrices: Array, scale: float) -> None:
        self.eigenvalues, vectors = (array.astype(complex) for array in np.linalg.eig(matrices))
        self._identity = np.eye(matrices.shape[1])
        with np.errstate(all="ignore"):
            is_regular = abs(np.linalg.det(vectors)) > 1e-290
            inverses = np.linalg.inv(np.where(is_regular[:, None, None], vectors, self._identity))
            # Fields may differ in their units, and then so do the entries.
            magnified = abs(vectors) @ abs(inverses) / np.sqrt(1 + abs(matrices))
        self._is_sound = is_regular & (magnified.max(axis=(1, 2)) < _WORST_CONDITION)
        self._vectors, self._inverses = vectors[self._is_sound], inverses[self._is_sound]
        self._defective, self._centres = (
            matrices[~self._is_sound],
            self.eigenvalues[~self._is_sound],
        )
        size = len(self._identity)
        turns = np.exp(2j * np.pi * (np.arange(_ANGLES) + 0.5) / _ANGLES)[:, None, None]
        radii = _RADIUS * np.maximum(scale, self._centres.real) * np.arange(1, size + 1) / size
        self._circles = self._centres + turns * radii
        """The points around eigenvalues of defective matrices, as (angle, matrix, eigenvalue)."""
        self.points = np.append(self.eigenvalues[self._is_sound], self._circles)
        """All points at which a function is needed."""

    def from_values(self, values: MaybeComplex) -> Array:
        """Return a function of each matrix, from its values at `points`."""
        count, size = self._vectors.shape[:2]
        results = np.empty((len(self._is_sound), size, size))
        with np.errstate(all="ignore"):
            on_diagonal = values[: count * size].reshape(count, 1, size)
            results[self._is_sound] = ((self._vectors * on_diagonal) @ self._inverses).real
            if len(self._defective):
                around = values[count * size :].reshape(self._circles.shape)
                results[~self._is_sound] = self._interpolated(around).real
        return results

    def _interpolated(self, differences: MaybeComplex) -> MaybeComplex:
        """Sum Newton's polynomial of each defective matrix, from the values on the circles."""
        circles, total = self._circles, np.zeros(self._defective.shape, dtype=complex)
        product = self._identity + total
        for order in range(1, len(self._identity) + 1):
            total += differences[..., 0].mean(axis=0)[:, None, None] * product
            centres = self._centres[:, order - 1, None, None]
            product = product @ (self._defective - centres * self._identity)
            differences = np.diff(differences) / (circles[..., order:] - circles[..., :-order])
        return total
