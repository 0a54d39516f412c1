"""Reading formulas, and the limits on their size."""

import pytest

import cqreg
from cqreg import FormulaError
from cqreg._formula.terms import _parse_text, parse_equation
from tests.awkward.cases import QUANTREG


def labels(terms):
    return [term.label for term in terms]


@pytest.mark.parametrize(
    ("formula", "intercept", "exogenous", "endogenous", "excluded"),
    [
        ("y ~ a*b - a", True, ["b", "a:b"], [], []),
        ("y ~ a + b %in% a", True, ["a", "a:b"], [], []),
        ("y ~ [d ~ z]", True, [], ["d"], ["z"]),
        ("y ~ [d ~ z] - 1", False, [], ["d"], ["z"]),
        ("y ~ 0 + a + [d + e ~ z + a + w] + b", False, ["a", "b"], ["d", "e"], ["z", "w"]),
        ("y ~ a:d + d | d:a + d ~ z", True, [], ["d", "d:a"], ["z"]),
        ("y ~ I(a | ~b) + `c|d~e` | d ~ z", True, ["I(a | ~b)", "c|d~e"], ["d"], ["z"]),
        ("y ~ I(g == '|~[') + [d ~ z]", True, ["I(g == '|~[')"], ["d"], ["z"]),
        (r"y ~ g.str.contains(r'\[`')", True, [r"g.str.contains('\\[`')"], [], []),
        ("y ~ bs(a, knots=[1, 2]) + [d ~ z]", True, ["bs(a, knots=[1, 2])"], ["d"], ["z"]),
        ("y ~ class + été + a.b", True, ["class", "été", "a.b"], [], []),
    ],
)
def test_parts(formula, intercept, exogenous, endogenous, excluded):
    equation = parse_equation(formula)
    assert (equation.outcome.label, equation.intercept) == ("y", intercept)
    assert labels(equation.exogenous) == exogenous
    assert labels(equation.endogenous) == endogenous
    assert labels(equation.excluded) == excluded


@pytest.mark.parametrize(
    ("term", "names"),
    [
        ("bs(center(a), df=k)", {"a", "k"}),
        ("C(`a b`):Q('c d')", {"a b", "c d"}),
        ("a.map(lambda v: v + b)", {"a", "b"}),
    ],
)
def test_variables_are_traced_through_calls(term, names):
    assert set(parse_equation(f"y ~ {term}").exogenous[0].names) == names


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("y ~ x w", "nothing between 'x' and 'w'. Join terms with '+'"),
        ("y ~ x, w", "',' between its terms"),
        ("y ~ x > 0", "wrap a condition in I()"),
        ("y ~ .", "Name each"),
        ("y ~ 2*x", "as in I(2*x)"),
        ("y + x ~ w", "one outcome"),
        ("y ~ (x", "never closed"),
        ("y ~ x)", "closes no matching bracket"),
        ("y ~ `x", "unclosed or empty quote"),
        ("y ~ (x | d ~ z)", "cannot stand inside brackets"),
        ("y ~ x + [d ~ z] + [d2 ~ z2]", "[d1 + d2 ~ z1 + z2]"),
        ("y ~ x | 1 ~ z", "names no endogenous variable"),
        ("y ~ 0", "no regressors"),
        ("y ~ np.log(d)^2", "I(np.log(d)**2)"),
        ("y ~ np.log(yield)", "back quotes"),
        ("y ~ i.g", "write C(g)"),
        ("y ~ pay-rate", "Did you mean `pay-rate`?"),
        ("y ~ ln(d)", "Write np.log()"),
        ("y ~ sqrt(d)", "Write np.sqrt()"),
        ("y ~ x(w + z)", "To multiply by the column"),
        ("y ~ np.log(g)", "'g' holds text or categories"),
        ("y ~ I(x > 0 and z > 0)", "Combine conditions with &"),
        ("y ~ bs(x, df=2)", "Cannot evaluate 'bs(x, df=2)'"),
        ("C(g) ~ x", "one column of numbers, but gives 3"),
        (None, "must be text"),
        ({"y": "x"}, "must be text"),
    ],
)
def test_messages_name_the_fix(formula, message):
    with pytest.raises(FormulaError) as caught:
        cqreg.quantreg(formula, QUANTREG.data.assign(**{"pay-rate": 1.0}))
    assert message in str(caught.value)


def variables(count, between):
    return between.join(f"x{k}" for k in range(count))


TOO_LARGE = {
    "characters": ("x + " * 25_000 + "x", "the limit is 100,000"),
    "nesting": ("(" * 41 + "x" + ")" * 41, "over 40 deep"),
    "calls": ("I(" * 9000 + "x" + ")" * 9000, "over 40 deep"),
    "sum": ("x+" * 20_001 + "x", "more than 20,000 terms"),
    "product": (variables(50, "*"), "more than 20,000 terms"),
    "power": (f"({variables(200, '+')})**9", "more than 20,000 terms"),
    "exponent": ("(a + b)**999999999", "from 1 to 9"),
    "interaction": (variables(9000, ":"), "over 40 factors"),
}


@pytest.mark.parametrize("kind", TOO_LARGE)
def test_formulas_past_a_limit_are_refused_before_they_are_expanded(kind, monkeypatch):
    terms, message = TOO_LARGE[kind]
    expanded = []
    monkeypatch.setattr(
        "cqreg._formula.terms._parse_text", lambda text: expanded.append(text) or _parse_text(text)
    )
    with pytest.raises(FormulaError, match=message):
        parse_equation(f"y ~ {terms}")
    assert expanded in ([], ["y"])


def test_large_formulas_within_the_limits_are_read():
    assert labels(parse_equation("y ~ " + "(" * 40 + "x" + ")" * 40).exogenous) == ["x"]
    assert len(parse_equation(f"y ~ ({variables(30, '+')})**2").exogenous) == 30 + 435
    assert len(parse_equation(f"y ~ 0 + {variables(1000, '+')} | d ~ z").exogenous) == 1000
