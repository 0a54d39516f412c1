"""What cannot be done is refused by name, and what does nothing is pointed out."""

import re

import pytest

import cqreg

BASE = "cqiv alcohol nkids (logexp = logincome)"

REFUSED = {
    "": "empty",
    "regress alcohol age": "'regress' is not supported",
    f"by region: {BASE}": "'by region:' before cqiv",
    "cqiv": "dependent variable",
    "cqiv alcohl age": "Did you mean 'alcohol'?",
    "cqiv alcohol log": "could be any of 'logexp', 'logexp2', 'logincome'",
    "cqiv alcohol z*": "'z*' matches no variable",
    "cqiv alcohol age-food": "in that order",
    "cqiv alcohol ~ age": "at '~ age'",
    "cqiv alcohol $controls": "macro '$controls'",
    "cqiv alcohol `controls'": "macro",
    "cqiv alcohol L.age": "Pass xtset=",
    "cqiv alcohol ibn.region": "'ibn.' is not supported",
    "cqiv alcohol ib7.region": "never takes",
    "cqiv alcohol ib1.region ib2.region#c.age": "two base levels",
    "cqiv alcohol sex": "Write i.sex",
    "cqiv alcohol age#logexp": "Write c.logexp",
    "cqiv i.region age": "The dependent variable must be a plain",
    "cqiv alcohol (i.region = age)": "The endogenous variable must be a plain",
    "cqiv alcohol (logexp logincome)": "has no '='",
    "cqiv alcohol (logexp = )": "expected instruments",
    f"{BASE} (age = food)": "at '(age = food)'",
    f"{BASE} q(50)": "put a comma before the options",
    f"{BASE} /* q(50)": "never closed",
    f"{BASE} if age = 30": "== to test for equality",
    f"{BASE} if 20 < age < 30": "chains two comparisons",
    f"{BASE} if age > 30 if age < 50": "at 'if age < 50'",
    f"{BASE} if sex == 1": "compares text with a number",
    f"{BASE} if sex": "'sex' is text",
    f"{BASE} if age != .a": "value .a is not supported",
    f"{BASE} if e(sample)": "'e()' is not supported",
    f"{BASE} if age[_n-1] > 0": "'age[_n-1]' is not supported",
    f"{BASE} if inrange(age, 1)": "Give it 3",
    f'{BASE} if __import__("os")': "'__import__()' is not supported",
    f"{BASE} in 1/2000": "from 1 to 1519",
    f"{BASE} in 0/5": "from 1 to 1519",
    f"{BASE} [fweight = w]": "'fweight' are not supported",
    f"{BASE} [iw = w]": "'iw' are not supported",
    f"{BASE}, quantils(50)": "Did you mean 'quantiles'?",
    f"{BASE}, vce(robust)": "no option 'vce'",
    f"{BASE}, nocons": "no option 'nocons'",
    f"{BASE}, drop(5)": "no option 'drop'",
    f"{BASE}, q(50) if age > 30": "before the comma",
    f"{BASE}, q(50) quantiles(25)": "quantiles() is given twice",
    f"{BASE}, q(50": "closing bracket of quantiles()",
    f"{BASE}, q(0/10)": "above 0 and under 100",
    f"{BASE}, q(10(-5)50)": "never get from 10 to 50",
    f"{BASE}, q(1.2.3)": "a list of numbers",
    f"{BASE}, q": "quantiles() has nothing",
    f"{BASE}, top(1)": "top takes no value",
    f"{BASE}, censorpt(floor)": "use censorvar()",
    f"{BASE}, censorpt(0) censorvar(floor)": "contradict",
    f"{BASE}, firststage(probit)": "quantile, distribution or ols",
    f"{BASE}, nquant(2.5)": "a whole number",
    f"{BASE}, level(0.95)": "from 10 to 99.99",
    f"{BASE}, exogenous": "list logexp among the regressors",
}
PAST_LIMITS = {
    "length": (BASE + " " * 100_000, "100,000"),
    "brackets": (f"{BASE} if {'(' * 5000}1{')' * 5000}", "40 deep"),
    "signs": (f"{BASE} if {'!-' * 5000}1", "40 deep"),
    "calls": (f"{BASE} if {'abs(' * 5000}1{')' * 5000}", "40 deep"),
    "operands": (f"{BASE} if {'1+' * 40_000}1", "2,000 parts"),
    "groups": (f"cqiv alcohol {'c.(' * 5000}age{')' * 5000}", "40 deep"),
    "numbers": (f"{BASE}, q(1(1e-300)99)", "1,000 numbers"),
    "runs": (f"{BASE}, q({'1/99 ' * 20})", "1,000 numbers"),
    "terms": ("cqiv alcohol " + "##".join(["c.*"] * 5), "2,000 terms"),
    "factors": ("cqiv alcohol " + "#".join(["c.age"] * 9), "over 8 variables"),
    "first stage": (f"{BASE}, nquant(1e9)", "10,000"),
}


@pytest.mark.parametrize("command", REFUSED)
def test_refused_by_name(command, survey):
    with pytest.raises(cqreg.FormulaError, match=re.escape(REFUSED[command])):
        cqreg.stata(command, survey)


@pytest.mark.parametrize("limit", PAST_LIMITS)
def test_limits_are_stated(limit, survey):
    command, stated = PAST_LIMITS[limit]
    with pytest.raises(cqreg.FormulaError, match=stated):
        cqreg.stata(command, survey)


def test_arguments_in_the_wrong_order(survey):
    with pytest.raises(cqreg.CQRegError, match="data must be a data frame"):
        cqreg.stata(survey, BASE)


@pytest.mark.parametrize(
    ("rest", "words"),
    [
        (", censorpt(0.1)", r"below censorpt\(0.1\) .* Set censorpt\(\) .* add uncensored"),
        (", top", r"above censorpt\(0\)"),
        (" if age > 300", "the if condition"),
    ],
)
def test_the_models_errors_use_statas_words(rest, words, survey):
    with pytest.raises(cqreg.DataError, match=words):
        cqreg.stata(BASE + rest, survey)


@pytest.mark.parametrize(
    ("kept", "idle", "message"),
    [
        ("", "ldv1(logit)", "ldv1() has no effect without firststage(distribution)"),
        ("f(ols)", "nquant(20)", "nquant() has no effect without firststage(quantile)"),
        ("", "cluster(town)", "cluster() has no effect without confidence"),
        ("uncensored", "corner", "corner has no effect with uncensored"),
        ("uncensored", "censorpt(1)", "censorpt() has no effect with uncensored"),
    ],
)
def test_an_idle_option_is_pointed_out(kept, idle, message, survey):
    with pytest.warns(cqreg.SpecificationWarning, match=re.escape(message)):
        results = cqreg.stata(f"{BASE}, {kept} {idle}", survey)
    assert results.params.equals(cqreg.stata(f"{BASE}, {kept}", survey).params)
    assert message in " ".join(results.summary().as_text().split())


def test_a_share_given_for_a_percentage(survey):
    with pytest.warns(cqreg.SpecificationWarning, match=re.escape("write quantiles(50)")):
        assert cqreg.stata("cqiv food age, e u q(0.5)", survey).q == 0.005
