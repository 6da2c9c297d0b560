import dataclasses
import itertools

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, special

import jaxlik as jl
from experiments.marginal import ASSOCIATION, EFFECTS, LOGITS, MODIFIED, TABLE, effects, fit
from jaxlik.models import marginal
from tests.support import close, quiet, reference

pytestmark = pytest.mark.filterwarnings("ignore:Aliased")
RESPONSES = ["y1", "y2", "y3"]
FRAME = jl.datasets.load("dysmenorrhoea")


def agrees(result, deviance, df, atol=1e-3):
    goodness = marginal.goodness_of_fit(result)
    close(goodness.deviance, deviance, atol=atol)
    assert goodness.df == df


@pytest.mark.parametrize(("association", "higher", "deviance", "df"), ASSOCIATION)
def test_association_models(association, higher, deviance, df):
    agrees(fit("saturated", association, higher), deviance, df)


@pytest.mark.parametrize(("logits", "plain", "modified"), LOGITS)
def test_logit_models(logits, plain, modified):
    larger = fit(logits + MODIFIED)
    agrees(larger, *modified)
    test = jl.lr_test(larger, {name: 0 for name in larger.labels if name.startswith("I(")})
    close([test.statistic, test.df], np.subtract(plain, modified), atol=1e-3)


@pytest.mark.parametrize(("terms", "estimates", "errors", "deviance", "df"), EFFECTS)
def test_treatment_effects(terms, estimates, errors, deviance, df):
    result = fit("treatment", *terms)
    rows = effects(result)
    close(rows[["estimate", "se"]].T, [estimates, errors], atol=5e-4)
    agrees(result, deviance, df)


def test_the_modified_model():
    rows = fit("treatment" + MODIFIED).to_frame()
    close(rows["estimate"], [-1.0922, 2.0838, 1.9769, -0.7347, -1.0294], atol=5e-4)
    close(rows["se"], [0.1603, 0.2134, 0.2034, 0.3296, 0.3088], atol=5e-4)


@pytest.mark.parametrize(
    ("name", "case", "responses", "by", "logits", "link"),
    [
        (
            "cerebrovascular",
            "main",
            "y1 y2",
            ["active_first"],
            "I(1 * (active_first != time)) + time",
            "baseline",
        ),
        ("inhaler", "main", "y1 y2", ["A_first"], "I(1 * (A_first != time)) + time", "cumulative"),
        (
            "marijuana_sparse",
            "linear_age",
            "age13 age14 age15 age16 age17",
            [],
            "time",
            "cumulative",
        ),
        ("vision", "homogeneity", "right left", [], "1", "cumulative"),
        ("vision", "shift", "right left", [], "period", "cumulative"),
        (
            "wheeze",
            "interaction",
            "age7 age8 age9 age10",
            ["smoke"],
            "I(time - 2) * smoke",
            "baseline",
        ),
    ],
)
def test_cmm_and_mph_references(name, case, responses, by, logits, link):
    frame, expected = reference(f"marginal_{name}")
    expected = expected["fits"][case]
    table = marginal.read(frame[frame["count"] > 0], responses=responses.split(), by=by)
    result = jl.fit(marginal.model(table, logits=logits, link=link), table)
    close(list(result.estimate.values()), list(expected["estimate"].values()), atol=1e-6)
    close(result.loglik, expected["loglik_kernel"], atol=1e-5)
    agrees(result, expected["G2"], expected["df"], atol=1e-5)
    if "se" in expected:
        close(list(result.se.values()), list(expected["se"].values()), atol=1e-6)
        cells = frame.merge(marginal.fitted_table(result), how="left")
        close(cells["fitted"], expected["fitted"], atol=1e-4)


def square(counts, **options):
    size = len(counts)
    frame = pd.DataFrame(itertools.product(range(size), repeat=2), columns=["a", "b"])
    return marginal.read(frame.assign(count=np.ravel(counts)), responses=["a", "b"], **options)


