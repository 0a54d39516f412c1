from formulaic import Formula
from formulaic.parser.types import Term
from hypothesis import given
from hypothesis import strategies as st

from cqreg._formula.terms import PARSER, parse_equation


def sums(parts):
    signed = st.tuples(st.sampled_from("++-*:"), parts).map("".join)
    return st.tuples(parts, st.lists(signed, max_size=3).map("".join)).map("".join)


NAMES = st.sampled_from("abcde")
FORMULAS = sums(NAMES | sums(NAMES).map("({})".format))


@given(FORMULAS, st.sampled_from(["", "+0", "-1", "+0+1"]))
def test_sums_in_place_give_formulaics_terms_in_its_order(formula, intercept):
    text = formula + intercept
    assert list(map(str, Formula(text, _parser=PARSER))) == list(map(str, Formula(text)))


def test_work_grows_in_step_with_the_terms(monkeypatch):
    hashed, plain = [], Term.__hash__
    monkeypatch.setattr(Term, "__hash__", lambda term: hashed.append(1) or plain(term))
    equation = parse_equation("y ~ " + " ".join(f"+ a{k} + b{k} - b{k}" for k in range(300)))
    assert [term.label for term in equation.exogenous] == [f"a{k}" for k in range(300)]
    assert 900 <= len(hashed) < 10 * 900
