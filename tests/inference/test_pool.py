"""A fit inside a worker of multiprocessing.Pool gives no warning of joblib's."""

import multiprocessing

import pytest

from tests.awkward.cases import AHN_POWELL, TOBIT, assert_same, each


@pytest.mark.filterwarnings("error:.*Loky")
@each(TOBIT, AHN_POWELL)
@pytest.mark.parametrize("n_jobs", [-1, 2])
def test_a_daemonic_process_fits_quietly(case, n_jobs, monkeypatch):
    options = {"cov_type": "pairs_bootstrap", "reps": 4}
    expected = case.run(case.model(), **options)
    # This is what marks a pool's workers.
    monkeypatch.setitem(multiprocessing.current_process()._config, "daemon", True)
    assert_same(case.run(case.model(), n_jobs=n_jobs, **options), expected)
