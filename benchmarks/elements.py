"""Finite elements against a script with scikit-fem and `splu`. `make bench` runs it.

The script steps all its paths together, and has the best of two orderings and of three batch sizes.
It takes scikit-fem's default rule of three nodes per triangle, where we take six or more. With few
levels it must give our field from the same increments. With as many levels as unknowns it sums the
noise at the vertices by a sine transform, which is cheaper than integrating it as we do.
"""

from collections.abc import Callable, Iterator
from functools import partial

import numpy as np
import scipy
import skfem
from skfem.models.poisson import laplace, mass

from benchmarks.timing import best_times, on_one_core, one_batch, print_table
from spde_core import Discretisation, Equation, simulate
from spde_core.arrays import Array
from spde_core.scheme.problem import Problem

STEPS, END = 8, 0.05
DT, FEW = END / STEPS, 16
KEYS = {"covariance": "l**-3", "initial": "sin(pi*x)*sin(pi*y)", "end_time": END}
NONLINEAR = {"noise": "cos(u)", "drift": "u - u**3"}


class Script:
    def __init__(self, problem: Problem, ordering: str) -> None:
        domain, J, self.is_additive = (
            problem.equation.domain,
            problem.scheme.solution_size,
            problem.drift.is_zero,
        )
        lines = [np.linspace(0, 1, J.count + 1)] * 2
        mesh = (
            skfem.MeshTri.init_circle(J.refinements)
            if domain.is_refined
            else skfem.MeshTri.init_tensor(*lines)
        )
        basis = skfem.Basis(mesh, skfem.ElementTriP1())
        self.free = free = mesh.interior_nodes()
        self.points, self.mass = mesh.p[:, free], mass.assemble(basis)[free][:, free]
        matrix = self.mass + DT * laplace.assemble(basis)[free][:, free]
        options = {"SymmetricMode": ordering != "COLAMD"}
        self.solve = scipy.sparse.linalg.splu(matrix.tocsc(), ordering, options=options).solve
        rows = np.tile(np.arange(basis.dx.size), 3)
        columns = np.repeat(basis.element_dofs, basis.dx.shape[1], axis=1).ravel()
        values = np.concatenate([own[0].value.ravel() for own in basis.basis])
        self.to_nodes = scipy.sparse.csr_array((values, (rows, columns)))[:, free]
        self.to_loads = (self.to_nodes.T * basis.dx.ravel()).tocsr()
        x, y = basis.global_coordinates().value.reshape(2, -1, 1)
        self.start = scipy.sparse.linalg.cg(
            self.mass, self.to_loads @ (np.sin(np.pi * x) * np.sin(np.pi * y)), rtol=1e-9
        )[0]
        self.deviations, self.side = np.sqrt(problem.noise.variances)[:, None], J.count - 1
        self.modes = None
        if problem.scheme.L == FEW:
            self.modes = domain.eigenfunctions({"x": x, "y": y}, problem.scheme.levels)
            self.modes = self.to_loads @ self.modes if self.is_additive else self.modes

    def __call__(self, draw: Callable[..., Array], paths: int) -> Array:
        U = np.repeat(self.start[:, None], paths, axis=1)
        for _ in range(STEPS):
            if self.modes is None:
                weights = self.deviations[: self.side**2] * draw(self.side**2, paths)
                at_vertices = scipy.fft.dstn(
                    weights.reshape(self.side, self.side, paths), 1, axes=(0, 1)
                )
                wiener = self.to_nodes @ at_vertices.reshape(-1, paths) / 2
            else:
                wiener = self.modes @ (self.deviations * draw(FEW, paths))
            if not self.is_additive:
                u = self.to_nodes @ U
                wiener = self.to_loads @ (np.cos(u) * wiener + DT * (u - u * u * u))
            U = self.solve(self.mass @ U + wiener)
        return U


def require_agreement(script: Script, problem: Problem) -> None:
    increments = np.random.default_rng(1).normal(0, DT**0.5, (FEW, 1, STEPS))
    run = simulate(
        problem.equation,
        problem.scheme.asked,
        increments=list(increments),
        terms=False,
        keep="final",
    )
    nearest = scipy.spatial.cKDTree(np.column_stack([run["node_x"], run["node_y"]])).query(
        script.points.T
    )[1]
    by_step = iter(increments.transpose(2, 0, 1))
    theirs = script(lambda *_: next(by_step), 1)[:, 0]
    np.testing.assert_allclose(run["coefficients"].values[0, 0, nearest], theirs, atol=2e-3)


def rows() -> Iterator[list[object]]:
    generator = np.random.Generator(np.random.SFC64(1))

    def draw(*shape: int) -> Array:
        return generator.standard_normal(shape) * DT**0.5

    squares = [{"J": J, "spatial": "elements"} for J in (100, 320)]
    cases = [
        ("square", size, keys, L)
        for size in squares
        for keys, L in (({}, FEW), (NONLINEAR, FEW), (NONLINEAR, None))
    ]
    cases += [("disc", {"refinements": count}, NONLINEAR, FEW) for count in (6, 8)]
    for domain, size, keys, L in cases:
        problem = Problem(
            Equation(domain=domain, **KEYS, **keys), Discretisation(steps=STEPS, L=L, **size)
        )
        scripts = [Script(problem, ordering) for ordering in ("COLAMD", "MMD_AT_PLUS_A")]
        if L:
            require_agreement(scripts[0], problem)
        runs = {(own, paths): partial(own, draw, paths) for own in scripts for paths in (1, 8, 32)}
        times = best_times(runs | {None: one_batch(problem)}, rounds=1)
        own, best = (
            times.pop(None) / problem.conventions.batch_paths,
            min(t / key[1] for key, t in times.items()),
        )
        figures = (f"{1e3 * seconds / STEPS:,.2f}" for seconds in (own, best))
        equation = "g = cos u, f = u − u³" if keys else "additive"
        yield [
            domain,
            f"{problem.space.rows:,}",
            f"{problem.scheme.L:,}",
            equation,
            *figures,
            best / own,
        ]


def main() -> None:
    print_table(
        "Milliseconds per path and step with elements of degree 1, draws included",
        ["Domain", "unknowns", "L", "equation", "ours", "the script", "lead"],
        rows(),
    )


if __name__ == "__main__":
    on_one_core()
    main()
