"""A model needs only to be exported: files, pickles, help and the command line then find it."""

import inspect
import io
import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import cqreg
from cqreg._catalogue import models
from cqreg._cli import main
from cqreg._models.shared.docstrings import described, share_parameters
from tests.models.ridge import Ridge
from tests.results.examples import DATA


@pytest.fixture
def expected(monkeypatch):
    monkeypatch.setattr(cqreg, "ridge", Ridge.from_formula, raising=False)
    x = np.column_stack([np.ones(len(DATA)), DATA["x"]])
    return np.linalg.solve(x.T @ x + 50 * np.eye(2), x.T @ DATA["latent"])


def test_its_results_are_saved_and_pickled(expected, tmp_path):
    res = cqreg.ridge("latent ~ x", DATA, penalty=50).fit()
    res.save(tmp_path / "ridge")
    for back in (cqreg.load(tmp_path / "ridge"), pickle.loads(pickle.dumps(res))):
        assert back.summary().as_text() == res.summary().as_text()
        assert_allclose(back.get_margeff().params["x"], expected[1])
        assert_allclose(back.model.fit(cov_type="none").params, expected)


def test_the_command_line_has_it_and_its_own_option(expected, tmp_path, capsys):
    DATA.to_csv(file := str(tmp_path / "data.csv"))
    main(["fit", "latent ~ x", file, "--model", "ridge", "--penalty", "50", "--format", "csv"])
    assert_allclose(pd.read_csv(io.StringIO(capsys.readouterr().out))["estimate"], expected)
    main(["fit", "--help"])
    assert "the weight of the squared coefficients\n" in capsys.readouterr().out


def test_its_help_describes_the_arguments_that_it_shares():
    share_parameters([cqreg.CQIV, Ridge])
    entries = described(Ridge.from_formula)
    assert list(entries) == ["formula", "data", "weights", "subset", "missing", "penalty"]
    assert entries["subset"] == described(cqreg.cqiv)["subset"]


@pytest.mark.parametrize("name", models())
def test_help_describes_every_argument_and_no_other(name):
    kind = models()[name]
    for function in (kind.from_formula, kind.fit):
        assert list(described(function)) == [
            each for each in inspect.signature(function).parameters if each != "self"
        ]


def test_an_argument_is_described_as_in_the_nearest_model():
    assert "selected" in described(cqreg.chen_khan)["formula"]
    assert "observed information" in described(cqreg.Heckman.fit)["cov_type"]
    assert "observed information" not in described(cqreg.AhnPowell.fit)["cov_type"]
