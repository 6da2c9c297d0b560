"""A formula sees a column as its user does. `experiments.against_r` compares many more with R."""

import io

import numpy as np
import pandas as pd
import pytest

import jaxlik as jl
from jaxlik._io import formulas
from jaxlik._io.covariates import covariates
from jaxlik._io.reader import open_table
from jaxlik.models import causal, fecundability, marginal
from tests.support import close

RNG, N = np.random.default_rng(0), 60
X, W, K = RNG.uniform(1, 9, N), RNG.uniform(-3, 9, N), np.arange(N) % 3
STAGE, CURED, SMOKES = np.array([1, 2, 4])[K], RNG.integers(1, 3, N), RNG.random(N) < 0.5
ODD, DAYS = np.array(["(0,5]", "__other__", "it's"])[K], 18262 + 7 * K
COLUMNS = {"x": X, "w": W, "k": K, "stage": STAGE, "cured": CURED, "odd": ODD}
COLUMNS |= {"smoker": np.where(SMOKES, "yes", "no"), "site": np.char.add("0", (K + 1).astype(str))}
COLUMNS |= {"day": pd.to_datetime(DAYS, unit="D")}
LABELS = {"stage": {1: "mild", 2: "moderate", 4: "grave"}, "cured": {1: "Yes", 2: "No"}}


def stata(**more):
    buffer = io.BytesIO()
    pd.DataFrame(COLUMNS | more).to_stata(buffer, write_index=False, value_labels=LABELS)
    return io.BytesIO(buffer.getvalue())


def design(formula, source=None):
    table = open_table(stata() if source is None else source)
    frame, codings = covariates(table, formulas.variables(formula, "test", table.__contains__))
    matrix, names = formulas.design_matrix(formula, frame, "test", codings=codings)
    return dict(zip(names, matrix.T, strict=True))


A, B = 1.0 * (X > 3), 1.0 * (W > 3)
TERMS = {
    "I((x > 3) + (w > 3))": A + B,
    "I((x > 3) - (w > 3))": A - B,
    "I(-(x > 3))": -A,
    "exp(x > 3)": np.exp(A),
    "I(2^(x > 3))": 2**A,
    "I(x > 3 & w > 3 | k == 0)": (X > 3) & (W > 3) | (K == 0),
    "I(!x > 3 & w > 3)": (1 - A) * B,
    "I(3 < x < 5)": (X > 3) & (X < 5),
    "I(x + k %in% 1:2)": X + (K > 0),
    "I(2 * x %% 3)": 2 * (X % 3),
    "I(-x %/% 2L)": -X // 2,
    "log(x, 2)": np.log2(X),
    "exp10(k)": 10**K,
    "pmin(x, w, k)": np.min([X, W, K], 0),
    "I(w > 0 & log(w) > 1)": np.e < W,
    "ifelse(w > 0, log(w) > 1, FALSE)": np.e < W,
    "I(x[k == 0].mean() * w)": X[K == 0].mean() * W,
    "odd.apply(lambda v: v == '(0,5]')": K == 0,
    "I([v[0] == '_' for v in odd])": K == 1,
    "smoker": SMOKES,
    "I(smoker == 'yes')": SMOKES,
    "I(smoker != 'No')": SMOKES,
    "I(smoker == 1)": SMOKES,
    "I(smoker == TRUE)": SMOKES,
    "smoker.eq('yes')": SMOKES,
    "np.isin(smoker, ['yes'])": SMOKES,
    "I(smoker * x)": SMOKES * X,
    "relevel(smoker, 'yes')": ~SMOKES,
    "C(smoker, Treatment(1))": ~SMOKES,
    "cured": CURED == 1,
    "I(cured == 2)": CURED == 2,
    "I(cured == 'No')": CURED == 2,
    "ifelse(cured, x, w)": np.where(CURED == 1, X, W),
    "I(cured - cured.mean())": CURED - CURED.mean(),
    "I(cured == smoker)": (CURED == 1) == SMOKES,
    "I(stage == 4)": K == 2,
    "I(stage >= 'moderate')": K > 0,
    "I(stage %in% c('mild', 4))": K != 1,
    "log(stage)": np.log(STAGE),
    "as.numeric(stage)": STAGE,
    "as.numeric(factor(stage))": K + 1,
    "I(site == '02')": K == 1,
    "I(site == 2)": K == 1,
    "as.numeric(site)": K + 1,
    'I(odd == "(0,5]")': K == 0,
    "day": DAYS,
    "I(day > '2020-01-02')": K > 0,
}


