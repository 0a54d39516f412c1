"""Decompositions: against each group's own fit, known truths, and what they refuse."""

import pickle

import numpy as np
import pandas as pd
import pytest

import cqreg
from benchmarks.replicate import distributions as designs

pytestmark = pytest.mark.filterwarnings("ignore:.*misses the sample")

CPS = cqreg.datasets.load_cps()
NONE = {"grid": 20, "cov_type": "none"}
WAGES = "lwage ~ educ + exper + union"


@pytest.fixture(scope="module")
def gap():
    return cqreg.quantreg(WAGES, CPS).decompose("female", grid=20, reps=10, n_jobs=1)


def test_parts_add_up_in_every_draw_and_the_base_turns_the_total(gap):
    np.testing.assert_allclose(gap.composition.draws + gap.structure.draws, gap.total.draws)
    assert list(gap.params) == ["total", "composition", "structure"]
    assert gap.bse["structure"].equals(gap.structure.bse)
    turned = gap.model.decompose("female", base=1, **NONE)
    np.testing.assert_allclose(turned.total.params, -gap.total.params)
    assert not np.allclose(turned.composition.params, -gap.composition.params, atol=1e-3)


@pytest.mark.parametrize(
    "formula", [WAGES, "lwage ~ I((educ - educ.mean()) ** 2) + educ + scale(exper) + C(south)"]
)
def test_equals_the_base_groups_fit_on_the_others_rows(formula):
    data = CPS.assign(w=1 + CPS["married"], sex=CPS["female"].map({0: "man", 1: "woman"}))
    gap = cqreg.quantreg(formula, data, weights="w").decompose("sex", "woman", **NONE)
    women = cqreg.quantreg(formula, data, weights="w", subset="female == 1").fit_distribution(
        **NONE
    )
    expected = women.under(data=data.query("female == 0")) - women
    assert list(gap.composition.params[:10]) == pytest.approx(list(expected.params[:10]), abs=1e-4)


@pytest.mark.parametrize(
    ("label", "first_stage"),
    [("Spending, instrumented", "ols"), ("The same, one first stage skewed", "quantile")],
)
def test_a_row_brings_its_rank_in_its_own_first_stage(label, first_stage):
    """The other group's residual is half as large again, and in the second case skewed."""
    case, random = designs.CASES[label], np.random.default_rng(0)
    data = pd.concat([case.draw(random, 20_000, k, k).assign(group=k) for k in (0, 1)])
    model = cqreg.cqiv(case.formula, data.reset_index(drop=True), first_stage=first_stage)
    gap, truths = model.decompose("group", **NONE), case.truths(400_000)
    for part in ("Composition", "Structure"):
        errors = gap[part.lower()].params - truths[part]
        assert errors[["q50", "q70", "q90", "mean"]].abs().max() < 0.06


def test_rows_without_a_group_are_left_out(gap):
    unknown = CPS.head(50).assign(female=np.nan, lwage=9.0)
    data = pd.concat([CPS, unknown], ignore_index=True)
    found = cqreg.quantreg(WAGES, data).decompose(data["female"], **NONE)
    np.testing.assert_allclose(found.params, gap.params, atol=1e-4)
    assert found.nobs == len(CPS)


def test_only_one_group_need_reach_the_limit():
    top = CPS.query("y85 == 0")["lwage"].max() + 0.01
    data = CPS.assign(lwage=CPS["lwage"].clip(upper=top))
    gap = cqreg.cqiv(WAGES, data, right=top).decompose("y85", **NONE)
    assert all("misses" in caveat.text for caveat in gap.caveats)


def test_saves_prints_and_plots(gap, tmp_path):
    gap.save(tmp_path / "gap.cqreg")
    for copy in (cqreg.load(tmp_path / "gap.cqreg"), pickle.loads(pickle.dumps(gap))):
        assert str(copy) == str(gap)
        pd.testing.assert_frame_equal(copy.structure.tidy(), gap.structure.tidy())
    assert "female = 1: sample" in gap.summary(keep="q50").as_markdown()
    band = gap.conf_int(method="uniform").loc["structure"]
    np.testing.assert_allclose(band, gap.structure.conf_int(method="uniform"))
    assert gap.tidy().set_index(["part", "term"]).loc[("total", "q30"), "quantile"] == 0.3
    assert [ax.get_title() for ax in gap.plot().axes] == ["Total", "Composition", "Structure"]
    assert "mean" in str(cqreg.compare([gap.composition, gap.structure]))


@pytest.mark.parametrize(
    ("formula", "arguments", "message"),
    [
        (WAGES + " + female", ["female"], "'female' is constant in the group female = 0"),
        (WAGES + " + job", ["female"], r"female = 1 has no rows at 'job\[T.mine\]'"),
        (WAGES + " + trade", ["female"], "female = 1 has no rows at the base level"),
        (WAGES, ["educ"], "two groups, and 'educ' has 1"),
        (WAGES, ["female", 2], "base=2 is not a value of 'female'"),
        (WAGES, ["femal"], "Did you mean 'female'"),
        (WAGES, [CPS.index < 3], "has 3 rows for 4 coefficients"),
    ],
)
def test_refusals(formula, arguments, message):
    only_men = (CPS["female"] == 0) & (CPS["south"] == 1)
    other = CPS["married"].map({0: "desk", 1: "shop"})
    data = CPS.assign(job=other.mask(only_men, "mine"), trade=other.mask(only_men, "building"))
    with pytest.raises(cqreg.CQRegError, match=message):
        cqreg.quantreg(formula, data).decompose(*arguments, **NONE)


def test_separate_samples_with_the_same_labels_do_not_share_draws():
    """Sorted by the outcome, their draws would move together under one seed."""
    years = (CPS[CPS["y85"] == k].head(500).sort_values("lwage", ignore_index=True) for k in (1, 0))
    a, b = (cqreg.quantreg(WAGES, each).fit_distribution(grid=10, reps=5) for each in years)
    with pytest.raises(cqreg.CQRegError, match=r"use cqreg\.difference"):
        a - b
    errors = cqreg.difference(a, b).bse
    np.testing.assert_allclose(errors, np.hypot(a.bse, b.bse)[errors.index])
