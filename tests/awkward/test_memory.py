"""Jobs that cannot fit in memory are refused before anything large is allocated."""

import json
import subprocess
import sys

import pytest

from cqreg import DataError
from tests.awkward.cases import every_model

SCRIPT = """
import json, resource, sys, tracemalloc
import numpy as np, pandas as pd, psutil, cqreg
from cqreg.first_stage import Distribution, Quantile

n = 100_000
x, z, e = np.random.default_rng(0).standard_normal((3, n))
data = pd.DataFrame({"y": np.maximum(x + e, 0), "x": x, "d": z + e, "z": z, "s": z > 0})
data["firm"], data["town"], data["week"] = (np.arange(n) % k for k in (50_000, 1000, 51))
data["name"] = pd.Categorical(data["firm"].map("firm {}".format))
cap = psutil.Process().memory_info().vms + 2**30
resource.setrlimit(resource.RLIMIT_AS, (cap, cap))
tracemalloc.start()
for job in json.loads(sys.argv[1]):
    tracemalloc.reset_peak()
    message = "not refused"
    try:
        eval(job)
    except cqreg.DataError as error:
        message = str(error)
    print(json.dumps([message, tracemalloc.get_traced_memory()[1]]))
"""
# All but the first three would fit in a large machine, and are refused because of the cap.
JOBS = {
    "cqreg.cqiv('y ~ x + C(firm)', data)": "'C(firm)' gives 50,000 columns",
    "cqreg.tobit('y ~ x | d ~ name', data)": "'name' gives 50,000 columns",
    "cqreg.cqiv('y ~ x | d ~ z', data).fit(reps=10**9)": "Use fewer reps",
    "cqreg.heckman('y ~ x', data, selection='s ~ C(town)')": "'C(town)' gives 1,000 columns",
    "cqreg.quantreg('y ~ C(week):C(town % 20)', data)": "gives 1,020 columns",
    "cqreg.quantreg('y ~ bs(x, df=2000)', data)": "gives 2,000 columns",
    "cqreg.quantreg('y ~ poly(x, 2000)', data)": "gives 2,000 columns",
    "cqreg.quantreg('y ~ C(week, levels=range(50_000))', data)": "gives 50,000 columns",
    "cqreg.quantreg('y ~ bs(x, knots=np.linspace(0, 1, 50_000))', data)": "gives 50,000 columns",
    "cqreg.quantreg('y ~ cr(x, None, np.linspace(0, 1, 50_000))', data)": "gives 50,000 columns",
    "cqreg.quantreg('y ~ center(bs(x, df=2000))', data)": "gives 2,000 columns",
    "cqreg.quantreg('y ~ hashed(week, levels=2000)', data)": "gives 2,000 columns",
    "cqreg.quantreg('y ~ pd.cut(week, 1000)', data)": "gives 1,000 columns",
    "cqreg.cqiv('y ~ x | d ~ z', data[:999], first_stage=Quantile(10**9)).fit()": "n_quantiles=",
    "cqreg.cqiv('y ~ x | d ~ z', data[:999], first_stage=Distribution(10**9)).fit()": "thresholds=",
    "cqreg.quantreg('y ~ x', data).fit(reps=10**8)": "Use fewer reps",
    "cqreg.cqiv('y ~ x', data).fit(np.linspace(0.1, 0.9, 5000))": "Fit fewer quantiles",
    "cqreg.datasets.simulate('tobit', n=10**8)": "Use a smaller n",
}


@pytest.fixture(scope="module")
def under_a_cap():
    if sys.platform != "linux":
        pytest.skip("Only Linux enforces a cap on the address space.")
    command = [sys.executable, "-c", SCRIPT, json.dumps(list(JOBS))]
    run = subprocess.run(command, capture_output=True, text=True)
    assert run.returncode == 0, run.stderr
    return dict(zip(JOBS, map(json.loads, run.stdout.splitlines()), strict=True))


@pytest.mark.parametrize("job", JOBS)
def test_refused_before_allocating_with_its_size_and_a_way_out(under_a_cap, job):
    message, peak = under_a_cap[job]
    assert "GB of memory" in message
    assert JOBS[job] in message
    assert peak < 50e6


@every_model
@pytest.mark.parametrize("reps", [10**13, 1e13, 10**400], ids=["int", "float", "beyond floats"])
def test_every_model_refuses_endless_replications(case, reps):
    with pytest.raises(DataError, match=r"would need about .* GB.*Use fewer reps"):
        case.model().fit(cov_type="pairs_bootstrap", reps=reps)
