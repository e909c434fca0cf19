"""What changes the hash of a user's code, what does not, and that a pickle holds the code."""

import itertools
import pickle
import subprocess
import sys
import textwrap

import pytest

from spde_core.studyfile.python_file import read_program, study_of
from spde_core.usercode.identity import identify
from spde_core.usercode.pickling import pickled_whole
from tests.helpers import ROOT

# Each program's f(1) uses the number 2, which an edit makes 3. A line of dashes starts a module.
PROGRAMS = {
    "constant": "def f(u): return 2*u",
    "global": "K = 2\ndef f(u): return K*u",
    "default": "def f(u, k=2): return k*u",
    "keyword default": "def f(u, *, k=2): return k*u",
    "closure": "f = (lambda k: lambda u: k*u)(2)",
    "helper of a helper": "def h(): return 2\ndef g(): return h()\ndef f(u): return g()*u",
    "comprehension": "K = 2\ndef f(u): return sum(K*u for _ in [0])",
    "recursion": "def f(u): return 2 if u == 0 else f(u - 1)",
    "function's attribute": "def f(u): return f.k*u\nf.k = 2",
    "array": "import numpy as np\nA = np.ones(5000); A[4500] = 2\ndef f(u): return A.sum()*u",
    "sparse matrix": "import scipy.sparse as s\nA = 2*s.eye(4).tocsr()\ndef f(u): return A.sum()",
    "set": "S = {'a', 'b', 'c', 2}\ndef f(u): return sum(s for s in S if isinstance(s, int))",
    "dictionary of functions": "D = {'g': lambda u: 2*u}\ndef f(u): return D['g'](u)",
    "partial": "import functools, operator\nf = functools.partial(operator.mul, 2)",
    "cache": "import functools\n@functools.cache\ndef g(): return 2\ndef f(u): return g()",
    "decorator": """
        import functools
        def scaled(g):
            @functools.wraps(g)
            def wrapper(u): return 2*g(u)
            return wrapper
        @scaled
        def f(u): return u""",
    "library's decorator": """
        import contextlib
        @contextlib.contextmanager
        def scale(): yield 2
        def f(u):
            with scale() as k: return k*u""",
    "vectorize": "import numpy as np\nf = np.vectorize(lambda u: 2*u)",
    "distribution": "from scipy.stats import norm\nN = norm(2)\ndef f(u): return N.cdf(u)",
    "equation": """
        import spde_core
        E = spde_core.Equation(covariance=1, end_time=2, noise=lambda t, x, u: u)
        def f(u): return E.end_time""",
    "attribute": "class F:\n def __call__(s, u): return s.k*u\nf = F(); f.k = 2",
    "slot": "class F:\n __slots__ = ['k']\n def __call__(s, u): return s.k*u\nf = F(); f.k = 2",
    "bound method": "class F:\n def g(s, u): return s.k*u\no = F(); o.k = 2; f = o.g",
    "base class": """
        import abc
        class B(abc.ABC):
            def __call__(s, u): return 2*u
        class F(B):
            def __call__(s, u): return super().__call__(u)
        f = F()""",
    "property": "class F:\n k = property(lambda s: 2)\n def __call__(s, u): return s.k\nf = F()",
    "cached property": """
        import functools
        class F:
            @functools.cached_property
            def k(s): return 2
            def __call__(s, u): return s.k
        f = F()""",
    "static method": "class F:\n @staticmethod\n def g(): return 2\ndef f(u): return F.g()",
    "dataclass": """
        from __future__ import annotations
        import dataclasses
        @dataclasses.dataclass(frozen=True)
        class F:
            k: float = 2
            rest: list = dataclasses.field(default_factory=list)
            def __call__(s, u): return dataclasses.replace(s).k*u
        f = F()""",
    "named tuple": "import typing\nclass P(typing.NamedTuple):\n k: int = 2\nf = lambda u: P().k",
    "enum": "import enum\nclass E(enum.Enum):\n K = 2\ndef f(u): return E.K.value",
    "module": "import h\ndef f(u): return h.g(u)\n--- h.py\nK = 2\ndef g(u): return K*u",
    "name from a module": "from h import f\n--- h.py\ndef f(u): return 2*u",
    "module's value set later": "import h\nh.K = 2\nf = h.g\n--- h.py\ndef g(u): return K*u",
    "module by getattr": "import h\ndef f(u): return getattr(h, 'K')\n--- h.py\nK = 2",
    "import within": "def f(u):\n import h\n return h.K\n--- h.py\nK = 2",
    "from within": "def f(u):\n from h import g\n return g()\n--- h.py\ndef g(): return 2",
    "import within an inner function": (
        "def f(u):\n def g():\n  import h\n  return h.K\n return g()\n--- h.py\nK = 2"
    ),
    "package": """
        from p.a import f
        --- p/__init__.py
        --- p/a.py
        import p
        def f(u):
            from . import b
            return b.K + p.b.K
        --- p/b.py
        K = 2""",
    "package without __init__": "def f(u):\n import p.b\n return p.b.K\n--- p/b.py\nK = 2",
    "folders within folders": "from p.q import b\ndef f(u): return b.K\n--- p/q/b.py\nK = 2",
    "what an import registers": """
        import registry
        def f(u):
            table = registry.TABLE
            import plugin
            return table["k"]
        --- registry.py
        TABLE = {}
        --- plugin.py
        from registry import TABLE
        TABLE["k"] = 2
        del TABLE""",
    "views of one array": """
        import numpy as np
        PAD = np.zeros((4, 4), order="F"); INNER = PAD[::-1, 1:-1]
        def f(u):
            INNER[0] = 2
            return PAD[-1].sum()""",
    "subclass of an array": """
        import numpy as np
        class A(np.ndarray):
            def __array_finalize__(s, other): s.k = getattr(other, "k", 1)
        a = np.zeros(1).view(A); a.k = 2
        def f(u): return a.k""",
    "another folder": """
        import sys, os
        sys.path.insert(0, os.path.join(os.path.dirname(__file__), "lib"))
        import h
        def f(u): return h.K
        --- lib/h.py
        K = 2""",
    "path of the folder": """
        from pathlib import Path
        HERE = Path(__file__).parent
        def f(u): return int((HERE / "k").read_text()) + 2*len(Path(__file__).name)
        --- k
        7""",
}
SLOW_PROGRAMS = {
    "numba": "import numba\nK = 2\n@numba.njit\ndef g(u): return K*u\ndef f(u): return g(u)",
    "numba with a module": (
        "import numba, h\n@numba.njit\ndef f(u): return h.K*u\n--- h.py\nK = 2"
    ),
    "numba's ufunc": "import numba\n@numba.vectorize\ndef f(u): return 2*u",
    "data frame": "import pandas as pd\nT = pd.DataFrame({'k': [2]})\nf = lambda u: T.k[0]",
    "sympy": "import sympy\nx = sympy.Symbol('x')\nf = sympy.lambdify(x, sympy.sin(2*x))",
    "spline": "import scipy.interpolate as i\nf = i.CubicSpline([0, 1, 4], [0, 2, 1])",
}
COUNTER = itertools.count()