COUNTS = np.array([[20.0, 9, 3], [4, 25, 8], [2, 6, 17]])


def test_the_general_constrained_solver_agrees():
    table = square(COUNTS)
    model = marginal.model(table, logits="period", association="1", link="cumulative")
    general = jl.Model(model.loglik, model.params, constraints=model.constraints)
    ours, theirs = (
        jl.fit(model, table, covariance="observed"),
        jl.fit(general, table, start={"cut2": 1}),
    )
    close(ours.to_frame(), theirs.to_frame()[:4], atol=1e-7)
    close(ours.multipliers, theirs.multipliers, atol=1e-6)
    assert ours.n_parameters == theirs.n_parameters == 4 and jl.check_derivatives(model, table)
    lower, _ = jl.confint(ours, "period[T.2]")
    close(
        2 * (ours.loglik - jl.fit(model, table, fixed={"period[T.2]": lower}).loglik),
        3.841459,
        atol=1e-5,
    )


def test_links_on_a_model_that_fits_the_margins_exactly():
    first = COUNTS.sum(axis=1)
    tails = np.cumsum(first[::-1])[::-1][1:]
    ratios = {"baseline": first[1:] / first[0], "adjacent": first[1:] / first[:-1]}
    ratios |= {"continuation": first[:-1] / tails, "cumulative": np.cumsum(first)[:-1] / tails}
    table = square(COUNTS)
    for link, expected in ratios.items():
        model = marginal.model(
            table, logits="period", association="0", link=link, effects="separate"
        )
        result = jl.fit(model, table)
        close([result.estimate["cut1"], result.estimate["cut2"]], np.log(expected), atol=1e-8)
    rows, columns = first[:, None] / 94, COUNTS.sum(axis=0) / 94
    haberman = (COUNTS - 94 * rows * columns) / np.sqrt(
        94 * rows * columns * (1 - rows) * (1 - columns)
    )
    close(marginal.fitted_table(result)["adjusted_residual"], haberman.ravel(), atol=1e-7)
    margins = marginal.fitted_margins(result)
    close(margins["fitted"], margins["observed"], atol=1e-9)


def test_own_matrices_with_a_redundant_constraint():
    a = np.vstack([np.kron(np.eye(3), np.ones(3)), np.kron(np.ones(3), np.eye(3))])
    own = jl.fit(marginal.from_matrices(a, np.eye(6), np.tile(np.eye(3), (2, 1))), COUNTS.ravel())
    table = square(COUNTS)
    built = jl.fit(marginal.model(table, logits="1"), table)
    agrees(own, marginal.goodness_of_fit(built).deviance, 2, atol=1e-8)
    ratio = marginal.contrast(own, {"beta2": 1, "beta1": -1})
    close(ratio, built.to_frame()[:1], atol=1e-7)
    twice = np.tile(np.hstack([np.eye(3), -np.eye(3)]), (2, 1))
    agrees(
        jl.fit(marginal.from_matrices(a, twice, np.zeros((6, 0))), COUNTS.ravel()),
        marginal.goodness_of_fit(built).deviance,
        2,
        atol=1e-8,
    )


def test_an_impossible_model_is_infeasible():
    model = marginal.from_matrices(np.eye(2), np.eye(2), np.zeros((2, 0)))
    assert quiet(jl.fit, model, np.array([3.0, 4.0])).status == jl.Status.INFEASIBLE


def test_an_empty_margin_diverges_and_the_rest_keep_their_errors():
    table = square([[5, 0], [7, 0]])
    result = quiet(jl.fit, marginal.model(table, logits="period"), table)
    assert (result.status, result.estimate["period[T.2]"]) == (jl.Status.DIVERGED, -np.inf)
    close(
        [result.estimate["Intercept"], result.se["Intercept"]],
        [np.log(1.4), (1 / 5 + 1 / 7) ** 0.5],
        atol=1e-6,
    )


