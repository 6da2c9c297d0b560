import formulaic
import numpy as np
import pandas as pd
import pytest
from formulaic.transforms import TRANSFORMS

from jaxlik._io import formulas
from jaxlik.models import causal
from tests.support import close

RNG = np.random.default_rng(0)
FRAME = pd.DataFrame({"x": RNG.uniform(1, 9, 40), "w": RNG.uniform(1, 9, 40)})
FRAME = FRAME.assign(g=np.array([*"abcd"] * 10, object), k=np.arange(40) % 3 * 1.0)


def matrix(formula, frame=FRAME):
    used = formulas.variables(formula, "test", frame.__contains__)
    return formulas.design_matrix(formula, frame[used], "test")


@pytest.mark.parametrize(
    "formula",
    [
        "bs(x, df=4) + cr(w, df=3) + cc(x, df=3)",
        "poly(x, 2) + scale(w) + center(x):g + standardize(w)",
        "log(x) + np.sqrt(w) + exp2(x) + I(x ** 2) + {x / w} + abs(x - 5)",
        "C(g, contr.sum) + C(g, Treatment('c')):x + C(g, contr.poly):w",
        "C(g, Helmert) + C(g, levels=['d', 'c', 'b', 'a']):x",
        "(x + w + g)**2 - x:w",
        "g.str.upper() + I(x - x.mean()) + I((x > 3) ^ (w > 3)) + Q('w')",
        "hashed(g, levels=3) + I(x if True else w) + x %in% g",
    ],
)
def test_formulaics_transforms_keep_their_values_and_names(formula):
    expected = formulaic.model_matrix(formula, FRAME, context={})
    found, names = matrix(formula)
    assert names == list(expected.columns)
    close(found, np.asarray(expected, float), atol=1e-12)


@pytest.mark.parametrize(
    "name", [*TRANSFORMS, "class", "lambda", "factor", "c", "bmi.1", "âge", "sum"]
)
def test_any_name_is_a_column(name):
    formula = "center({0}) + log({0}) + {0}:g + C(k, Sum) + np.sqrt({0})"
    found, names = matrix(formula.format(name), FRAME.rename(columns={"x": name}))
    close(found, matrix(formula.format("x"))[0], atol=1e-12)
    assert f"log({name})" in names


@pytest.mark.parametrize(
    "name", ["blood pressure", "2nd", "a+b", "it's (kg)", 'x"y', "os.remove('x')"]
)
def test_backticks_take_any_other_name(name):
    found, names = matrix(f"`{name}` + log(`{name}`)", FRAME.rename(columns={"x": name}))
    close(found, matrix("x + log(x)")[0], atol=1e-12)
    assert names[1:] == [name, f"log(`{name}`)"]


@pytest.mark.parametrize(
    ("habit", "meaning"),
    [
        ("~ x + I(x^2) + I(2*w^-1) + I(x^(1/2))", "x + I(x**2) + I(2/w) + np.sqrt(x)"),
        ("factor(k) + as.factor(g)", "C(k) + C(g)"),
        (
            "relevel(factor(g), ref='c') + relevel(factor(k), ref='2')",
            "C(g, Treatment('c')) + C(k, Treatment(2))",
        ),
        ("factor(g, levels=c('d','a','b','c'))", "C(g, Treatment('d'))"),
        (
            "poly(x, 2, raw=TRUE) + ifelse(w > 4, 1, 0) + pmin(w, 3)",
            "x + I(x*x) + I(1.0*(w > 4)) + w.clip(0, 3)",
        ),
    ],
)
def test_habits_of_r_work(habit, meaning):
    close(matrix(habit)[0], matrix(meaning)[0], atol=1e-12)


@pytest.mark.parametrize(
    ("formula", "fix"),
    [
        ("ns(x, 3)", r"cr\(x, df=3"),
        ("x + offset(w)", "no offset"),
        ("x + (1 | g)", "no random effects"),
        ("x ~ w", "right-hand side only"),
        ("C(g, levels=['a', 'b'])", "categories outside"),
        ("x + z", "names z.*It can use x, w, g, k"),
    ],
)
def test_the_others_get_their_fix(formula, fix):
    with pytest.raises(ValueError, match=fix):
        formulas.design_matrix(formula, FRAME, "test")


def test_a_power_that_squares_nothing_is_announced():
    with pytest.warns(UserWarning, match=r"write I\(x\^2\)"):
        assert matrix("x + x^2")[1] == ["Intercept", "x"]


def test_a_term_must_not_depend_on_other_peoples_treatment():
    frame = FRAME.assign(t=np.arange(40) % 2)
    names = {"treatment": "t", "outcome": "w", "propensity": "x"}
    assert causal.read(frame, **names, outcome_model="center(t) + x")._switching.tolist() == [
        0,
        1,
        0,
    ]
    with pytest.raises(ValueError, match="other people's t"):
        causal.read(frame, **names, outcome_model="I(t - t.mean()) + x")
