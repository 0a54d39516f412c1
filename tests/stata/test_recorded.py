"""Against output that Stata itself printed. Each set of runs names where it is published."""

import numpy as np
import pandas as pd
import pytest
from causaldata import auto
from numpy.testing import assert_allclose
from scipy.special import ndtri

import cqreg
from tests.stata.generator import runiform

pytestmark = pytest.mark.filterwarnings("ignore::cqreg.SpecificationWarning")


def assert_digits(values, printed):
    """Each value is within half a unit of the last digit printed, or Stata's own tolerance."""
    for value, text in zip(np.ravel(values), printed.split(), strict=True):
        half = 0.5 * 10.0 ** -len(text.partition(".")[2])
        assert value == pytest.approx(float(text), abs=half + 1e-7 * abs(value))


def constant_last(table):
    return np.roll(table, -1)


@pytest.mark.filterwarnings("ignore::cqreg.WeakInstrumentWarning")
@pytest.mark.parametrize(
    ("options", "printed"),
    [
        ("q(70)", "-1.04864 .4126798 -.0370653"),
        ("q(70) uncensored", "-.6151476 .2569172 -.0231528"),
    ],
)
def test_cqiv(options, printed, engel):
    """``sivqr_examples.do`` in David Kaplan's ``stata`` repository."""
    data = engel.astype({"logexp2": "float32"})
    command = f"cqiv alcohol logexp2 nkids (logexp = logwages nkids), {options}"
    with pytest.warns(cqreg.SpecificationWarning, match="firstvar"):
        results = cqreg.stata(command, data)
    assert_digits(results.params[["Intercept", "logexp", "logexp2"]], printed)
    assert results.nobs == 1589


@pytest.fixture(scope="module")
def cars():
    data = auto.load_pandas().data
    return data.assign(foreign=1 * (data["foreign"] == "Foreign"))


@pytest.mark.parametrize(
    ("command", "params", "errors"),
    [
        (
            "qreg price weight length foreign",
            "3.933588 -41.25191 3377.771 344.6489",
            "1.328718 45.46469 885.4198 5182.394",
        ),
        (
            "qreg price weight length foreign, quantile(.75)",
            "9.22291 -220.7833 3595.133 20242.9",
            "1.785767 61.10352 1189.984 6965.02",
        ),
        (
            "qreg price weight length foreign, vce(robust)",
            "3.933588 -41.25191 3377.771 344.6489",
            "1.694477 51.73571 728.5115 5096.528",
        ),
    ],
)
def test_qreg_in_statas_manual(command, params, errors, cars):
    results = cqreg.stata(command, cars)
    assert_digits(constant_last(results.params), params)
    assert_digits(constant_last(results.bse), errors)


@pytest.fixture(scope="module")
def made_up():
    """The data of ``qreg.do``, ``tobit.do`` and ``heckman.do`` in nu-stats/rcraft."""

    def normal(step, modulus):
        return ndtri((row * step % modulus + 0.5) / modulus)

    row = np.arange(1, 301)
    x1, x2, z2, e = row * 37 % 101 / 25 - 2, row * 29 % 53 / 53, row * 7 % 5 < 2, normal(53, 997)
    shared = pd.DataFrame({"x1": x1, "fw": 1 + row % 3, "pw": 0.5 + row % 4 / 2})
    latent = 1 + 0.8 * x1 - 0.5 * z2 + e
    tobit = shared.assign(x2=1 * z2, y=latent.clip(0), yb=latent.clip(0, 2), id=row % 8)
    z1 = normal(41, 307)
    s = 0.3 + 0.8 * z1 + 0.5 * z2 + 0.4 * x1 + 0.5 * e + 0.75**0.5 * normal(71, 991) > 0
    y = np.where(s, 1 + 0.7 * x1 - 0.4 * x2 + e, np.nan)
    heckman = shared.assign(x2=x2, z1=z1, z2=1 * z2, s=1 * s, y=y, id=row % 15)
    x1, x3 = np.sin(row * 1.3) * 1.5 + row % 7 / 5, np.cos(row * 0.9) + row * 3 % 11 / 4
    y = 2 + 1.2 * x1 - 0.8 * x3 + (1 + 0.3 * x3) * (np.sin(row * 1.7) * 1.3 + np.cos(row * 0.7))
    qreg = pd.DataFrame({"x1": x1, "x3": x3, "y": y, "fw": 1 + row * 5 % 3})
    return {"qreg": qreg[:80], "tobit": tobit[:120], "heckman": heckman}


