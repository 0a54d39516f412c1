import inspect
import io
import json
from pathlib import Path

import docx
import numpy as np
import pandas as pd
import pytest

import cqreg
from cqreg._cli import flags
from cqreg._models.shared.base import models

ENGEL = "alcohol ~ nkids | logexp ~ logincome"
WAGES = "lwage ~ educ + exper"
SELECTION = "inlf ~ educ + exper + age + kidslt6"
QUICK = "fit 'alcohol ~ age' budget.csv --cov-type analytic"


def table_of(result):
    assert result.status == 0, result.err
    return pd.read_csv(io.StringIO(result.out))


def assert_same(table, tidy):
    pd.testing.assert_frame_equal(table, tidy, check_dtype=False, rtol=1e-7)


@pytest.mark.filterwarnings("ignore::cqreg.CQRegWarning")
@pytest.mark.parametrize(
    ("model", "formula", "line", "options", "fit"),
    [
        (
            "cqiv",
            ENGEL,
            "--q .25 .5 --reps 5 --seed 1 --steps auto",
            {},
            {"q": [0.25, 0.5], "reps": 5, "seed": 1},
        ),
        (
            "cqiv",
            ENGEL,
            "--first-stage ols --weights age --subset 'age < 50' --cov-type analytic --cluster age",
            {"first_stage": "ols", "weights": "age", "subset": "age < 50"},
            {"cov_type": "analytic", "cluster": "age"},
        ),
        (
            "cqiv",
            "I(-alcohol) ~ age",
            "--left none --right 0 --method powell --cov-type none",
            {"right": 0},
            {"method": "powell", "cov_type": "none"},
        ),
        (
            "quantreg",
            "food ~ logexp2 | logexp ~ logincome",
            "--derived 'logexp2=logexp**2' --control vrank --reps 5",
            {"derived": {"logexp2": "logexp**2"}, "control": "vrank"},
            {"reps": 5},
        ),
        ("scfcq", ENGEL, "--q-step .05 --reps 3", {}, {"q_step": 0.05, "reps": 3}),
        ("blundell_powell", ENGEL, "--degree 1", {"degree": 1}, {}),
        ("tobit", ENGEL, "--method two-step", {}, {"method": "two-step"}),
        ("tobit", "food ~ age", "--left -1e3", {"left": -1000}, {}),
        ("heckman", WAGES, "--method mle", {"selection": SELECTION}, {"method": "mle"}),
        (
            "qregsel",
            WAGES,
            "--copula frank --rho -0.3",
            {"selection": SELECTION, "copula": "frank"},
            {"rho": -0.3},
        ),
        ("ahn_powell", WAGES, "", {"selection": SELECTION}, {}),
        (
            "ahn_powell",
            WAGES,
            "--propensity kernel",
            {"selection": SELECTION, "propensity": "kernel"},
            {},
        ),
        (
            "chen_khan",
            WAGES,
            "--quantiles .2 .8",
            {"selection": SELECTION, "quantiles": (0.2, 0.8)},
            {},
        ),
    ],
)
def test_each_model_gives_the_numbers_of_python(model, formula, line, options, fit, run):
    file = "budget.csv"
    if "selection" in options:
        file, line = "mroz.csv", f"{line} --selection '{SELECTION}'"
    table = table_of(run(f"fit '{formula}' {file} --model {model} --format csv {line}"))
    expected = getattr(cqreg, model)(formula, cqreg.read_data(file), **options).fit(**fit)
    assert_same(table, expected.tidy())


@pytest.mark.parametrize("model", models())
def test_every_keyword_has_a_flag(model):
    kind = models()[model]
    keywords = {
        name for f in (kind.from_formula, kind.fit) for name in inspect.signature(f).parameters
    }
    # cov_kwds is another spelling of cluster.
    others = {"self", "formula", "data", "cov_kwds"}
    assert keywords - {flag.keyword for flag in flags.modelling()} == others


def test_margins_and_intervals(run, budget):
    line = f"fit '{ENGEL}' budget.csv --margins --reps 9 --alpha 0.1 --interval percentile"
    effects = cqreg.cqiv(ENGEL, budget).fit(reps=9).get_margeff()
    assert_same(table_of(run(f"{line} --format csv")), effects.tidy(0.1, "percentile"))
    text = run(line).out
    assert "Intercept" in text
    assert "Marginal effects" in text


def test_json_has_null_for_what_is_missing_and_every_digit(run):
    result = run(f"{QUICK} --q 0.02 0.5 --format json")
    records = json.loads(result.out, parse_constant=pytest.fail)
    expected = cqreg.cqiv("alcohol ~ age", cqreg.read_data("budget.csv")).fit(cov_type="none")
    assert [record["estimate"] for record in records[:2]] == [None, None]
    np.testing.assert_allclose([r["estimate"] for r in records[2:]], expected.params, rtol=1e-13)
    assert result.status == 0
    assert result.err.startswith("cqreg: warning: The model at q = 0.02 is not identified")
    assert result.err.count("\n") == 1


