"""What every exported model declares is true of it, and so is its help."""

import inspect

import pytest

import cqreg
from cqreg._models.shared.docstrings import described
from tests.awkward.cases import ALL, every_model


@every_model
def test_traits_agree_with_the_signatures(case):
    model, fit = (inspect.signature(f).parameters for f in (case.cls.from_formula, case.cls.fit))
    assert case.traits.quantiles == ("q" in fit)
    assert case.traits.censoring == ("left" in model or "right" in model)
    assert case.traits.absorbs == ("absorb" in model)
    assert case.traits.selection == ("selection" in model)
    assert case.traits.likelihood == hasattr(case.cls._results, "llf")
    assert case.traits.predicts == hasattr(case.clean, "fittedvalues")
    assert isinstance(case.clean, case.cls._results)


@every_model
def test_help_describes_every_argument_and_no_other(case):
    for function in (case.cls.from_formula, case.cls.fit):
        arguments = [each for each in inspect.signature(function).parameters if each != "self"]
        assert list(described(function)) == arguments


@every_model
def test_help_is_true_of_its_own_model(case):
    text = "\n".join(
        entry for f in (case.cls.from_formula, case.cls.fit) for entry in described(f).values()
    )
    assert ("absorbed" in text) == case.traits.absorbs
    assert ("observed information" in text) == case.traits.likelihood
    assert "[absorbs:" not in text


@every_model
def test_help_has_notes_and_references(case):
    for section in ("Notes", "References", "Examples"):
        assert f"\n{section}\n---" in case.cls.from_formula.__doc__


def test_a_refusal_lists_the_models_with_the_trait():
    with pytest.raises(cqreg.FormulaError) as caught:
        cqreg.tobit("y ~ x | firm", ALL[0].data)
    for case in ALL:
        assert (f" {case.name}" in str(caught.value)) == case.traits.absorbs


def test_only_ivqr_offers_a_robust_set_with_its_error():
    assert not hasattr(cqreg.NotIdentifiedError("cause"), "robust_set")