@pytest.mark.parametrize("term", TERMS)
def test_a_term_has_its_meaning(term):
    _, found = design(term).values()
    close(found, TERMS[term] * 1.0, rtol=1e-14)


@pytest.mark.parametrize(
    ("formula", "names"),
    [
        ("site", ["site[T.02]", "site[T.03]"]),
        ("odd", ["odd[T.__other__]", "odd[T.it's]"]),
        ("stage", ["stage[T.moderate]", "stage[T.grave]"]),
        ("relevel(stage, 4)", ["relevel(stage, 4)[T.mild]", "relevel(stage, 4)[T.moderate]"]),
        ("smoker * x + C(cured)", ["smoker", "x", "C(cured)[T.1]", "smoker:x"]),
        ("smoker:x", ["smoker[no]:x", "smoker[yes]:x"]),
        ("I(x > 3):w", ["I(x > 3)[False]:w", "I(x > 3)[True]:w"]),
        ("C(x > 3)", ["C(x > 3)[T.True]"]),
        ("C(day)", ["C(day)[T.2020-01-08]", "C(day)[T.2020-01-15]"]),
    ],
)
def test_the_columns_of_a_factor(formula, names):
    assert list(design(formula))[1:] == names


def test_a_data_frames_categories_keep_their_order_and_are_no_numbers():
    dose = pd.Categorical(["low", "high", "mid"], ["low", "mid", "high"], ordered=True)
    frame = pd.DataFrame({"dose": dose, "ward": pd.Categorical([7, 3, 5])})
    assert list(design("dose + ward", frame))[1:] == [
        "dose[T.mid]",
        "dose[T.high]",
        "ward[T.5]",
        "ward[T.7]",
    ]
    assert design("I(dose > 'low') + I(ward > 4)", frame)["I(dose > 'low')"].tolist() == [0, 1, 1]


@pytest.mark.parametrize(
    ("term", "message"),
    [
        ("I(site > 1)", r"site is text.*as\.numeric\(site\)"),
        ("I(site * x)", "site is text"),
        ("I(x == 'high')", "x holds numbers"),
        ("I(day > '02/01/2020')", "holds dates"),
        ("I(log(w) > 1)", "unknown.*data row"),
        ("I(k == c(0, 1))", "%in%"),
        ("as.numeric(odd)", "not a number"),
        ("x > 3", r"within I\(\)"),
    ],
)
def test_what_has_no_meaning_is_refused(term, message):
    with pytest.raises(ValueError, match=message):
        design(term)


@pytest.mark.parametrize(
    ("term", "source", "message"),
    [
        ("I(smoker == 'current')", None, "smoker is never 'current'"),
        ("I(stage == 3)", None, "stage is never 3"),
        ("age", pd.DataFrame({"age": [str(x) for x in range(30, 50)]}), r"as\.numeric\(age\)"),
        ("site", io.StringIO("site\n01\n02\n03\n"), "leading zeros"),
    ],
)
def test_what_may_be_meant_otherwise_is_announced(term, source, message):
    with pytest.warns(UserWarning, match=message):
        design(term, source)


def test_every_family_sees_labels_and_codes():
    term, meant = "I((smoker == 'yes') + (stage == 4))", 1.0 * SMOKES + (K == 2)
    arm = np.where(X > 5, "drug", "usual")
    names = {"treatment": "arm", "control": "usual", "outcome": "w", "propensity": term}
    cohort = causal.read(stata(arm=arm), **names, outcome_model="I(arm == 'usual') + x")
    close(cohort._propensity[0][:, 1], meant, atol=1e-15)
    assert cohort._switched[:, 0, 0].tolist() == [1, 0]
    subjects = fecundability.read_subjects(stata(cycles=K + 1, success=K % 2), covariates=term)
    close(subjects.x[:, 0, 0], meant, atol=1e-15)
    found = [
        jl.fit(
            marginal.model(
                table := marginal.read(stata(m=meant), responses="cured", by=by), logits=x
            ),
            table,
        )
        for x, by in ((term, ["smoker", "stage"]), ("m", "m"))
    ]
    close(found[0].estimate[found[0].labels[1]], found[1].estimate["m"], rtol=1e-7)