def test_a_name_stays_text_in_csv(run, budget):
    budget.rename(columns={"age": "=A1,x"}).to_csv("odd.csv", index=False)
    table = table_of(run("fit 'alcohol ~ `=A1,x`' odd.csv --cov-type none --format csv"))
    assert table["term"].tolist() == ["Intercept", "'=A1,x"]


@pytest.mark.parametrize(
    ("name", "mark"),
    [
        ("t.txt", "====="),
        ("t.CSV", "quantile,term"),
        ("t.json", '"term"'),
        ("t.tex", "\\toprule"),
        ("t.html", "<table"),
        ("t.md", "| :--"),
    ],
)
def test_the_extension_chooses_the_format(name, mark, run):
    result = run(f"{QUICK} --output {name}")
    assert (result.status, result.out, result.err) == (0, "", "")
    assert mark in Path(name).read_text()


def test_word_and_excel_files_hold_the_chosen_rows_and_the_effects(run):
    line = "fit 'alcohol ~ logexp + nkids' budget.csv --cov-type analytic --margins"
    line += " --keep nkids --stars 0.5 --decimals 2"
    assert run(f"{line} --output t.docx --save fit.cqreg").status == 0
    assert run(f"{line} --output t.xlsx").status == 0
    effect = cqreg.load("fit.cqreg").get_margeff().params["nkids"]
    coefficients, effects = docx.Document("t.docx").tables
    assert len(coefficients.rows) == 4
    assert [[c.text for c in row.cells[:2]] for row in effects.rows[1:]] == [
        ["nkids", f"{effect:.2f}*"]
    ]
    sheet = pd.read_excel("t.xlsx", sheet_name=1, index_col=0)
    assert sheet.loc["nkids"].iloc[0] == pytest.approx(effect, rel=1e-14)


def test_plot_and_save(run):
    result = run(f"{QUICK} --q 0.4 0.6 --plot p.png --save fit.cqreg")
    assert Path("p.png").read_bytes().startswith(b"\x89PNG")
    assert result.out == cqreg.load("fit.cqreg").summary().as_text() + "\n"


def test_options_of_the_file(run, budget):
    expected = table_of(run(f"{QUICK} --format csv"))
    budget.to_csv("b.dat", index=False, sep="\t", decimal=",", encoding="utf-16")
    small = budget[["alcohol", "age"]]
    with pd.ExcelWriter("b.xlsx") as book:
        small.head(50).to_excel(book, sheet_name="2019", index=False)
        small.to_excel(book, sheet_name="2020", index=False)
    marked = pd.concat([small, pd.DataFrame({"alcohol": [-99, 0.5], "age": [30, "-"]})])
    marked.to_csv("b.zip", index=False, compression={"method": "zip", "archive_name": "w.csv"})
    for file in (
        "b.zip --table w.csv --na-values -99 -",
        "b.dat --file-format csv --sep tab --decimal , --encoding utf-16 --header 0",
        "b.xlsx --sheet 2020",
        "b.xlsx --sheet 1",
    ):
        assert_same(table_of(run(f"{QUICK.replace('budget.csv', file)} --format csv")), expected)


def test_columns_in_another_letter_case(run, budget):
    budget.assign(NP=1, C=2).rename(columns=str.upper).to_csv("upper.csv", index=False)
    line = (
        "fit 'alcohol ~ C(nkids) + np.log(age) | logexp ~ `logincome`' {} --weights food "
        "--subset 'fuel > 0.01' --cluster age --cov-type analytic --format csv"
    )
    assert_same(table_of(run(line.format("upper.csv"))), table_of(run(line.format("budget.csv"))))


def test_an_exact_name_wins_and_an_ambiguous_one_is_refused(run, budget):
    budget.assign(AGE=budget["food"]).to_csv("both.csv", index=False)
    assert run(QUICK.replace("budget", "both")).out == run(QUICK).out
    assert "any of the columns 'age', 'AGE'" in run("fit 'alcohol ~ Age' both.csv").err


@pytest.mark.parametrize(
    ("flag", "warning"),
    [("--reps 5", "--reps has no effect"), ("--first-stage ols", "--first-stage has no effect")],
)
def test_an_idle_flag_is_pointed_out(flag, warning, run):
    result = run(f"{QUICK} {flag}")
    assert (result.status, result.out) == (0, run(QUICK).out)
    assert warning in result.err


def test_absorbed_effects(run, budget):
    line = "--model quantreg --absorb age --bias-correction jackknife --cov-type analytic"
    model = cqreg.quantreg("food ~ logexp", budget, absorb="age")
    for flag, cluster in (("", None), ("--cluster none", False)):
        table = table_of(run(f"fit 'food ~ logexp' budget.csv {line} {flag} --format csv"))
        fit = model.fit(cov_type="analytic", bias_correction="jackknife", cluster=cluster)
        assert_same(table, fit.tidy())


def test_ivqr_has_no_limit_unless_it_is_given_one(run):
    line = "fit 'hours ~ age | city ~ huseduc' mroz.csv --model ivqr --q 0.8 --format csv"
    warned, told = run(line), run(f"{line} --left=-inf")
    assert "pass --left 0. If not, say so with --left=-inf." in " ".join(warned.err.split())
    assert "--left" not in told.err
    assert_same(table_of(told), table_of(warned))