SELECT = "select(z1 z2 x1)"
# The number of rows, and the coefficient of x1 with its variance, from Stata 19.
STATA_19 = {
    "qreg y x1 x3, quantile(.1) nolog level(90)": (80, 1.458943507, 0.03705834955),
    "qreg y x1 x3, quantile(75) nolog": (80, 1.05006952, 0.07562616277),
    "qreg y x1 x3 [fweight = fw], quantile(.25) nolog": (161, 1.189070061, 0.02621513526),
    "qreg y x1 x3 if x1 > -1, nolog": (74, 1.243653873, 0.06543677037),
    "tobit y x1 x2, ll": (120, 0.6901939454, 0.007854242569),
    "tobit yb x1 x2, ll(0) ul(2)": (120, 0.7173589432, 0.009497605836),
    "tobit y x1 x2, ll(0.4) nolog": (120, 0.686375759, 0.009929228426),
    "tobit y x1 x2, ll(0) vce(robust) nolog": (120, 0.6901939454, 0.007132618301),
    "tobit y x1 x2, ll(0) vce(cluster id) nolog": (120, 0.6901939454, 0.001203396242),
    "tobit y x1 x2 if x1 > -1, ll(0) level(90) nolog": (89, 0.6560195104, 0.01757676287),
    "tobit y x1 x2 [fweight = fw], ll(0) nolog": (240, 0.6864847065, 0.003985652144),
    "tobit y x1 x2 [pweight = pw], ll(0) nolog": (120, 0.681834735, 0.008689760492),
    "tobit y x1 x2 [pweight = pw], ll(0) vce(cluster id)": (120, 0.681834735, 0.00200429749),
    f"heckman y x1 x2, {SELECT}": (300, 0.7308333523, 0.004041886071),
    f"heckman y x1 x2, {SELECT} vce(robust) nolog": (300, 0.7308333523, 0.004188459596),
    f"heckman y x1 x2, {SELECT} vce(cluster id) nolog": (300, 0.7308333523, 0.00199857719),
    f"heckman y x1 x2 [fweight = fw], {SELECT} nolog": (600, 0.7562209482, 0.002126440331),
    f"heckman y x1 x2 [pweight = pw], {SELECT} nolog": (300, 0.7256330781, 0.00479911513),
    "heckman y x1 x2, select(s = z1 z2 x1) twostep": (300, 0.7334358192, 0.004151371379),
    f"heckman y x1 x2, {SELECT} noconstant twostep": (300, 0.8150083799, 0.00539538465),
}


@pytest.mark.parametrize("command", STATA_19)
def test_stata_19(command, made_up):
    results = cqreg.stata(command, made_up[command.split()[0]])
    ours = results.e["N"], results.e["b"]["x1"], results.e["V"].loc["x1", "x1"]
    assert_allclose(ours, STATA_19[command], rtol=1e-6)


