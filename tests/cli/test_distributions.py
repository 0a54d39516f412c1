import io

import pandas as pd
import pytest

import cqreg

pytestmark = pytest.mark.filterwarnings("ignore::cqreg.CQRegWarning")

FIT = "fit 'alcohol ~ logexp' budget.csv --grid 10 --reps 4 --n-jobs 1"
OPTIONS = {"grid": 10, "reps": 4, "n_jobs": 1}


def test_flags_give_pythons_numbers(run, budget):
    model = cqreg.cqiv("alcohol ~ logexp", budget)
    dist = model.fit_distribution(**OPTIONS)
    for flags, expected in {
        "--distribution": dist,
        "--distribution --margins": dist.get_margeff(),
        "--shift logexp=0.1": dist.under(shift={"logexp": 0.1}) - dist,
        "--at logexp=5 --versus logexp=4": dist.under({"logexp": 5}) - dist.under({"logexp": 4}),
        "--decompose NKids --base 2 --q .5": model.decompose("nkids", 2, 0.5, **OPTIONS),
    }.items():
        table = pd.read_csv(io.StringIO(run(f"{FIT} {flags} --format csv").out))
        pd.testing.assert_frame_equal(table, expected.tidy(), check_dtype=False, atol=1e-4)


def test_files(run, tmp_path):
    assert run(f"{FIT} --decompose nkids --output a.tex --plot a.png --save a.cqreg").status == 0
    assert "composition" in (tmp_path / "a.tex").read_text()
    assert (tmp_path / "a.png").stat().st_size
    assert isinstance(cqreg.load("a.cqreg"), cqreg.results.Decomposition)


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("", "--grid has no use with a plain fit"),
        ("--decompose nkids --at logexp=5", "--at has no use with --decompose"),
        ("--distribution --steps 3", "--steps has no use with --distribution"),
        ("--distribution --model tobit", "tobit takes no --distribution"),
        ("--versus logexp=5", "needs --at"),
        ("--at logexp", "gives no variable a value"),
    ],
)
def test_refusals(run, flags, message):
    result = run(f"{FIT} {flags}")
    assert result.status == 2
    assert message in result.err
