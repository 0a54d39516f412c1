"""The exercises run in a Jupyter kernel, and their answers are true of their output."""

import os
import pickle
import re
import runpy
from pathlib import Path
from types import SimpleNamespace

import nbformat
import numpy as np
import pytest
from jupyter_client import KernelManager
from nbclient import NotebookClient
from scipy.stats import norm

import cqreg

DOCS = Path(__file__).parents[2] / "docs"
exercises = SimpleNamespace(**runpy.run_path(str(DOCS / "_ext" / "exercises.py")))

SAVE_VARIABLES = """
import pickle
with open({path!r}, "wb") as file:
    kept = {{
        name: value
        for name, value in globals().items()
        if not name.startswith("_") and type(value).__module__.startswith({libraries!r})
    }}
    pickle.dump(kept, file)
"""
LIBRARIES = ("cqreg", "matplotlib", "numpy", "pandas", "statsmodels")


@pytest.fixture(scope="module")
def kernel(tmp_path_factory):
    """One kernel for all the notebooks, since starting it costs more than most of them."""
    folder = str(tmp_path_factory.mktemp("kernel"))
    ours = {"PYTHONPATH": str(Path(cqreg.__file__).parents[1]), "IPYTHONDIR": folder}
    inherited = {k: v for k, v in os.environ.items() if k not in ("MPLBACKEND", "CQREG_DATA")}
    manager = KernelManager(client_class="jupyter_client.asynchronous.AsyncKernelClient")
    manager.start_kernel(cwd=folder, env=inherited | ours)
    yield manager
    manager.shutdown_kernel(now=True)


def execute(kernel, notebook, *more):
    """Run a notebook with no variable defined beforehand; return its outputs."""
    first, *last = map(nbformat.v4.new_code_cell, ["%reset -f", *more])
    notebook.cells = [first, *notebook.cells, *last]
    client = NotebookClient(notebook, km=kernel, startup_timeout=300)
    try:
        client.execute()
    finally:
        client.kc.stop_channels()
    return [output for cell in notebook.cells for output in cell.get("outputs", [])]


@pytest.fixture
def solve(kernel, tmp_path):
    """Run both versions; check what the solution shows and warns of, and return its variables."""

    def solve(name, *, figures, warnings):
        execute(kernel, exercises.student(name))
        path = tmp_path / "variables.pickle"
        save = SAVE_VARIABLES.format(path=str(path), libraries=LIBRARIES)
        outputs = execute(kernel, exercises.solution(name), save)
        shown = [output.data for output in outputs if "data" in output]
        assert sum("image/png" in data for data in shown) == figures
        assert all("image/png" in data or "text/html" in data for data in shown)
        errors = "".join(output.text for output in outputs if output.get("name") == "stderr")
        assert re.findall(r"(\w+)Warning: ", errors) == warnings, errors
        return SimpleNamespace(**pickle.loads(path.read_bytes()))

    return solve


def test_every_exercise_is_solved_here_and_listed_in_the_manual():
    index = (DOCS / "exercises" / "index.rst").read_text("utf-8")
    for name in exercises.names():
        assert f"test_{name}" in globals()
        assert f"\n   {name}\n" in index


def test_students_get_a_blank_for_each_question_and_no_solution(tmp_path):
    exercises.write_notebooks(tmp_path)
    for name in exercises.names():
        student, solution = (
            nbformat.read(tmp_path / f"{name}{version}.ipynb", as_version=4)
            for version in ("", "-solution")
        )
        nbformat.validate(student)
        nbformat.validate(solution)
        given = [cell.source for cell in solution.cells if not exercises.is_solution(cell)]
        sources = [cell.source for cell in student.cells]
        assert [source for source in sources if source not in exercises.BLANKS.values()] == given
        questions = re.findall(r"\*\*Question (\d+)", "".join(sources))
        answers = sources.count(exercises.BLANKS["markdown"])
        assert questions == [str(number + 1) for number in range(answers)] != []


