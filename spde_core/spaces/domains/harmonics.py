"""Transforms of real spherical harmonics: by matrices in latitude, and waves in longitude."""

import math

import numpy as np
import scipy

from spde_core.arrays import Array, Indices
from spde_core.kernels import fastest
from spde_core.kernels.nufft import Waves
from spde_core.kernels.transforms import WaveTransform
from spde_core.spaces.quadrature.rules import Rules

_ORDERS_OF_A_BAND = 16


class Harmonics:
    """Some spherical harmonics on a product of rules in longitude and latitude.

    No degree is below its order. So the orders go in bands, each with a table of only its degrees.
    """

    def __init__(self, rules: Rules, modes: Indices, radius: float, plain: bool) -> None:
        around, down = rules
        degree = np.sqrt(modes).astype(np.intp)
        order = modes - degree * (degree + 1)
        degrees, degree_places = np.unique(degree, return_inverse=True)
        # The orders are ranked as 0, −1, 1, −2, 2, …
        ranks, order_places = np.unique(2 * abs(order) - (order < 0), return_inverse=True)
        orders = (ranks + 1) // 2
        # SciPy's functions carry the Condon–Shortley sign, which real harmonics do not.
        heights = np.where(orders, math.sqrt(2), 1) * (-1.0) ** orders / radius
        waves = Waves(orders, heights * np.where(ranks % 2, -1j, 1))
        kind = WaveTransform if plain else fastest(WaveTransform)
        self.first = kind(waves, around.nodes, around.weights)
        """The transform along the first axis, which is the longitude."""

        top = int(degrees[-1])
        legendre = scipy.special.sph_legendre_p_all(top, top, down.nodes)[0]
        self._places, self._rows, self._latitudes = np.empty_like(modes), 0, len(down.nodes)
        self._bands: list[tuple[slice, slice, Array, Array]] = []
        """Each band's orders, its rows in a padded array, and its tables there and back."""
        for start in range(0, len(orders), _ORDERS_OF_A_BAND):
            band = slice(start, start + _ORDERS_OF_A_BAND)
            lowest = int(np.searchsorted(degrees, orders[start]))
            table = legendre[degrees[lowest:], orders[band, None]]
            is_inside = order_places // _ORDERS_OF_A_BAND == start // _ORDERS_OF_A_BAND
            within = (order_places - start) * table.shape[1] + degree_places - lowest
            self._places[is_inside] = self._rows + within[is_inside]
            rows = slice(self._rows, self._rows + table.shape[0] * table.shape[1])
            self._bands.append((band, rows, table.swapaxes(1, 2).copy(), table * down.weights))
            self._rows = rows.stop

    def synthesise(self, coefficients: Array) -> Array:
        return self.first.synthesise(self.expand(coefficients)).reshape(-1, coefficients.shape[1])

    def analyse(self, values: Array) -> Array:
        return self.contract(self.first.analyse(values.reshape(len(self.first.weights), -1)))

    def expand(self, coefficients: Array) -> Array:
        """Synthesise in latitude alone, which gives (order, latitude and path)."""
        paths = coefficients.shape[1]
        padded = np.zeros((self._rows, paths))
        values = np.empty((self.first.modes, self._latitudes, paths))
        padded[self._places] = coefficients
        for band, rows, table, _ in self._bands:
            np.matmul(table, padded[rows].reshape(len(table), -1, paths), out=values[band])
        return values.reshape(self.first.modes, -1)

    def contract(self, values: Array) -> Array:
        """Analyse in latitude what has been analysed in longitude."""
        values = values.reshape(self.first.modes, self._latitudes, -1)
        padded = np.empty((self._rows, paths := values.shape[2]))
        for band, rows, _, weighted in self._bands:
            np.matmul(weighted, values[band], out=padded[rows].reshape(len(weighted), -1, paths))
        return padded[self._places]
