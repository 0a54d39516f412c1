"""Terms that bin a variable, and terms that read other rows than their own."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import cqreg

pytestmark = pytest.mark.filterwarnings("ignore:The errors are")

BINS = [
    "C(age // 13)",
    "pd.cut(age, [29, 40, 50, 60])",
    "C(pd.cut(age, [29, 40, 50, 60], labels=['young', 'middle', 'old']))",
    "pd.cut(age, 3)",
    "pd.qcut(age, 4)",
    "C(age > 45)",
    "C(age > husage)",
    "C(np.where(age > 45, 'older', 'younger'))",
]


def as_column(term, data):
    values = eval(term, {"np": np, "pd": pd, "C": pd.Categorical}, dict(data))
    return data.assign(made=pd.Categorical(values))


@pytest.mark.parametrize("term", BINS)
@pytest.mark.parametrize("formula", ["educ + {}", "age + educ * {}"])
def test_bins_have_differences_from_the_base(mroz, term, formula):
    written = cqreg.tobit(f"hours ~ {formula.format(term)}", mroz).fit()
    model = cqreg.tobit(f"hours ~ {formula.format('made')}", as_column(term, mroz), derived={})
    for at in ("overall", "mean"):
        effects, expected = (res.get_margeff(at=at) for res in (written, model.fit()))
        assert_allclose(effects.params, expected.params, 1e-6)
        assert_allclose(effects.bse, expected.bse, 1e-4)
    assert set(effects.params.index) <= set(written.params.index)


def test_bins_follow_their_variable_and_keep_their_base(mroz):
    res = cqreg.tobit("hours ~ educ + C(age // 10, contr.treatment(4))", mroz).fit()
    assert_allclose(res.get_margeff("latent", variables="age").params, res.params.iloc[2:])
    rows = mroz.assign(age=55)
    rise = res.predict(rows.assign(educ=rows["educ"] + 1e-5)) - res.predict(rows)
    assert res.get_margeff(at={"age": 55}).params["educ"] == pytest.approx(rise.mean() * 1e5, 1e-5)
    assert len(set(res.plot_curves("age").axes[0].lines[0].get_ydata().round(6))) == 4


@pytest.mark.filterwarnings("ignore:.*control's shape")
def test_bins_in_a_selection_equation_and_in_a_control_term(mroz):
    data = mroz.assign(made=mroz["age"] // 13)
    tables = []
    for term in ("C(age // 13)", "C(made)"):
        res = cqreg.heckman("lwage ~ educ", data, selection=f"inlf ~ educ + {term}").fit()
        model = cqreg.quantreg("faminc ~ city | educ ~ huseduc", data, control=f"vhat:{term}")
        effects = [res.get_margeff(kind) for kind in ("conditional", "probability")]
        effects.append(model.fit(cov_type="none").get_margeff(at={"vrank": 0.8}))
        tables.append(np.concatenate([each.params for each in effects]))
    assert_allclose(*tables, 1e-6)


@pytest.fixture
def data(mroz):
    """The first rows hold both extremes, so a few of them give the sample's own summaries."""
    return mroz.assign(x=np.append([1, 1, 99, 99], mroz["age"][4:] + mroz["nwifeinc"][4:] / 10))


@pytest.mark.parametrize(
    ("term", "summary"),
    [
        ("I(x - {})", "x.min()"),
        ("I(x / {})", "np.max(x)"),
        ("I((x - {})**2):city", "x.mean()"),
        ("x.clip(upper={})", "x.quantile(0.9)"),
        ("x + I(1 * (x > {}))", "x.median()"),
        ("np.log(x / {})", "sum(x)"),
        ("pd.cut(x, [0, {}, 100])", "x.median()"),
        ("poly(x - {}, 2)", "x.mean()"),
    ],
)
def test_a_summary_of_the_sample_keeps_its_value(data, term, summary):
    number = float(eval(summary, {"np": np}, dict(data)))
    ours, expected = (
        cqreg.tobit(f"hours ~ educ + {term.format(each)}", data).fit() for each in (summary, number)
    )
    assert_allclose(ours.predict(data[50:90]), ours.fittedvalues[50:90])
    for at in ("overall", "mean", {"x": 40}):
        assert_allclose(ours.get_margeff(at=at).params, expected.get_margeff(at=at).params, 1e-6)


@pytest.mark.parametrize(
    "term",
    ["x.rank()", "x.cumsum()", "I(x.rank() / len(x))", "I(x.groupby(city).transform('mean'))"],
)
def test_a_term_that_reads_other_rows_is_refused_by_name(data, term):
    res = cqreg.tobit(f"hours ~ educ + {term}", data).fit()
    for ask in (lambda: res.predict(data[50:90]), res.get_margeff, lambda: res.plot_curves("educ")):
        with pytest.raises(cqreg.FormulaError, match="depends on other rows") as caught:
            ask()
        assert res.params.index[-1] in str(caught.value)
    assert_allclose(res.predict(data), res.fittedvalues)
    assert np.isfinite(res.get_margeff(variables="educ").params["educ"])


@pytest.mark.parametrize(
    ("formula", "selection"),
    [
        ("faminc ~ pd.qcut(age, 4)", None),
        ("faminc ~ age | I(educ + educ.rank()) ~ huseduc", None),
        ("lwage ~ educ", "inlf ~ educ + age.rank()"),
    ],
)
def test_other_rows_are_refused_in_every_part(mroz, formula, selection):
    if selection:
        res, which = cqreg.heckman(formula, mroz, selection=selection).fit(), "probability"
    else:
        res, which = cqreg.quantreg(formula, mroz).fit(cov_type="none"), "latent"
    with pytest.raises(cqreg.FormulaError, match="depends on other rows"):
        res.predict(mroz[50:90], which)


@pytest.mark.parametrize("term", ["age.clip(upper=50)", "np.where(age > 40, age, 0)", "scale(age)"])
def test_terms_of_one_row_are_not_refused(mroz, term):
    res = cqreg.tobit(f"hours ~ {term}", mroz).fit()
    assert_allclose(res.predict(mroz[50:53]), res.fittedvalues[50:53])