def read(root, text):
    """Write a program to a new folder, and return its f with the identity of f."""
    folder = root / f"folder-{next(COUNTER)}"
    first, *modules = textwrap.dedent(text).split("\n--- ")
    study_file = f"s.py\n{first}\nstudy = dict(f=f)"
    for name, _, source in (part.partition("\n") for part in [study_file, *modules]):
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / name).write_text(source)
    with study_of(read_program(folder / "s.py")) as study:
        identity = identify(study["f"], folder)
    return study["f"], identity


@pytest.mark.parametrize(
    "name", [*PROGRAMS, *(pytest.param(name, marks=pytest.mark.system) for name in SLOW_PROGRAMS)]
)
def test_an_edit_changes_the_hash_and_a_comment_or_a_move_does_not(name, tmp_path):
    text = textwrap.dedent((PROGRAMS | SLOW_PROGRAMS)[name])
    f, identity = read(tmp_path, text)
    _, moved = read(tmp_path, "# A comment.\n\n" + text.replace(".py\n", ".py\n# More.\n"))
    edited_f, edited = read(tmp_path, text.replace("2", "3"))
    assert not identity.obstacles
    assert identity.digest == moved.digest != edited.digest
    twin, edited_twin = (pickle.loads(pickled_whole(function)) for function in (f, edited_f))
    assert twin(1) == f(1) != edited_f(1) == edited_twin(1)


@pytest.mark.parametrize(
    ("one", "other"),
    [
        ("def f(u): return 2*u", 'def f(u):\n "A docstring."\n return (\n  2\n  * u\n )'),
        ("def f(u): return u", "def f(u: float) -> float: return u\ndef unused(): return 3"),
        (
            "import h\nf = lambda u: h.K\n--- h.py\nK = 2",
            "import h\nf = lambda u: h.K\n--- h.py\nK = 2\nM = 3",
        ),
        # A notebook has its imports in another cell, and Python then compiles a call otherwise.
        (
            "import math\nf = lambda u: math.sin(u)",
            "math = __import__('math')\nf = lambda u: math.sin(u)",
        ),
    ],
)
def test_what_decides_no_number_leaves_the_hash(one, other, tmp_path):
    assert read(tmp_path, one)[1].digest == read(tmp_path, other)[1].digest


