"""A family needs only its folder and its exports: saving, help and the shell then find it."""

import io
import pickle
from importlib import import_module
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import cqreg
from cqreg._cli import main
from cqreg._models.shared.docstrings import described
from tests.results.examples import DATA


@pytest.fixture
def expected(monkeypatch):
    folders = [*cqreg._models.__path__, str(Path(__file__).parent)]
    monkeypatch.setattr(cqreg._models, "__path__", folders)
    family = import_module("cqreg._models.ridge")
    monkeypatch.setattr(cqreg, "ridge", family.Ridge.from_formula, raising=False)
    monkeypatch.setattr(cqreg.results, "RidgeResults", family.RidgeResults, raising=False)
    x = np.column_stack([np.ones(len(DATA)), DATA["x"]])
    return np.linalg.solve(x.T @ x + 50 * np.eye(2), x.T @ DATA["latent"])


def test_its_results_are_saved_and_pickled(expected, tmp_path):
    res = cqreg.ridge("latent ~ x", DATA, penalty=50).fit()
    res.save(tmp_path / "ridge")
    for back in (cqreg.load(tmp_path / "ridge"), pickle.loads(pickle.dumps(res))):
        assert back.summary().as_text() == res.summary().as_text()
        assert back.shrinkage == 50 / len(DATA)
        assert_allclose(back.get_margeff().params["x"], expected[1])
        assert_allclose(back.model.fit(cov_type="none").params, expected)


def test_the_command_line_has_it_and_its_own_option(expected, tmp_path, capsys):
    DATA.to_csv(file := str(tmp_path / "data.csv"))
    main(["fit", "latent ~ x", file, "--model", "ridge", "--penalty", "50", "--format", "csv"])
    assert_allclose(pd.read_csv(io.StringIO(capsys.readouterr().out))["estimate"], expected)
    main(["fit", "--help"])
    shown = " ".join(capsys.readouterr().out.split())
    assert "the weight of the squared coefficients [ridge]" in shown


def test_its_help_describes_the_arguments_that_it_shares(expected):
    entries = described(cqreg.ridge)
    assert list(entries) == ["formula", "data", "weights", "subset", "missing", "penalty"]
    assert entries["subset"] == described(cqreg.cqiv)["subset"]
    assert "instrument" not in entries["formula"]


def test_its_warning_follows_the_results_into_a_file(expected, tmp_path):
    with pytest.warns(import_module("cqreg._models.ridge").HeavyPenaltyWarning):
        cqreg.ridge("latent ~ x", DATA, penalty=1e4).fit().save(tmp_path / "ridge")
    back = cqreg.load(tmp_path / "ridge")
    assert [caveat.category for caveat in back.caveats] == ["HeavyPenaltyWarning"]
    assert "The penalty outweighs the data." in back.summary().as_text()


def test_other_results_say_where_its_member_is(expected):
    with pytest.raises(AttributeError, match=r"results of ridge\. The penalty for each"):
        cqreg.quantreg("latent ~ x", DATA).fit(cov_type="none").shrinkage  # noqa: B018
