"""Made tables.zip with release a5c1d03: pickles of what results return, and what each showed."""

import json
import pickle
import zipfile
from pathlib import Path

import cqreg
from tests.results.examples import DATA, SELECTION
from tests.saving.first_release import readings

FILE = Path(__file__).parent / "tables.zip"
READINGS = {
    **readings.OTHERS,
    "terms": lambda tests: readings.plain(tests.table),
    "column": lambda column: readings.plain(column.__maketables_coef_table__),
    "caveats": lambda caveats: [list(caveat) for caveat in caveats],
}


def objects(data):
    data = data.assign(g=data["g"].where(data.index != "r0", "alone"))
    res = cqreg.cqiv("y ~ x + g | d ~ z", data).fit([0.6, 0.8], reps=6, n_jobs=1)
    heckman = cqreg.heckman("wage ~ x", data, selection=SELECTION).fit(cluster="village")
    return {
        "estimates of effects": res.get_margeff(),
        "estimates of elasticities": heckman.get_margeff(method="dyex"),
        "estimates of selection": heckman.selection,
        "hypothesis by F": res[0.6].f_test("x = 0"),
        "hypothesis by t": res[0.6].t_test("x = 0, d = 1"),
        "first_stage of a fit": res.first_stage,
        "prediction of rows": res.get_prediction(data.iloc[1:4]),
        "summary of a fit": res.summary(),
        "summary of two fits": cqreg.compare([res, heckman]),
        "terms of a fit": heckman.wald_test_terms(),
        "column of a table": res.to_list()[0],
        "caveats of a fit": res.caveats,
        "model cqiv": res.model,
        "model ivqr": cqreg.ivqr("latent ~ x | d ~ z", data, first_stage_exog="z2"),
    }


if __name__ == "__main__":
    with zipfile.ZipFile(FILE, "w", zipfile.ZIP_DEFLATED) as archive:
        for name, each in readings.quietly(objects, DATA.head(160).round(2)).items():
            archive.writestr(name, pickle.dumps(each))
            archive.writestr(f"{name}.json", json.dumps(READINGS[name.split()[0]](each)))