def test_the_three_layouts_give_one_table():
    subjects = (
        FRAME.loc[FRAME.index.repeat(FRAME["count"])].drop(columns="count").reset_index(drop=True)
    )
    long = (
        subjects.reset_index(names="id")
        .melt(["id", "sequence"], var_name="visit")
        .sample(frac=1, random_state=0)
    )
    long["drug"] = [s[int(v[1]) - 1] for s, v in zip(long["sequence"], long["visit"], strict=True)]
    for table in (
        marginal.read(subjects, responses=RESPONSES, sequence="sequence"),
        marginal.read(long, responses="value", subject="id", period="visit", sequence="sequence"),
        marginal.read(long, responses="value", subject="id", period="visit", treatment="drug"),
    ):
        np.testing.assert_array_equal(table.counts, TABLE.counts)
        assert table._layout.treatments == TABLE._layout.treatments
    with pytest.raises(ValueError, match="--column count=freq"):
        marginal.read(
            FRAME.rename(columns={"count": "freq"}), responses=RESPONSES, sequence="sequence"
        )


@pytest.mark.thorough
def test_missing_responses_enter_through_their_margins():
    rows = [
        (0, 0, 20),
        (0, 1, 9),
        (1, 0, 4),
        (1, 1, 25),
        (0, None, 3),
        (1, None, 14),
        (None, 0, 6),
        (None, None, 2),
    ]
    with pytest.warns(UserWarning, match="23 subjects have some.*2 have none"):
        table = marginal.read(pd.DataFrame(rows, columns=["a", "b", "count"]), responses=["a", "b"])
    result = jl.fit(marginal.model(table, logits="1"), table)

    def minus(x):
        one = special.expit(x[0])
        both = one - x[1]
        return -np.log([1 - one - x[1], x[1], x[1], both, 1 - one, one, 1 - one]) @ [
            r[2] for r in rows[:-1]
        ]

    best = optimize.minimize(
        minus, [0, 0.1], method="Nelder-Mead", options={"xatol": 1e-10, "fatol": 1e-13}
    )
    close([result.estimate["Intercept"], result.loglik], [best.x[0], -best.fun], atol=1e-6)
    hessian = optimize.approx_fprime(best.x, lambda x: optimize.approx_fprime(x, minus, 1e-6), 1e-5)
    close(result.se["Intercept"], np.linalg.inv(hessian)[0, 0] ** 0.5, rtol=1e-3)
    assert (
        marginal.goodness_of_fit(result).df == 1 and marginal.goodness_of_fit(result).deviance > 0
    )
    # So many, since about one in a thousand ends on a step of pure rounding error.
    summary = jl.bootstrap(result, replicates=10_000, seed=1).summary()
    assert summary["used"].tolist() == [10_000]
    close(summary["se"], result.se["Intercept"], rtol=0.12)
    with pytest.raises(ValueError, match="observed"):
        jl.fit(result.model, table, covariance="expected")


@pytest.mark.parametrize("terms", ["0", "saturated"])
@pytest.mark.slow
def test_simulated_trials_are_usable_and_covered(terms):
    model = marginal.model(TABLE, logits="treatment", association=terms, higher=terms)
    scenario = marginal.scenario(model, TABLE, {"treatment[T.B]": 2.0})
    summary = jl.study(scenario, {"m": model}, replicates=1500, seed=1).summary()
    assert summary["truth"][1] == 2 and (summary["converged"] >= 1499).all()
    close(summary["coverage"], 0.945, atol=0.025)