def test_censoring(solve):
    out = solve("censoring", figures=1, warnings=["NotIdentified", "Specification"])
    assert [out.everyone.params["educ"], out.workers.params["educ"]] == pytest.approx(
        [29, -23], abs=0.5
    )

    assert list(out.effects.loc["educ", ["latent", "corner"]]) == pytest.approx([81, 47], abs=0.5)
    assert out.effects.loc["educ", "probability"] == pytest.approx(0.02, abs=0.005)
    assert list(out.ratios) == pytest.approx([0.59, 0.59], abs=0.005)

    slopes = out.quantiles.params.loc[["educ", "age", "kidslt6"]]
    assert (slopes[0.9] / slopes[0.5]).between(0, 0.5).all()
    assert 0.05 < out.quantiles.equality_test().pvalue < 0.1
    assert list(out.low.params.loc["kidslt6"].isna()) == [True, False]
    assert out.low.diagnostics.loc[0.2, "n_selected"] / 753 == pytest.approx(1 / 3, abs=0.04)

    mean, quartile = out.slopes["mean, full data"], out.slopes["quartile, full data"]
    assert out.slopes["quartile, CQR"] == pytest.approx(quartile, rel=0.03)
    assert out.slopes["mean, least squares"] / mean == pytest.approx(0.5, abs=0.03)
    assert out.slopes["mean, Tobit"] / mean == pytest.approx(0.8, abs=0.03)
    assert out.skewness > 2


def test_endogeneity(solve):
    out = solve("endogeneity", figures=1, warnings=["WeakInstrument", "Specification"])
    assert out.linear["control"] == pytest.approx(out.linear["two-stage"])
    assert out.linear["control"] < out.linear["least squares"]

    assert (out.cqiv.params.loc["logexp"] < out.cqr.params.loc["logexp"]).all()
    medians = [fit.params.loc["logexp", 0.5] for fit in (out.cqr, out.cqiv)]
    assert medians == pytest.approx([0.08, 0.06], abs=0.005)
    assert list((out.cqiv.bse / out.cqr.bse).loc["logexp"]) == pytest.approx([2] * 3, rel=0.2)
    assert 200 < out.cqiv.first_stage.diagnostics.loc["logexp", "f_stat"] < 1000
    assert (out.cqiv.params.loc["vhat"] > 0).all()
    assert out.cqiv.exogeneity_test().pvalue < 0.01

    assert list(out.corrected) == pytest.approx([1.0, 0.7, 1.4, 1.0], abs=0.06)
    valid, noise, tainted = (out.instruments.loc[name] for name in ("z", "noise", "tainted"))
    assert noise["f_stat"] < 10
    assert noise["std_error"] > 5 * valid["std_error"]
    assert tainted["f_stat"] > valid["f_stat"]
    assert tainted["estimate"] - 1 > 10 * tainted["std_error"]


def test_selection(solve):
    out = solve("selection", figures=1, warnings=["Specification"] * 3)
    assert out.heckman.ancillary.params["lambda"] == pytest.approx(out.by_hand.params["mills"])
    assert out.by_hand.params["mills"] == pytest.approx(0.032, abs=0.0005)
    assert out.heckman.selection_test().pvalue == pytest.approx(0.81, abs=0.005)
    assert out.normality.pvalue < 0.05

    educ, errors = out.returns.loc["educ"], out.returns.loc["std_error"]
    assert educ.max() - educ.min() < errors.min()
    by_bandwidth = out.figure.axes[0].lines[0].get_ydata()
    assert list(by_bandwidth) == pytest.approx([0.11] * 6, abs=errors["Ahn-Powell"])

    assert out.offered.rho_set()[0] == pytest.approx((0.06, 0.47), abs=0.005)
    assert list(out.offered.params.loc["educ"]) == pytest.approx([0.08, 0.11, 0.11], abs=0.005)
    assert out.offered.equality_test("educ").pvalue < 0.01
    assert (out.offered.params - out.earned.params).loc["educ"].between(0.005, 0.015).all()

    misses = (out.slopes.loc["x"] - 1) / out.slopes.loc["std_error"]
    assert (misses[["Chen-Khan", "qregsel"]].abs() < 2).all()
    assert (misses[["Heckman", "Ahn-Powell"]] > 3).all()


