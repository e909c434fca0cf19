"""A kick enters with the mean of the semigroup over its step: the best use of an increment."""

from spde_core.scheme.integrators.base import mean_decay
from spde_core.scheme.integrators.etd import Etd


class Averaged(Etd):
    name = "averaged"
    whole_step_gain = staticmethod(mean_decay)
