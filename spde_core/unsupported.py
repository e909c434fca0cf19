"""What users ask for that spde-sweep cannot do, by the words that they try. The README lists it."""

import re

_FEATURES = (
    (
        r"l[eé]vy\w*|poisson\w*|jumps?|jump_\w+|hurst\w*|fbm|fractional_brownian\w*",
        "Lévy and fractional noise are",
        "The noise must be a Wiener process.",
    ),
    (r"stratonovich|calculus", "Stratonovich noise is", "Add its Itô correction to `drift`."),
    (
        r"fem|finite_(element|volume)s?|elements|mesh",
        "Finite elements and volumes are",
        "`spatial` can be spectral or differences.",
    ),
    (r"systems?|components|species|equations", "Systems of equations are", "Give one equation."),
    (
        r"boundary_(values?|data)|inhomogeneous\w*|robin|mixed",
        "Non-zero boundary values, and Robin or mixed conditions, are",
        "Subtract a function that has the boundary values, and move its terms to `drift`.",
    ),
    (
        r"dis[ck]|ball|annulus|triangle|polygon|l_shape\w*",
        "Domains other than boxes and the sphere are",
        "With noise in t alone, give the domain's `eigenvalues`.",
    ),
    (
        r"u_?[xyz]{2,}|u_t+",
        "Higher derivatives and derivatives in time are",
        "Put the linear part in `diffusivity` and `power`.",
    ),
)


def why_unsupported(word: str) -> str | None:
    plain = re.sub(r"[\s-]+", "_", word.strip().lower())
    for pattern, feature, advice in _FEATURES:
        if re.fullmatch(pattern, plain):
            return f"{feature} not supported. {advice}"
    return None
