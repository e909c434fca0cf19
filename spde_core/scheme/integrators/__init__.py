"""The registered integrators. tests/scheme/test_integrators.py runs its suite on each of them."""

import re
from collections.abc import Mapping
from typing import Any, TypeAlias

from spde_core.equation.calculus import NAMES
from spde_core.equation.equation import Equation
from spde_core.errors import InputError, suggestion
from spde_core.formulas.expression import Parameters, number, truth
from spde_core.formulas.spelling import plain_text
from spde_core.scheme.integrators.accelerated import Accelerated
from spde_core.scheme.integrators.averaged import Averaged
from spde_core.scheme.integrators.base import Integrator
from spde_core.scheme.integrators.bdf2 import Bdf2
from spde_core.scheme.integrators.crank_nicolson import CrankNicolson
from spde_core.scheme.integrators.drift_implicit import DriftImplicit
from spde_core.scheme.integrators.etd import Etd
from spde_core.scheme.integrators.explicit_euler import ExplicitEuler
from spde_core.scheme.integrators.exponential_euler import ExponentialEuler
from spde_core.scheme.integrators.from_formulas import FACTORS, FromFormulas
from spde_core.scheme.integrators.heun import Heun
from spde_core.scheme.integrators.implicit_euler import ImplicitEuler
from spde_core.scheme.integrators.midpoint import Midpoint
from spde_core.scheme.integrators.milstein import Milstein
from spde_core.scheme.integrators.splitting import Splitting

INTEGRATORS: dict[str, type[Integrator]] = {
    kind.name: kind
    for kind in (
        *(ImplicitEuler, ExponentialEuler, Etd, CrankNicolson, ExplicitEuler),
        *(Averaged, Accelerated, Milstein, Splitting),
        *(DriftImplicit, Bdf2, Heun, Midpoint),
    )
}
DEFAULT = ImplicitEuler.name
KEYS = ("kind", "tamed", *FACTORS, "name", "order")
IntegratorSource: TypeAlias = str | Mapping[str, Any] | Integrator


def make_integrator(source: object, parameters: Parameters | None = None) -> Integrator:
    """Read an integrator from a name, a mapping such as {"kind": "etd"}, or three formulas."""
    if isinstance(source, Integrator):
        return source
    if isinstance(source, type) and issubclass(source, Integrator):
        raise InputError(
            "integrator",
            f"this is a class. Give an object: {source.__name__}().",
            code="wrong-type",
        )
    given = dict(source) if isinstance(source, Mapping) else {"kind": source}
    for key in given.keys() - set(KEYS):
        raise InputError("integrator", f"the key '{key}' is unknown. {suggestion(str(key), KEYS)}")
    integrator: Integrator
    if given.keys() & set(FACTORS):
        if "kind" in given:
            raise InputError(
                "integrator.kind",
                "the formulas replace it. Give one or the other.",
                code="conflict",
            )
        integrator = FromFormulas(given, parameters or {})
        integrator.name = _checked_name(str(given["name"])) if "name" in given else integrator.name
        if "order" in given:
            integrator.order = number("integrator.order", given["order"])
    else:
        integrator = _registered(given)
    if "tamed" in given:
        integrator.tamed = truth("integrator.tamed", given["tamed"])
    if integrator.tamed and integrator.has_implicit_drift:
        cause = f"{integrator.name} has an implicit drift, which needs no taming."
        raise InputError("integrator", f"{cause} Leave `tamed` out.", code="needs-no-taming")
    return integrator


def why_no_conversion(equation: Equation, calculus: str | None) -> str | None:
    """Return the reason, if an integrator of that calculus cannot take the equation."""
    what = equation.noise.forcing.what_is_not_local
    if not equation.needs_conversion(calculus) or not what:
        return None
    *others, last = (
        name
        for name, kind in INTEGRATORS.items()
        if kind.calculus == equation.calculus and not kind().why_unsupported(equation, 1)
    )
    return (
        f"is {NAMES[str(calculus)]}'s, and the equation is {NAMES[equation.calculus]}'s. With "
        f"{what}, converting one to the other would put a stiff or non-local operator in the "
        f"drift. Use {', '.join(others)} or {last}, or milstein if there is one Brownian motion."
    )


def _registered(given: dict[str, Any]) -> Integrator:
    if "order" in given or {"kind", "name"} <= given.keys():
        cause = "`name` and `order` are for an integrator that is given by formulas."
        raise InputError("integrator", f"{cause} Write {{kind: etd, tamed: true}}, say.")
    typed = str(given.get("kind", given.get("name", DEFAULT)))
    name = re.sub(r"[\s_-]+", "-", plain_text(typed).lower())
    if (plain := name.removeprefix("tamed-")) not in INTEGRATORS:
        raise InputError(
            "integrator", f"'{typed}' is unknown. {suggestion(plain, INTEGRATORS)}", code="unknown"
        )
    integrator = INTEGRATORS[plain]()
    integrator.tamed = plain != name
    return integrator


def _checked_name(name: str) -> str:
    if not re.fullmatch(r"\w[^\n|]{0,59}", name.strip()) or name.strip() in INTEGRATORS:
        cause = f"'{name}' is taken, or is not a label."
        raise InputError("integrator.name", f"{cause} Use up to 60 characters, a letter first.")
    return name.strip()
