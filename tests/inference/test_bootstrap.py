import _thread
import os
import signal
import threading

import numpy as np
import pytest
from joblib import parallel_config
from numpy.testing import assert_allclose, assert_array_equal

import cqreg
from tests import slow
from tests.awkward.cases import every_model

IV = "y ~ w | x ~ z"


@pytest.fixture(scope="module")
def data():
    return cqreg.datasets.simulate("blundell-powell", 400, seed=0).assign(g=np.arange(400) // 8)


def generator(seed, replication):
    return np.random.default_rng(np.random.SeedSequence(seed).spawn(replication + 1)[-1])


@pytest.mark.parametrize("cluster", [None, "g"])
@pytest.mark.parametrize("cov_type", ["weighted_bootstrap", "pairs_bootstrap"])
def test_a_draw_is_a_weighted_fit(data, cov_type, cluster):
    sampling = np.linspace(1, 2, len(data))
    model = cqreg.quantreg("z ~ w + x", data, weights=sampling)
    draws = model.fit(0.3, cov_type=cov_type, cluster=cluster, reps=20, seed=5).draws
    unit = data["g"].to_numpy() if cluster else np.arange(len(data))
    random, count = generator(5, 7), unit.max() + 1
    if cov_type == "pairs_bootstrap":
        drawn = np.bincount(random.integers(count, size=count), minlength=count)
    else:
        drawn = random.standard_exponential(count)
    x = np.column_stack([np.ones(len(data)), data[["w", "x"]]])
    assert_allclose(draws.iloc[7], slow.highs(x, data["z"].to_numpy(), 0.3, sampling * drawn[unit]))


@pytest.mark.parametrize("refit", ["one-step", "fixed", "full"])
def test_refit_modes_follow_algorithm_2(data, refit):
    model = cqreg.cqiv(IV, data)
    fit = model.fit(0.4, refit=refit, reps=20, seed=5)
    assert fit.diagnostics["step_kept"].item() == 3
    weights = generator(5, 3).standard_exponential(len(data))
    reweighted = cqreg.cqiv(IV, data, weights=weights).fit(0.4, cov_type="none")
    expected = reweighted.params
    if refit != "full":
        old, new = (
            np.column_stack([np.ones(len(data)), data[["w", "x"]], f.first_stage.control["vhat"]])
            for f in (fit, reweighted)
        )
        second = model.fit(0.4, steps=2, cov_type="none").params
        margin = new @ fit.params if refit == "one-step" else old @ second
        rows = margin >= fit.diagnostics["cutoff"].item() - 1e-9
        expected = slow.highs(new[rows], data["y"].to_numpy()[rows], 0.4, weights[rows])
    assert_allclose(fit.draws.iloc[3], expected, atol=1e-7)


ENGEL = "alcohol ~ logexp2 + nkids | logexp ~ logwages"


def test_draws_centre_on_step_2_where_that_is_kept(engel):
    """Step 3 lies more than four standard errors from it here."""
    fit = cqreg.cqiv(ENGEL, engel).fit(0.9, steps=3, refit="one-step")
    assert fit.diagnostics["step_kept"].item() == 2
    assert (abs(fit.draws.mean() - fit.params) < fit.bse).all()


def test_draws_that_centre_far_from_the_estimate_warn(engel):
    with pytest.warns(cqreg.CQRegWarning) as caught:
        fit = cqreg.cqiv(ENGEL, engel).fit([0.15, 0.5], steps=3, refit="one-step")
    distances = (abs(fit.draws.mean().unstack(0) - fit.params) / fit.bse).max()
    assert distances[0.15] > 2 > 1 > distances[0.5]
    (message,) = [str(each.message) for each in caught if "centre up to" in str(each.message)]
    assert "at q = 0.15" in message


def test_blundell_powell_replicates_on_resampled_clusters_with_wide_local_fits(data):
    more = np.random.default_rng(1).standard_normal((2, len(data)))
    data = data.assign(z2=more[0], x2=more.sum(axis=0), w=data["w"] + more[1] * data["v"])
    model = cqreg.blundell_powell("y ~ w | x + x2 ~ z + z2", data)
    fit = model.fit(cov_type="pairs_bootstrap", cluster="g", reps=5)
    assert fit.diagnostics["failed_reps"].item() == 0


@pytest.mark.filterwarnings("ignore::cqreg.SpecificationWarning")
@every_model
def test_draws_depend_on_the_seed_alone(case):
    model = case.model()
    state = np.random.get_state()[1].copy()  # noqa: NPY002
    one, three, other = (
        model.fit(cov_type="weighted_bootstrap", reps=20, n_jobs=n_jobs, seed=seed).draws
        for n_jobs, seed in ((1, 0), (3, 0), (1, 1))
    )
    assert_array_equal(one, three)
    assert not np.allclose(one, other)
    assert_array_equal(np.random.get_state()[1], state)  # noqa: NPY002


@pytest.mark.parametrize("backend", ["loky", "multiprocessing"])
def test_processes_give_the_threads_draws(data, backend):
    model = cqreg.cqiv(IV, data, control="bs(vrank, df=4)")
    with parallel_config(backend=backend):
        remote = model.fit([0.4, 0.6], reps=20, n_jobs=2).draws
    assert_array_equal(remote, model.fit([0.4, 0.6], reps=20, n_jobs=1).draws)


@pytest.fixture
def _interruptible():
    """A shell starts a background job with interrupts ignored."""
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    signal.signal(signal.SIGINT, before)


@pytest.mark.usefixtures("_interruptible")
@pytest.mark.parametrize("n_jobs", [1, 2])
def test_an_interrupt_stops_a_bootstrap_that_would_take_many_minutes(data, n_jobs):
    model = cqreg.cqiv(IV, data)
    before = model.fit(reps=20).draws
    threading.Timer(0.5, _thread.interrupt_main).start()
    with pytest.raises(KeyboardInterrupt):
        model.fit(reps=10**6, n_jobs=n_jobs)
    assert_array_equal(model.fit(reps=20).draws, before)


@pytest.mark.parametrize(("progress", "shown"), [(True, True), (False, False), (None, False)])
def test_progress_bar(data, capsys, progress, shown):
    cqreg.cqiv(IV, data).fit(reps=20, progress=progress)
    assert ("20/20" in capsys.readouterr().err) == shown


@pytest.mark.skipif(not hasattr(os, "sched_getaffinity"), reason="Linux only")
def test_the_caller_keeps_its_cores(data):
    cores = os.sched_getaffinity(0)
    with parallel_config(backend="sequential"):
        cqreg.cqiv(IV, data).fit(reps=20, n_jobs=2)
    cqreg.cqiv(IV, data).fit(reps=20, n_jobs=2)
    assert os.sched_getaffinity(0) == cores
