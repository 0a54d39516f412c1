import io
import json
import os
import pickle
import subprocess
import sys
import zipfile

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.special import expit

import cqreg
from cqreg._design.encoder import Encoder
from tests.results.examples import ALL, DATA, PREDICTING, SELECTION, SLOPES_ONLY, fitted, last


def tables(res, *, rows):
    found = [res.tidy(method="uniform"), res.cov_params(), res.diagnostics, res.draws]
    found += [res.summary().as_csv(), last(res).summary().as_text(), repr(res), repr(res.model)]
    if res.first_stage is not None:
        found.append(repr(res.first_stage))
        found += [] if isinstance(res.model, cqreg.IVQR) else [res.first_stage.control]
    if res.cov_type != "none":
        found.append(repr(last(res).wald_test(f"{res.params.index[-1]} = 0")))
    found.append(cqreg.compare([res, last(res)]).as_csv())
    if rows:
        found += [res.fittedvalues, last(res).resid]
    return found


def assert_same(found, expected):
    for one, other in zip(found, expected, strict=True):
        if isinstance(other, pd.Series | pd.DataFrame):
            pd.testing.assert_frame_equal(pd.DataFrame(one), pd.DataFrame(other), check_exact=True)
        else:
            assert one == other


def rewritten(path, change):
    """Pass a saved file's members, by name, through a function."""
    with zipfile.ZipFile(path) as archive:
        members = {name: archive.read(name) for name in archive.namelist()}
    change(members)
    with zipfile.ZipFile(path, "w") as archive:
        for name, content in members.items():
            archive.writestr(name, content)
    return path


@pytest.mark.parametrize("name", ALL)
def test_everything_comes_back_and_tables_evaluate_no_formula(name, reopened, monkeypatch):
    res, rows = fitted(name), name not in SLOPES_ONLY
    expected = tables(res, rows=rows)
    with monkeypatch.context() as patch:
        for method in ("learn", "encode"):
            patch.setattr(Encoder, method, lambda *_: pytest.fail("A formula was evaluated."))
        back = reopened(reopened(res))
        assert type(back) is type(res)
        assert_same(tables(back, rows=rows), expected)
    pd.testing.assert_frame_equal(back.get_margeff().tidy(), res.get_margeff().tidy(), rtol=1e-9)
    if name in PREDICTING:
        new = DATA.head(20).assign(x=0.3)
        assert_allclose(*(r.get_prediction(new).summary_frame() for r in (back, res)), rtol=1e-9)


def test_each_models_own_members_come_back(reopened):
    for name, read in [
        ("heckman mle", lambda res: repr((res.selection, res.ancillary, res.aic, res.converged))),
        ("blundell_powell", lambda res: repr(res.combine())),
        ("chen_khan", lambda res: repr(res.homoskedasticity_test())),
        ("ahn_powell", lambda res: repr(res.homoskedasticity_test())),
        ("cqiv", lambda res: repr((res.exogeneity_test(), res.process_test("d")))),
    ]:
        assert read(reopened(fitted(name))) == read(fitted(name))


def test_one_quantile_of_many_is_saved_alone(reopened):
    res = fitted("cqiv")
    for one in (res[0.6], reopened(res)[0.6]):
        assert_allclose(reopened(one).predict(DATA), res.fittedvalues[0.6], atol=1e-12)


def test_a_loaded_model_fits_again(reopened):
    again = reopened(fitted("cqiv one")).model.fit(0.8, cov_type="none")
    assert_allclose(again.params, fitted("cqiv one").model.fit(0.8, cov_type="none").params)


def test_another_process_gives_the_same_summary_and_predictions(tmp_path):
    names = ["cqiv", "quantreg", "scfcq", "tobit iv", "heckman", "chen_khan", *SLOPES_ONLY]
    for name in names:
        fitted(name).save(tmp_path / name)
    pickled = {name: fitted(name) for name in names}
    (tmp_path / "pickled").write_bytes(pickle.dumps((pickled, DATA)))
    program = f"""
import json, pickle, cqreg
pickled, data = pickle.load(open("pickled", "rb"))
print(json.dumps([
    (name, res.summary().as_text(), name in {SLOPES_ONLY} or res.predict(data).values.tolist())
    for name in pickled for res in (pickled[name], cqreg.load(name))
]))
"""
    output = json.loads(subprocess.check_output([sys.executable, "-c", program], cwd=tmp_path))
    assert len(output) == 2 * len(names)
    for name, text, predicted in output:
        assert text == fitted(name).summary().as_text()
        if name not in SLOPES_ONLY:
            assert_allclose(predicted, fitted(name).fittedvalues, atol=1e-9)


def test_constants_and_imported_functions_are_found_again(reopened):
    def fit():
        knots, squash = [-0.5, 0.5], expit  # noqa: F841
        return cqreg.tobit("y ~ bs(x, knots=knots) + squash(d) + np.abs(z)", DATA).fit()

    res = fit()
    assert_allclose(reopened(res).predict(DATA), res.fittedvalues)


