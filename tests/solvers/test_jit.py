"""When code is compiled and where it is kept, tried on a small package in fresh processes."""

import gc
import os
import subprocess
import sys
import textwrap
import warnings

import numpy as np
import pytest

import cqreg
from cqreg._cli import main
from cqreg._models.quantile import censored_iv, refit, sequential
from cqreg._solvers import jit

CALLEE = """
from cqreg._solvers.jit import loop

@loop
def value():
    return {}
"""
CALLER = """
from cqreg._solvers.jit import deferred, kernel
from toy.callee import value

@kernel
def call():
    return value()

@deferred
def total(times):
    found = 0
    for _ in range(times):
        found += value()
    return found
"""
# `fresh` loads the package anew, as another process would.
PREAMBLE = f"""
import importlib, pathlib, sys
from cqreg._solvers import jit, numba_internals

def fresh(value=None):
    if value:
        pathlib.Path("toy/callee.py").write_text({CALLEE!r}.format(value))
    for name in ("toy.caller", "toy.callee"):
        sys.modules.pop(name, None)
    importlib.invalidate_caches()
    return importlib.import_module("toy.caller")

def answer(value=None):
    call = fresh(value).call
    print(call(), len(call.dispatcher(entry=True).stats.cache_hits))
"""


@pytest.fixture
def run(tmp_path):
    (tmp_path / "toy").mkdir()
    (tmp_path / "toy" / "caller.py").write_text(CALLER)

    def printed(program):
        done = subprocess.run(
            [sys.executable, "-B", "-c", PREAMBLE + textwrap.dedent(program)],
            cwd=tmp_path,
            env={**os.environ, "NUMBA_CACHE_DIR": str(tmp_path / "cache")},
            capture_output=True,
            text=True,
            check=False,
        )
        assert done.returncode == 0, done.stderr
        return done.stdout.splitlines(), done.stderr.splitlines()

    return printed


def test_the_cache_follows_what_a_kernel_calls_and_its_faults_stop_nothing(run):
    program = """
        answer(1)
        answer()
        answer(2)
        for file in pathlib.Path("cache").glob("*.nbc"):
            file.write_bytes(file.read_bytes()[:40])
        answer()

        import tempfile
        def refuse(**_):
            raise PermissionError
        tempfile.TemporaryFile = refuse  # The folder can be read, but no longer written to.
        answer()
        answer(3)
        answer()
        print(jit._reliance == jit._SHORTCUTS)
    """
    assert run(program) == (["1 0", "1 1", "2 0", "2 0", "2 1", "3 0", "3 0", "True"], [])


def test_a_change_in_numbas_internals_costs_only_speed(run):
    program = """
        numba_internals._Part._optimize_final_module = lambda self: self._renamed
        answer(1)
        answer()
        numba_internals.Cache.load_overload = lambda self, signature: None
        answer()
        del jit.numba_internals
        jit._reliance = jit._SHORTCUTS
        answer(2)
        print(fresh().total(3))
    """
    assert run(program)[0] == ["1 0", "1 1", "1 0", "2 0", "6"]


def test_a_routine_is_compiled_once_its_use_has_paid_or_the_job_in_hand_will(run):
    program = """
        jit._CALLS_THAT_PAY = 10_000

        def job(value=None, repeats=1):
            total = fresh(value).total
            with jit.repeated(repeats):
                found = total(4000)
            print(found, bool(total.dispatcher(entry=True).signatures))

        job(1), job(), job(), job()
        job(2)
        job(repeats=2)
    """
    printed, notices = run(program)
    assert [line.split()[1] == "True" for line in printed] == [0, 0, 1, 1, 0, 1]
    assert [line.split()[0] for line in printed] == 4 * ["4000"] + 2 * ["8000"]
    assert [notice.startswith("cqreg: compiling a faster path") for notice in notices] == [True] * 2


@pytest.mark.parametrize(
    ("routine", "model", "options"),
    [
        (censored_iv._replicate, cqreg.cqiv, {}),
        (refit._replicate, cqreg.cqiv, {"refit": "one-step"}),
        (sequential._walk, cqreg.scfcq, {}),
    ],
    ids=["full", "one-step", "walk"],
)
@pytest.mark.filterwarnings("ignore::cqreg.CQRegWarning")
def test_the_draws_are_the_same_to_the_last_bit_compiled_or_not(
    routine, model, options, budget, monkeypatch
):
    # The rare dummy drops out of some replications' rows.
    data = budget.assign(rare=np.arange(len(budget)) % 400 == 0)
    fitted = model("alcohol ~ logexp2 + nkids + rare | logexp ~ logincome", data)
    monkeypatch.setattr(jit, "_CALLS_THAT_PAY", np.inf)
    draws, calls = [], []
    for compiled in (False, True):
        monkeypatch.setattr(routine, "is_due", compiled)
        before = routine._calls
        fit = fitted.fit(
            [0.3, 0.5, 0.8], reps=20, cov_type="pairs_bootstrap", n_jobs=1, seed=1, **options
        )
        draws.append(fit.draws.to_numpy())
        calls.append(routine._calls - before)
    assert calls[0] > calls[1] == 0
    assert np.isfinite(draws[0]).mean() > 0.8
    np.testing.assert_array_equal(*draws)
    assert jit._reliance == jit._SHORTCUTS


def test_after_precompile_no_fit_compiles_anything(budget, mroz, capsys):
    def compiled():
        kernels = (each for each in gc.get_objects() if isinstance(each, jit._Compiled))
        return {(k.__name__, str(s)) for k in kernels for s in k.dispatcher(entry=True).signatures}

    assert main(["precompile"]) == 0
    assert capsys.readouterr().out == "Everything is compiled.\n"
    before, formula = compiled(), "alcohol ~ nkids | logexp ~ logincome"
    data, few = budget.assign(w=1 + budget.index % 3), {"reps": 2, "n_jobs": 1}
    top = budget["alcohol"].max()
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        for model in (cqreg.cqiv, cqreg.scfcq, cqreg.quantreg, cqreg.blundell_powell):
            model(formula, data, weights="w").fit([0.5, 0.75], **few)
        for first_stage in ("ols", "distribution", "location-scale"):
            cqreg.cqiv(formula, data, left=0, right=top, first_stage=first_stage).fit(**few)
        cqreg.cqiv(formula, data, absorb="age").fit(**few)
        cqreg.tobit(formula, data).fit()
        cqreg.ivqr(formula, data).fit()
        cqreg.qregsel("lwage ~ educ", mroz, selection="inlf ~ educ + kidslt6").fit(**few)
    assert compiled() == before
