"""A kick enters with the mean of the semigroup over its step: the best use of an increment."""

from spde_core.scheme.integrators.base import phi_1
from spde_core.scheme.integrators.etd import Etd


class Averaged(Etd):
    name = "averaged"
    whole_step_gain = staticmethod(phi_1)
