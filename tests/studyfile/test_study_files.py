"""Study files as people type them: the same cases as a clean one, or a message."""

import json

import jsonschema
import pytest
import yaml

from spde_core.cli import bundled
from spde_core.cli.main import main
from spde_core.studies.expansion import Expansion
from spde_core.studies.study import MODEL, load_study, validate_study
from tests.helpers import HEAT, refused

FILE_NAME = "étude n° 1.yaml"
CLEAN = """\
name: demo
seed: 10
paths: 10000
equation:
  diffusivity: 0.001
  covariance: l**-2
  noise: sin(pi*u)
sweep:
  J: [8, 64]
  L: J
  n: 16
  schedule: [uniform, optimal]
  iota: [0, 0.25]
"""
CONVERGENCE = CLEAN.split("sweep")[0] + "convergence:\n  J: 4\n  n: [4, 8]\n"


@pytest.fixture
def read(tmp_path):
    def identities(content):
        path = tmp_path / FILE_NAME
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        expansion = Expansion(load_study(path))
        return expansion.study.name, {(name, case.paths) for name, case in expansion.cases.items()}

    return identities


@pytest.mark.parametrize(
    ("clean", "typed"),
    [
        ("0.001", "1e-3"),
        ("0.001", "'1.0E−3'"),
        ("10000", "1e4"),
        ("10000", "10_000"),
        ("10000", '"10000"'),
        ("64]", "64.0]"),
        ("64]", "2^6, 8]"),
        ("[8, 64]", "[64,8]"),
        ("0.25", "1/4"),
        ("0.25", "¼"),
        ("[0, 0.25]", "[0.25,0.0, -0]"),
        ("l**-2", "l^-2"),
        ("l**-2", "ℓ^−2"),
        ("l**-2", "“l⁻²”"),
        ("sin(pi*u)", "np.sin(π*u)"),
        ("uniform,", "Uniform, uniform,"),
        ("  L: J\n", ""),
        ("  L: J\n", "  L: [J, 1*J]\n  grid: Equidistant\n"),
        ("  n: 16", "\xa0\xa0n:\xa016"),
    ],
)
def test_spellings(clean, typed, read):
    assert clean in CLEAN
    assert read(CLEAN.replace(clean, typed)) == read(CLEAN)


@pytest.mark.parametrize(
    "content",
    [
        *(
            CLEAN.encode(name)
            for name in ("utf-8-sig", "utf-16", "utf-16-be", "utf-16-le", "utf-32")
        ),
        CLEAN.replace("\n", "\r\n"),
        ("# étude\n" + CLEAN).encode("cp1252"),
        f"```yaml\n{CLEAN}```\n",
        json.dumps(yaml.safe_load(CLEAN), indent="\t"),
    ],
    ids=range(9),
)
def test_encodings(content, read):
    assert read(content) == read(CLEAN)