@pytest.mark.parametrize("formula", ["y ~ bend(x) | d ~ z", "y ~ x | d ~ bend(z)"])
def test_the_callers_own_function_is_asked_for_and_checked(formula, reopened):
    def fit(bend):
        return cqreg.tobit(formula, DATA).fit()

    def predict(res, bend):
        return res.predict(DATA)

    res = fit(lambda v: v + v**3 / 10)
    assert_allclose(reopened(res).fittedvalues, res.fittedvalues)
    with pytest.raises(cqreg.FormulaError, match="your own function 'bend'"):
        reopened(res).predict(DATA)
    assert_allclose(predict(reopened(res), lambda v: v + v**3 / 10), res.fittedvalues)
    with pytest.raises(cqreg.DataError, match="has changed"):
        predict(reopened(res), lambda v: v + v**3)


@pytest.mark.filterwarnings("ignore:The errors are .*_test")
def test_results_that_cannot_predict_are_saved_all_the_same(reopened):
    res = cqreg.heckman("wage ~ I(x - x.mean())", DATA, selection=SELECTION).fit()
    assert reopened(res).summary().as_text() == res.summary().as_text()


def test_a_file_holds_json_plain_arrays_and_only_the_columns_used(path):
    data = DATA.assign(private="a street address")
    cqreg.tobit("y ~ x", data, subset="k == 1").fit().save(path)
    with zipfile.ZipFile(path) as archive:
        text = archive.read("results.json").decode()
        members = set(archive.namelist()) - {"results.json"}
        arrays = [np.load(io.BytesIO(archive.read(name)), allow_pickle=False) for name in members]
    assert json.loads(text)["version"] == 3
    assert "street" not in text
    assert f'"{DATA.index[DATA["k"] == 0][0]}"' not in text
    assert max(array.size for array in arrays) == DATA["k"].sum()


def test_a_pickled_member_is_refused(path):
    def plant(members):
        np.save(buffer := io.BytesIO(), np.array([{}]), allow_pickle=True)
        members["arrays/0.npy"] = buffer.getvalue()

    fitted("tobit").save(path)
    with pytest.raises(cqreg.DataError, match="damaged"):
        cqreg.load(rewritten(path, plant))


def test_damage_anywhere_is_an_error_or_harmless(path):
    res = cqreg.tobit("y ~ x", DATA.head(30)).fit()
    res.save(path)
    whole, expected = path.read_bytes(), tables(res, rows=True)
    for place in range(2, len(whole), 23):
        path.write_bytes(whole[:place])
        with pytest.raises(cqreg.DataError, match="damaged or incomplete"):
            cqreg.load(path)
        path.write_bytes(whole[:place] + bytes([whole[place] ^ 0x55]) + whole[place + 1 :])
        try:
            back = cqreg.load(path)
        except cqreg.DataError:
            continue
        assert_same(tables(back, rows=True), expected)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        (b'"version": 3', b'"version": 4', "newer cqreg.*Upgrade"),
        (b'"version": 3', b'"version": "one"', "damaged"),
        (b'"cqreg results"', b'"other results"', "not a file of cqreg results"),
        (b'"Tobit"', b'"Popen"', "damaged"),
        (b'"n_reported"', b'"reported"', "damaged"),
        (b"arrays/0.npy", b"arrays/none.npy", "damaged"),
    ],
)
def test_a_changed_document_is_refused(old, new, message, path):
    fitted("tobit").save(path)
    rewritten(path, lambda m: m.update({"results.json": m["results.json"].replace(old, new)}))
    with pytest.raises(cqreg.DataError, match=message):
        cqreg.load(path)


def test_foreign_files_are_refused(path):
    np.savez(arrays := io.BytesIO(), x=[1.0])
    for content in (b"", b"y,x\n1,2\n", pickle.dumps(fitted("tobit")), arrays.getvalue()):
        path.write_bytes(content)
        with pytest.raises(cqreg.DataError, match="not a file of cqreg results"):
            cqreg.load(path)
    for missing in (path.parent, path.parent / "absent"):
        with pytest.raises(cqreg.DataError, match="Check the path"):
            cqreg.load(missing)


@pytest.mark.parametrize(
    ("failure", "raised"),
    [(OSError(28, "No space left"), cqreg.DataError), (KeyboardInterrupt(), KeyboardInterrupt)],
)
def test_a_failed_save_keeps_the_old_file(failure, raised, path, monkeypatch):
    def fail(_):
        raise failure

    fitted("tobit").save(path)
    before = path.read_bytes()
    monkeypatch.setattr(os, "fsync", fail)
    with pytest.raises(raised):
        fitted("heckman").save(path)
    assert path.read_bytes() == before
    assert list(path.parent.iterdir()) == [path]


def test_a_path_that_cannot_be_written_is_named(tmp_path):
    with pytest.raises(cqreg.DataError, match="its folder exists"):
        fitted("tobit").save(tmp_path / "absent" / "results")
    with pytest.raises(cqreg.DataError, match="not a file"):
        fitted("tobit").save(tmp_path)
