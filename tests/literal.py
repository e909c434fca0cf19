"""The paper's formulas on the unit interval, written out slowly. Shares no code with spde_core."""

from dataclasses import dataclass
from itertools import pairwise

import numpy as np

_roots, _weights = np.polynomial.legendre.leggauss(200)
X, W = (_roots + 1) / 2, _weights / 2


def sines(count, x=X):
    return np.sqrt(2) * np.sin(np.pi * np.outer(np.arange(1, count + 1), x))


@dataclass
class Scheme:
    diffusivity: float
    J: int
    q: list
    nodes: list

    def __post_init__(self):
        self.lam = self.diffusivity * (np.pi * np.arange(1, self.J + 1)) ** 2
        self.tau = sorted({t for level in self.nodes for t in level})

    def resolvent(self, start, end):
        product = np.ones(self.J)
        for before, after in pairwise(self.tau):
            if start <= before and after <= end:
                product /= 1 + self.lam * float(after - before)
        return product

    def spans(self):
        for level, nodes in enumerate(self.nodes):
            for index, (start, end) in enumerate(pairwise(nodes)):
                yield level, index, start, end

    def largest_weight(self):
        return max(
            sum(
                self.lam * self.resolvent(start, after) ** 2 * float(after - before)
                for before, after in pairwise(self.tau)
                if after >= end
            ).max()
            for _, _, start, end in self.spans()
        )

    def run(self, g, xi, increments, iota=0.0, drift=None):
        """The convolution form. Returns X at the merged nodes, LHS and RHS."""
        h = sines(max(self.J, len(self.q)))
        modes, states = h[: self.J], {self.tau[0]: np.asarray(xi)}

        def column(level, time):
            values = g(float(time), X, states[time] @ modes)
            return np.sqrt(self.q[level]) * (modes @ (W * values * h[level]))

        lhs = 0.0
        for before, now in pairwise(self.tau):
            y = np.zeros(self.J)
            for level, index, start, end in self.spans():
                if end <= now:
                    y += (
                        self.resolvent(start, now) * column(level, start) * increments[level][index]
                    )
            states[now] = self.resolvent(0, now) * xi + y
            for start, end in pairwise(self.tau) if drift else ():
                if end <= now:
                    f = modes @ (W * drift(float(start), X, states[start] @ modes))
                    states[now] += self.resolvent(start, now) * f * float(end - start)
            lhs += float(now - before) * self.lam ** (2 * iota + 1) @ y**2
        rhs = sum(
            float(end - start) * self.lam ** (2 * iota) @ column(level, start) ** 2
            for level, _, start, end in self.spans()
        )
        return np.array(list(states.values())), lhs, rhs

    def gain(self, mode, time, s, g=lambda t: 1.0):
        """For diagonal noise, k(s) in X_mode(time) = Rξ + ∫ k(s) dβ(s); X is held."""
        node = max(t for t in self.tau if t <= time)
        if mode < min(self.J, len(self.q)):
            for start, end in pairwise(self.nodes[mode]):
                if start < s <= end <= node:
                    return (
                        np.sqrt(self.q[mode]) * g(float(start)) * self.resolvent(start, node)[mode]
                    )
        return 0.0