@pytest.mark.parametrize(
    ("clean", "typed", "refusal"),
    [
        ("seed: 10", "seed: 010", ("seed", "leading-zero")),
        ("seed: 10", "seed: no", ("seed", "unknown-name", "unknown name 'no'")),
        ("seed: 10", "seed: 1\nseed: 2", ("seed", "repeated")),
        ("seed: 10", "seed:", ("seed", "empty")),
        ("seed", "sead", ("sead", "unknown-key", "unknown key. Did you mean 'seed'")),
        ("10000", "10,000", ("paths", "leading-zero")),
        ("10000", "-5", ("paths", "not-a-count")),
        ("10000", "1e12", ("paths", "past-limit")),
        ("10000", "0", ("paths", "no-exact-value", "0 asks for exact values")),
        ("[0, 0.25]", "[0,5]", ("iota", "decimal-comma", "'0,5' could be one number or two")),
        ("[0, 0.25]", "[0,0,25]", ("iota", "decimal-comma")),
        ("[0, 0.25]", "0,25", ("sweep.iota", "comma")),
        ("[0, 0.25]", "[]", ("sweep.iota", "empty")),
        ("[0, 0.25]", "1e3", ("sweep.iota", "overflow")),
        (
            "diffusivity",
            "difusivity",
            ("equation.difusivity", "unknown-key", "Did you mean 'diffusivity'"),
        ),
        ("0.001", "-1", ("equation.diffusivity", "not-positive", "-1 is not positive")),
        ("0.001", "[1, 2]", ("equation.diffusivity", "wrong-type", "name a parameter")),
        ("  covariance: l**-2\n", "", ("equation.covariance", "missing")),
        ("l**-2", "3 - l", ("equation.covariance", "bad-term", " at l = 4 is negative")),
        ("l**-2", "1/(l - 2)**2", ("equation.covariance", "bad-term", " at l = 2 is not finite")),
        ("l**-2", ".nan", ("equation.covariance", "syntax")),
        (
            "l**-2",
            "[1, 0.5]",
            ("equation.covariance", "too-short", "the list has 2 values, but L = 8"),
        ),
        ("l**-2", "l**-gamma", ("equation.covariance", "unknown-name", "unknown name 'gamma'")),
        ("sin(pi*u)", "9**9**9", ("equation.noise", "not-finite")),
        (
            "sin(pi*u)",
            "log(u)",
            ("equation.noise", "not-finite-at-start", "it is not finite at t = 0"),
        ),
        ("sin(pi*u)", "u\n  initial: log(x - 2)", ("equation.initial", "not-finite")),
        (
            "sin(pi*u)",
            "u\n  domain: sqare",
            ("equation.domain", "unknown", "Did you mean 'square'"),
        ),
        ("sin(pi*u)", "u\n  damping: -100", ("equation.damping", "negative-eigenvalue")),
        (
            "sin(pi*u)",
            "u\n  parameters: {pi: 3}",
            ("equation.parameters", "bad-name", "'pi' is taken"),
        ),
        ("[8, 64]", "0", ("sweep.J", "not-a-count", "0.* is not allowed")),
        ("[8, 64]", "8.5", ("sweep.J", "not-a-count", "8.5")),
        ("[8, 64]", "10^9", ("sweep.J", "past-limit")),
        ("[8, 64]", "4000000", ("sweep.J", "memory", "GiB")),
        ("[8, 64]", "L", ("sweep.J", "circular")),
        ("  J:", "  j:", ("sweep.j", "unknown-key", "Did you mean 'J'")),
        ("  n: 16\n", "", ("sweep.n", "missing")),
        ("n: 16", "n: 4e6", ("sweep.n", "past-limit")),
        (
            "n: 16",
            f"n: {[*range(1, 30_000)]}",
            ("sweep", "too-many-cases", "29,999 for `n`.* cases, which is past the limit"),
        ),
        ("schedule:", "schedules:", ("sweep.schedules", "unknown-key", "Did you mean 'schedule'")),
        ("optimal", "optimum", ("sweep.schedule", "unknown", "Did you mean 'optimal'")),
        (
            "[uniform, optimal]",
            "[4, 2]",
            ("sweep.schedule", "wrong-length", "the list has 2 values, but L = 8"),
        ),
        (
            "L: J",
            "grid: {kind: graded, cdisc: 2}",
            ("sweep.grid", "unknown-key", "Did you mean 'c_disc'"),
        ),
        (
            "L: J",
            "diffusivity: [1, 2]",
            ("equation.diffusivity", "key-of-the-equation", "to sweep it"),
        ),
        ("demo", "../outside", ("name", "bad-name")),
        ("demo", "/tmp/outside", ("name", "bad-name")),
        ("demo", "'..'", ("name", "bad-name")),
        (CLEAN, CLEAN.split("sweep")[0], ("sweep", "missing")),
        (CLEAN, CLEAN + "execution: {job_minutes: 0}", ("execution.job_minutes", "not-allowed")),
        (CLEAN, CONVERGENCE.replace("[4, 8]", "4"), ("convergence.n", "one-resolution")),
        (
            CLEAN,
            CONVERGENCE.replace("J: 4", "J: [2, 3, 4]"),
            ("convergence.J", "wrong-length"),
        ),
        (CLEAN, CONVERGENCE + "  method: exact", ("convergence.method", "no-exact-value")),
        (
            CLEAN,
            CONVERGENCE + "  reference: {n: 6}",
            ("convergence.reference.n", "too-coarse", "6 is below"),
        ),
        (
            CLEAN,
            CONVERGENCE + "  functional: u**2",
            ("convergence.functional", "not-a-number", r"integral\(u"),
        ),
        (
            CLEAN,
            CONVERGENCE + "  L: {optimal: 2}",
            ("convergence.L", "unknown-schedule", "'optimal' is not a schedule"),
        ),
    ],
    ids=lambda value: value[:24] if isinstance(value, str) else value[1],
)
def test_refusals(clean, typed, refusal, read):
    assert clean in CLEAN
    with refused(*refusal):
        read(CLEAN.replace(clean, typed))