def test_what_stata_19_stores(made_up):
    e = cqreg.stata("tobit yb x1 x2, ll(0) ul(2)", made_up["tobit"]).e
    assert [e[name] for name in ("N_unc", "N_lc", "N_rc", "df_r")] == [64, 34, 22, 118]
    e = cqreg.stata("tobit y x1 x2 [fweight = fw], ll(0)", made_up["tobit"]).e
    assert_allclose([e["N_unc"], e["N_lc"], e["ll"]], [169, 71, -291.2926754])
    e = cqreg.stata("tobit y x1 x2 [pweight = pw], ll(0)", made_up["tobit"]).e
    assert_allclose(e["ll"], -185.51483387931887)
    e = cqreg.stata("qreg y x1 x3 [fweight = fw]", made_up["qreg"]).e
    assert_allclose([e["df_r"], e["sum_adev"]], [158, 100.5140658])
    results = cqreg.stata(f"heckman y x1 x2, {SELECT} mills(m)", made_up["heckman"])
    ours = [results.e[name] for name in ("rho", "sigma", "lambda", "ll")]
    assert_allclose(ours, [0.4756655761, 0.9907959544, 0.4712875284, -406.2460249], rtol=1e-6)
    mills = results.mills.agg(["mean", "max"])
    assert_allclose(mills, [0.6289086515, 1.943866913], rtol=1e-6)


def cents(values, kind=float):
    """Stata's round(values, .01), as a variable of the given type holds it."""
    return (np.floor(values / 0.01 + 0.5) * 0.01).astype(kind).astype(float)


@pytest.mark.parametrize(
    ("endogenous", "params", "errors"),
    [
        ("y2", "-.5879521 .4111154 .4951837", ".0215085 .0175263 .0203843"),
        ("y2 y3", "-.5739932 .396757 .0201726 .4948052", ".0284081 .0259157 .0268654 .0205065"),
    ],
)
def test_ivtobit_in_two_steps(endogenous, params, errors):
    """``1926_models9.log`` in yaskepalhares/opendta."""
    normal = ndtri(runiform(1926, 6 * 3000)).reshape(6, -1)
    x, z1, z2, v, v2 = cents(normal[:5], "f4")
    u = cents(0.5 * v + 0.75**0.5 * normal[5], "f4")
    y2, y3 = cents(0.5 * x + z1 + 0.5 * z2 + v, "f4"), cents(-0.3 * x + 0.4 * z1 + z2 + v2, "f4")
    yt = np.maximum(0.5 + 0.4 * y2 - 0.6 * x + u, 0).astype("f4")
    # Two rows are 2e-8. Stata takes them as uncensored, and cqreg would as rounded zeros.
    yt[(yt > 0) & (yt < 1e-6)] = 1e-6
    data = {"yt": yt, "x": x, "y2": y2, "y3": y3, "z1": z1, "z2": z2}
    results = cqreg.stata(f"ivtobit yt x ({endogenous} = z1 z2), ll(0) twostep", data)
    names = ["x", *endogenous.split(), "Intercept"]
    assert results.e["N_lc"] == 1077
    assert_digits(results.params[names], params)
    assert_digits(results.bse[names], errors)


def test_ivtobit_by_maximum_likelihood():
    """``1907_models.log`` in yaskepalhares/opendta. Other variables take the draws between."""
    normal = ndtri(runiform(1907, 55_262 + 1800))
    x1, u, (z1, z2, e) = (
        cents(normal[600:1200]),
        cents(normal[2400:3000]),
        normal[-1800:].reshape(3, -1),
    )
    z1, z2 = cents(z1), cents(z2)
    w2 = cents(0.6 * z1 + 0.4 * z2 + 0.3 * x1 + cents(0.5 * u + 0.8 * e))
    y = np.maximum(cents(1 + 0.7 * w2 + 0.4 * x1 + u), 0)
    data = {"yivt": y, "x1": x1, "w2": w2, "z1": z1, "z2": z2}
    results = cqreg.stata("capture noisily ivtobit yivt x1 (w2 = z1 z2), ll(0)", data)
    assert_digits(results.params, "1.016958 .4371301 .7768811 .4755571")
    assert_digits(results.bse, ".0460045 .0476945 .0600425 .0739981")
    assert_digits([results.sigma, results.llf], ".9021081 -1476.659")
    assert_digits(results.exogeneity_test().statistic, "41.30")
