"""Made the files beside it, in format version 3: ``python -m tests.saving.version3.make``.

Once that version is released they stand for what users have saved, and are never made again.
"""

import json
from contextlib import suppress
from pathlib import Path

import cqreg
from tests.results.examples import DATA, SELECTION
from tests.saving.first_release import readings
from tests.saving.version2 import make

FOLDER = Path(__file__).parent
Q, FEW = [0.6, 0.8], {"reps": 6, "n_jobs": 1}


def fits(data):
    data = data.assign(village=data["village"] % 8)
    model = cqreg.cqiv("y ~ x | d ~ z", data, control="vhat + vresid")
    yield "jackknife", model.fit(Q, cov_type="jackknife", cluster="village")
    yield "two_way", cqreg.tobit("y ~ x", data).fit(cluster=["village", "g"])
    yield "mmqreg", cqreg.mmqreg("latent ~ x | village", data).fit(Q, **FEW)
    yield "rifreg", cqreg.rifreg("latent ~ x", data).fit(Q, **FEW)
    yield "qregsel", cqreg.qregsel("wage ~ x", data, selection=SELECTION).fit(Q)
    yield "distribution", model.fit_distribution(grid=10, **FEW)
    yield "decomposition", cqreg.quantreg("latent ~ x", data).decompose(by="k", grid=10, **FEW)


def members(res, rows):
    return {
        **make.members(res, rows),
        "scenario": lambda: readings.plain(res.under(shift={"x": 1}).tidy()),
        "structure": lambda: readings.plain(res.structure.tidy()),
    }


def main():
    data = DATA.head(160).round(2)
    rows = data.assign(village=1).head(3).drop(columns=["wage", "tenure", "dsq"]).to_dict("list")
    expected = {"rows": rows, "results": {}}
    for name, res in readings.quietly(dict, fits(data)).items():
        res.save(FOLDER / f"{name}.cqreg")
        expected["results"][name] = found = {}
        for member, read in members(res, rows).items():
            with suppress(AttributeError, TypeError, cqreg.CQRegError):  # Not of these results.
                found[member] = readings.quietly(read)
    (FOLDER / "expected.json").write_text(json.dumps(expected) + "\n")


if __name__ == "__main__":
    main()