def test_panels(solve):
    out = solve("panels", figures=0, warnings=["Specification"] * 5)
    assert out.by_man.params["union"] == pytest.approx(0.18, abs=0.005)
    assert out.by_man.bse["union"] / out.by_row.bse["union"] == pytest.approx(1.75, abs=0.1)
    assert out.median.params["union"] == pytest.approx(0.05, abs=0.005)
    assert out.men.to_dict() == {"never": 265, "sometimes": 246, "always": 34}
    assert list(out.moments.params.loc["union"]) == pytest.approx([0.09] * 3, abs=0.005)
    assert ((out.moments.params - out.plain.params) / out.moments.bse).loc["union"].max() < 2
    assert out.moments.equality_test(["union"]).pvalue > 0.5

    errors = out.slopes.sub(1 + norm.ppf([0.25, 0.5, 0.75]) / 2, axis="index")
    assert list(errors["pooled"]) == pytest.approx([1] * 3, abs=0.05)
    assert errors.loc[0.25, "effects"] > 0.02 < -errors.loc[0.75, "effects"]
    assert errors["jackknife"].abs().max() < 0.02
    assert out.gaps.is_monotonic_increasing
    assert out.gaps.max() < norm.ppf(0.75)


def test_treatment(solve):
    out = solve("treatment", figures=2, warnings=["WeakInstrument"])
    assert list(out.by_offer["p401k"]) == pytest.approx([0, 0.70], abs=0.005)
    assert out.by_offer["inc"].diff()[1] == pytest.approx(13, abs=0.5)
    assert out.mean_effect == pytest.approx(7.6, abs=0.05)
    assert out.households["nettfa"].median() == pytest.approx(2)
    assert out.offer.is_monotonic_decreasing
    assert out.offer.abs().idxmin() == 5

    effects = out.iv.params.loc["p401k"]
    assert effects[[0.1, 0.25]].between(3.5, 4).all()
    assert list(effects[[0.5, 0.9]]) == pytest.approx([5, 12], abs=0.1)
    assert out.iv.equality_test(["p401k"]).pvalue < 0.05
    excess = out.ordinary.params.loc["p401k"] - effects
    assert (excess > 0).all()
    assert excess.idxmax() == 0.9

    (robust,) = out.strong.robust_set()
    assert list(out.strong.conf_int().loc["d"]) == pytest.approx(robust, abs=0.05)
    assert np.isfinite(out.weak.conf_int().loc["d"]).all()
    assert out.weak.robust_set() == [(-np.inf, np.inf)]


def test_wages(solve):
    out = solve("wages", figures=1, warnings=["Specification"])
    assert not out.gap.caveats
    assert list(out.gap.total.params[["q10", "q90"]]) == pytest.approx([-0.15, -0.31], abs=0.005)
    assert out.gap.composition.params.abs().max() < 0.02
    assert list(np.sign(out.means.diff().round(1).loc[1, ["educ", "exper", "union"]])) == [0, 1, -1]
    tests = [out.gap.structure.process_test(null).pvalue for null in ("zero", "constant")]
    assert tests[0] < 0.01 < 0.1 < tests[1]
    assert list(out.unions.params[["q10", "q90"]]) == pytest.approx([0.29, 0.14], abs=0.005)
    assert out.conditional[0.1] == pytest.approx(0.37, abs=0.005)
    assert list(out.structure.loc["q60"]) == pytest.approx([-0.28, -0.20, -0.25], abs=0.005)
    assert out.structure.loc["q90", "cap ignored"] == 0
    assert list(out.structure["censored"].isna()) == [False] * 6 + [True] * 3
