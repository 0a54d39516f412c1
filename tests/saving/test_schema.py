"""The schema names all that a fit holds, and an edited file is refused or harmless."""

import copy
import dataclasses
import inspect
import pickle
import random
import warnings
from contextlib import suppress

import numpy as np
import pandas as pd
import pytest

import cqreg
from cqreg._design.encoder import Encoder
from cqreg._fit.record import Extra
from cqreg._models.shared.base import models
from cqreg._saving import archive, documents, kinds, schema
from tests.results.examples import DATA, SELECTION, last

SMALL = DATA.head(150)
FEW = {"reps": 5, "n_jobs": 1}
FITS = {
    "cqiv": lambda: cqreg.cqiv("y ~ x + g + dsq | d ~ z", SMALL).fit([0.6, 0.8], **FEW),
    "absorbed": lambda: cqreg.quantreg("latent ~ x | g", SMALL).fit([0.4, 0.6], **FEW),
    "heckman": lambda: cqreg.heckman("wage ~ x", SMALL, selection=SELECTION).fit(cluster="village"),
    "blundell_powell": lambda: cqreg.blundell_powell("y ~ x | d ~ z", SMALL).fit([0.6, 0.8]),
    "ivqr": lambda: cqreg.ivqr("latent ~ x | d ~ z", SMALL).fit([0.4, 0.6]),
    "stata": lambda: cqreg.stata("cqiv y x (d = z), quantiles(60 80) corner viewlog", SMALL),
}
EDITS = 60


def objects(kind):
    if isinstance(kind, kinds.Fields):
        yield kind
        parts = [part for _, part in kind.fields.values()]
    else:
        parts = [part for part in vars(kind).values() if isinstance(part, kinds.Kind)]
    for part in parts:
        yield from objects(part)


def test_every_field_of_a_stored_class_is_in_the_schema():
    found = [each for top in (schema.CONTENT, *schema.EXTRAS.values()) for each in objects(top)]
    left_out = {
        f"{kind.__name__}.{field.name}"
        for each in found
        if dataclasses.is_dataclass(kind := getattr(each.build, "func", each.build))
        for field in dataclasses.fields(kind)
        if field.name not in {attribute for attribute, _ in each.fields.values()}
    }
    assert left_out == {"Setup.source", "Setup.tests_surplus", "Record.loaded"}
    assert {kind.build for kind in schema.EXTRAS.values()} == set(Extra.__subclasses__())


def test_options_are_stored_under_public_keywords():
    kinds = models().values()
    keywords = {name for kind in kinds for name in inspect.signature(kind.from_formula).parameters}
    stored = {field.name for kind in kinds for field in dataclasses.fields(kind._options_class)}
    assert stored - keywords == {"series_bandwidth"}


def places(content, path=()):
    if isinstance(content, dict | list):
        for key in content if isinstance(content, dict) else range(len(content)):
            yield (*path, key)
            yield from places(content[key], (*path, key))


def changes(value):
    """Other values, of which `...` stands for none at all."""
    yield from (..., None, "text", -1, 1000, 0.5, [], {})
    if isinstance(value, np.ndarray):
        yield from (value[:-1], value[..., :-1], value[None], value.astype(str), value.T)
    elif isinstance(value, pd.DataFrame):
        yield from (value.iloc[:, :-1], value.T, value.astype(str))
    elif isinstance(value, list | pd.Index):
        yield value[:-1]
    elif isinstance(value, bool):
        yield not value


def edits(content):
    for *path, key in places(content):
        parent = content
        for step in path:
            parent = parent[step]
        for change in changes(parent[key]):
            yield path, key, change


def edited(content, path, key, change):
    content = parent = copy.copy(content)
    for step in path:
        parent[step] = copy.copy(parent[step])
        parent = parent[step]
    if change is ...:
        del parent[key]
    else:
        parent[key] = change
    return content


def read_safe_members(res):
    members = [
        *(
            lambda name=name: getattr(res, name, None)
            for name in ("e", "python", "selection", "aic")
        ),
        lambda: (
            res.summary().as_text(),
            last(res).summary().as_csv(),
            res.tidy(),
            repr(res.model),
        ),
        lambda: (res.cov_params(), res.draws, res.diagnostics, cqreg.compare([res]).as_latex()),
        lambda: res.first_stage and (repr(res.first_stage), res.first_stage.control),
        lambda: getattr(res, "absorbed_effects", None),
        lambda: isinstance(res.model, cqreg.IVQR) or res.exogeneity_test(),
        res.equality_test,
        lambda: res.resid,
    ]
    for member in members:
        with suppress(cqreg.CQRegError):
            member()


@pytest.mark.parametrize("name", FITS)
def test_an_edited_file_is_refused_or_harmless(name, path, monkeypatch):
    warnings.simplefilter("ignore")
    saved = FITS[name]()._saved()
    content, refused = documents.plain(schema.CONTENT.write(saved)), 0
    monkeypatch.setattr(Encoder, "learn", lambda *_: pytest.fail("A formula was evaluated."))
    for edit in random.Random(0).sample(list(edits(content)), EDITS):
        with monkeypatch.context() as patch:
            patch.setattr(schema.CONTENT, "write", lambda _, edit=edit: edited(content, *edit))
            archive.write(path, saved)
        try:
            res = cqreg.load(path)
        except cqreg.DataError:
            refused += 1
        else:
            read_safe_members(res)
    assert EDITS / 2 < refused < EDITS


@pytest.mark.filterwarnings("ignore::cqreg.CQRegWarning")
def test_a_refusal_names_the_field(path):
    res = FITS["heckman"]()
    record = dataclasses.replace(res._record, clusters=res._record.clusters[1:])
    archive.write(path, dataclasses.replace(res._saved(), record=record))
    with pytest.raises(cqreg.DataError, match=r"record\.clusters has a length of 149 where 150"):
        cqreg.load(path)


@pytest.mark.filterwarnings("ignore::cqreg.CQRegWarning")
def test_fitted_values_that_a_file_lacks_are_not_computed(path, monkeypatch):
    res = FITS["cqiv"]()
    archive.write(path, dataclasses.replace(res._saved(), record=res._record))
    monkeypatch.setattr(Encoder, "learn", lambda *_: pytest.fail("A formula was evaluated."))
    with pytest.raises(cqreg.CQRegError, match="saved without fitted values"):
        cqreg.load(path).resid  # noqa: B018


@pytest.mark.filterwarnings("ignore::cqreg.CQRegWarning")
@pytest.mark.parametrize("field", ["weights", "left", "absorb", "formula"])
def test_a_column_that_a_file_lacks_is_reported(field, path):
    saved = FITS["cqiv"]()._saved()
    named = {field: "y ~ gone" if field == "formula" else "gone"}
    specification = dataclasses.replace(saved.model.setup.specification, **named)
    setup = dataclasses.replace(saved.model.setup, specification=specification)
    model = dataclasses.replace(saved.model, setup=setup)
    archive.write(path, dataclasses.replace(saved, model=model))
    with pytest.raises(cqreg.DataError, match="gone"):
        cqreg.load(path).predict()


class OwnTobit(cqreg.Tobit):
    pass


def test_a_users_subclass_is_pickled_as_itself_and_saved_as_its_parent(path):
    res = OwnTobit.from_formula("latent ~ x + d", SMALL, left=None).fit()
    assert type(pickle.loads(pickle.dumps(res)).model) is OwnTobit
    res.save(path)
    assert type(cqreg.load(path).model) is cqreg.Tobit