@pytest.mark.parametrize(
    ("content", "place", "code"),
    [
        (CLEAN.replace("  L: J", "\tL: J"), ", line 10", "syntax"),
        ("", "", "empty"),
        ("a: &a [*a]", "", "too-deep"),
        (CLEAN.replace("l**-2", "1/l²").encode("cp1252"), ", line 6", "encoding"),
    ],
    ids=["a tab", "nothing", "a circle", "a code page"],
)
def test_a_fault_of_the_whole_file_names_its_place(content, place, code, read, tmp_path):
    with refused(f"{tmp_path / FILE_NAME}{place}", code):
        read(content)


@pytest.mark.parametrize(
    ("old", "new"),
    [("seed: 10", "seed: 11"), ("0.001", "0.002"), ("pi*u", "3*u"), ("L: J", "quadrature: 200")],
)
def test_what_changes_the_numbers_changes_every_name(old, new, read):
    assert read(CLEAN.replace(old, new))[1].isdisjoint(read(CLEAN)[1])


def test_long_seeds_keep_every_digit(read):
    seeds = [CLEAN.replace("seed: 10", f"seed: {2**64 + extra}") for extra in (0, 1)]
    assert read(seeds[0]) != read(seeds[1])


@pytest.fixture(scope="module")
def schema():
    jsonschema.Draft202012Validator.check_schema(given := MODEL.model_json_schema())
    return jsonschema.Draft202012Validator(given)


@pytest.mark.parametrize(
    "name",
    # The search for the sizes that spend the budgets of `terminal` takes half a minute.
    [
        pytest.param(own, marks=[pytest.mark.system] * (own == "terminal"))
        for own in bundled.examples()
    ],
)
def test_examples_pass_check_and_the_schema(name, schema, tmp_path, capsys, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert main(["init", name]) == main(["check"]) == 0
    assert f"The study '{name}' is valid" in capsys.readouterr().out
    (written,) = tmp_path.glob("study.*")
    is_python = written.suffix == ".py"
    schema.validate(
        load_study(written).as_data() if is_python else yaml.safe_load(written.read_text())
    )


def test_schema_catches_a_misspelt_key(schema):
    with pytest.raises(jsonschema.ValidationError):
        schema.validate(yaml.safe_load(CLEAN.replace("noise", "nose")))


@pytest.mark.parametrize(
    "arguments", [["init"], ["init", "nothing"], ["check"], ["run"], ["show", "."], ["clean", "."]]
)
def test_bad_input_exits_with_2_and_touches_nothing(arguments, tmp_path, capsys, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "study.yaml").write_text("my notes")
    with pytest.raises(SystemExit) as stop:
        main(arguments)
    assert stop.value.code == 2
    assert capsys.readouterr().err.startswith("Error in ")
    assert [path.read_text() for path in tmp_path.iterdir()] == ["my notes"]


SPHERE = {"equation": {"domain": "sphere", "covariance": "(1 + k)**-4", "noise": "u"}}


@pytest.mark.parametrize(
    ("keys", "refusal"),
    [
        (
            {
                "equation": HEAT | {"domain": "square", "noise": "u"},
                "sweep": {"J": 360_000, "n": 600, "schedule": "1 + l % n", "spatial": "fd"},
            },
            ("sweep.J", "memory", "J = 360,000"),
        ),
        (
            {"sweep": {"J": "n**2", "n": 3000}},
            ("sweep.J", "past-limit", r"'n\*\*2' gives 9,000,000"),
        ),
        (
            {"sweep": {"J": 2, "n": 300, "schedule": "n**3"}},
            ("sweep.schedule", "past-limit", r"'n\*\*3' gives"),
        ),
        (
            {"sweep": {"J": [*range(1, 401)], "n": [*range(1, 301)]}},
            ("sweep", "too-many-cases", "400 for `J` times 300 for `n`"),
        ),
        (
            SPHERE | {"convergence": {"degree": [2, 5000], "n": 2}},
            ("convergence.degree", "past-limit", "5,000 is"),
        ),
        (
            SPHERE | {"convergence": {"degree": [2, 300], "n": 2}},
            ("convergence.degree", "past-limit", "at 300 "),
        ),
        (
            SPHERE | {"convergence": {"degree": [2, 200], "n": 2}},
            ("convergence.reference.J", "memory", "by default .* J = 641,601"),
        ),
        (
            {"convergence": {"J": [2, 2_000_000], "L": 1, "n": 2, "method": "monte-carlo"}},
            ("convergence.reference.J", "past-limit", "the default reference for J = 2,000,000"),
        ),
        (
            {"expectation": {"tolerance": 1, "most_levels": 10**7}},
            ("expectation.most_levels", "past-limit", "10,000,000 is"),
        ),
    ],
)
def test_a_limit_names_the_key_and_the_value_that_were_typed(keys, refusal):
    with refused(*refusal):
        Expansion(validate_study({"equation": HEAT} | keys))