def test_a_large_sparse_table():
    rng = np.random.default_rng(0)
    group = rng.integers(4, size=1500)
    latent = rng.normal(size=(1500, 1)) + rng.normal(size=(1500, 5)) + 0.3 * group[:, None]
    frame = pd.DataFrame(np.digitize(latent, [-0.5, 0.5, 1.5]), columns=list("abcde")).assign(
        g=group
    )
    table = marginal.read(frame, responses=list("abcde"), by="g")
    result = jl.fit(marginal.model(table, logits="g + time", link="cumulative"), table)
    assert table.counts.size == 4096 and result.constraint_residual < 1e-9
    assert abs(result.estimate["time"]) < 3 * result.se["time"] and result.estimate["g"] < -0.2
    with pytest.raises(ValueError, match="limit"):
        marginal.read(
            pd.DataFrame(np.eye(40), columns=range(40)), responses=list(map(str, range(40)))
        )
    wide = dataclasses.replace(
        table, _layout=dataclasses.replace(table._layout, responses=tuple("abcdefgh"))
    )
    with pytest.raises(ValueError, match="limit"):
        marginal.model(wide, logits="1", association="0", higher="0")


def test_aliased_columns_are_named_and_bad_formulas_explained():
    with pytest.warns(UserWarning, match=r"dropped: carryover\[T.C\]"):
        marginal.model(TABLE, logits="period + carryover")
    with pytest.raises(ValueError, match=r"dose.*can use sequence, period"):
        marginal.model(TABLE, logits="dose")
    words = marginal.read(
        pd.DataFrame({"a": ["low", "mid"], "b": ["high", "low"]}), responses=["a", "b"]
    )
    with pytest.raises(ValueError, match="--categories"):
        marginal.model(words, logits="1", link="cumulative")


@pytest.mark.parametrize(
    "groups",
    [
        "11120210 03030002 13001210 00002060 01001411 01000070",
        "00140102 03050000 03000500 10303010 01010303 00201230",
    ],
)
def test_sparse_tables_whose_empty_cells_vanish_as_a_power(groups):
    counts = np.array([[*group] for group in groups.split()], float)
    result = jl.fit(
        marginal.model(TABLE, logits="treatment", higher="0"), TABLE.with_counts(counts)
    )
    # The same model as a log-linear one in each group, with its margins constrained.
    y = np.array(list(itertools.product((0, 1), repeat=3)))
    terms = np.column_stack([y, y * np.roll(y, 1, axis=1)])
    given = np.array([["ABC".index(t) for t in s] for s in TABLE.groups["sequence"]])

    def logs(x):
        return special.log_softmax(x[3:].reshape(6, 6) @ terms.T, axis=1)

    def gaps(x):
        return (np.exp(logs(x)) @ y - special.expit(x[0] + np.r_[0, x[1:3]][given])).ravel()

    start, met = np.zeros(39), {"type": "eq", "fun": gaps}
    for added in 10.0 ** -np.arange(7):  # from a cold start it stalls among the empty cells

        def objective(x, added=added):
            return -np.sum((counts + added) * logs(x))

        best = optimize.minimize(objective, start, method="SLSQP", constraints=met, tol=1e-11)
        start = best.x
    close([result.loglik, *result.estimate.values()], [-best.fun, *best.x[:3]], atol=2e-3)


@pytest.mark.slow
def test_few_sparse_tables_fail():
    model = marginal.model(TABLE, logits="treatment", higher="0")
    fits = jl.fit_many(model, marginal.scenario(model, TABLE, sizes=8).draw(600, seed=2))
    assert np.mean(fits.status >= jl.Status.NOT_CONVERGED) < 0.01


def test_a_covariate_that_changes_may_be_unknown_at_a_missed_visit():
    rng = np.random.default_rng(4)
    frame = pd.DataFrame(
        {"id": np.arange(300) // 3, "week": np.arange(300) % 3, "dose": rng.integers(2, size=300)}
    )
    frame = frame.assign(y=rng.random(300) < 0.3 + 0.3 * frame["dose"]).sample(250, random_state=1)
    with (
        pytest.warns(UserWarning, match="missed visits"),
        pytest.warns(UserWarning, match="missing at random"),
    ):
        table = marginal.read(frame, responses="y", subject="id", period="week", by="dose")
    result = jl.fit(marginal.model(table, logits="dose", association="0", higher="0"), table)
    close(
        result.estimate["dose"],
        np.diff(special.logit(frame.groupby("dose")["y"].mean()))[0],
        atol=1e-6,
    )