@pytest.mark.parametrize(
    ("one", "other"),
    [
        ("f = lambda u: 1", "f = lambda u: 1.0"),
        ("f = lambda u: 0.0", "f = lambda u: -0.0"),
        ("f = lambda u: u < 1", "f = lambda u: u <= 1"),
        ("f = lambda u: dict(a=u)", "f = lambda u: dict(b=u)"),
        tuple(
            f"import numpy\nA = numpy.ones(3); B = A[1:]{end}\nf = lambda u: (A, B)"
            for end in ("", "*1")
        ),
        tuple(f"import numba\nf = numba.njit('{kind}(f8)')(lambda u: u)" for kind in ("f4", "f8")),
        tuple(
            f"import scipy.sparse as s\nf = s.linalg.splu({k}*s.eye(2).tocsc()).solve"
            for k in (1, 2)
        ),
        ("f = lambda t, u: t", "f = lambda u, t: t"),
        ("K = (1, (2,))\nf = lambda u: K", "K = ((1,), 2)\nf = lambda u: K"),
        (
            "import numpy as m\nf = lambda u: m.sqrt(u)",
            "import cmath as m\nf = lambda u: m.sqrt(u)",
        ),
        ("from numpy import sin as f", "from numpy import cos as f"),
        ("from scipy.special import erf as f", "from scipy.special import erfc as f"),
        (
            "def f(u):\n if u:\n  u += 1\n  u *= 2\n return u",
            "def f(u):\n if u:\n  u += 1\n u *= 2\n return u",
        ),
        (
            "import numpy as np\nA = np.zeros((2, 3))\nf = lambda u: A",
            "import numpy as np\nA = np.zeros((3, 2))\nf = lambda u: A",
        ),
    ],
)
def test_near_copies_differ(one, other, tmp_path):
    first, second = read(tmp_path, one)[1], read(tmp_path, other)[1]
    assert first.digest != second.digest
    assert first.obstacles == second.obstacles == []


@pytest.mark.parametrize(
    ("text", "reason"),
    [
        ("import threading\nLOCK = threading.Lock()\nf = lambda u: LOCK", "`LOCK` holds a lock"),
        ("G = (i for i in [1])\nf = lambda u: G", "`G` holds a generator"),
        ("K = 2\nf = lambda u: eval('K')", "uses `eval`"),
        ("K = 2\nf = lambda u: globals()['K']", "uses `globals`"),
        (
            "import importlib\nf = lambda u: importlib.import_module('h')",
            "`importlib.import_module`",
        ),
        ("import functools\ng = functools.singledispatch(abs)\nf = lambda u: g(u)", "`g` holds a"),
        ("class B: pass\nf = lambda u: B.__subclasses__()", "uses `__subclasses__`"),
        ("D = {id(abs): 1}\nf = lambda u: D[id(abs)]", "uses `id`"),
        ("def f(u):\n import sys\n sys.path.append('lib')\n import h", "`sys` can reach"),
        ("import sys\nf = lambda u: sys.modules['h']", "`sys.modules`"),
        ("import numpy as np\nf = np.frompyfunc(lambda u: 2*u, 1, 1)", "it holds a ufunc"),
        (
            "import ctypes\nC = ctypes.CDLL(None)\nf = lambda u: C.abs(u)",
            "`C` is a compiled library",
        ),
    ],
)
def test_code_that_cannot_be_identified_says_why(text, reason, tmp_path):
    assert reason in read(tmp_path, text)[1].obstacles[0]


@pytest.mark.system
def test_the_hashes_are_the_same_in_other_processes(tmp_path):
    script = """
        import pathlib, sys
        from tests.usercode.test_identity import PROGRAMS, SLOW_PROGRAMS, read
        for text in (PROGRAMS | SLOW_PROGRAMS).values():
            print(read(pathlib.Path(sys.argv[1]), text)[1].digest)
    """
    command = [sys.executable, "-c", textwrap.dedent(script), tmp_path]
    first, second = (
        subprocess.check_output(["env", f"PYTHONHASHSEED={seed}", *command], cwd=ROOT, text=True)
        for seed in (1, 2)
    )
    assert first.split() == second.split()
    assert len(set(first.split())) > 0.9 * len(PROGRAMS)


def test_a_copy_leaves_the_users_own_class_alone():
    """cloudpickle alone would give the class methods whose globals are frozen."""
    cell = {"__name__": "__main__"}
    exec("K = 2\nclass F:\n def __call__(self): return K", cell)
    twin = pickle.loads(pickled_whole(cell["F"]()))
    cell["K"] = 3
    assert (cell["F"]()(), twin()) == (3, 2)


def test_a_study_leaves_no_module_behind_and_takes_none_that_it_finds(tmp_path, monkeypatch):
    stale = type(sys)("h")
    monkeypatch.setitem(sys.modules, "h", stale)
    stale.K, before = 7, (list(sys.path), list(sys.meta_path))
    f, _ = read(tmp_path, PROGRAMS["import within"])
    assert f(1) == 2
    assert sys.modules["h"] is stale
    assert (sys.path, sys.meta_path) == before
    assert not list(tmp_path.rglob("__pycache__"))
