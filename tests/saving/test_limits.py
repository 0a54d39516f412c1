"""Files that claim too much, and disks that refuse."""

import io
import os
import subprocess
import sys
import tracemalloc
import zipfile
from pathlib import Path

import numpy as np
import pytest

import cqreg
from cqreg._saving import archive
from tests.results.examples import fitted


def with_array(path, content, level=None):
    """Put `content` in the place of the saved file's first array."""
    with zipfile.ZipFile(path) as saved:
        members = {name: saved.read(name) for name in saved.namelist()}
    with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED, compresslevel=level) as changed:
        for name, member in (members | {"arrays/0.npy": content}).items():
            changed.writestr(name, member)


@pytest.fixture
def path(tmp_path):
    fitted("tobit").save(tmp_path / "fit.cqreg")
    return tmp_path / "fit.cqreg"


def test_a_file_that_unpacks_too_far_is_refused_before_it_is_unpacked(path):
    with_array(path, bytes(60_000_000))
    tracemalloc.start()
    try:
        with pytest.raises(cqreg.DataError, match="MB, the limit for a file of its size"):
            cqreg.load(path)
        assert tracemalloc.get_traced_memory()[1] < 5e6
    finally:
        tracemalloc.stop()


def test_the_most_repetitive_data_is_saved_within_the_limit():
    file = io.BytesIO()
    with zipfile.ZipFile(file, "w", zipfile.ZIP_DEFLATED, compresslevel=archive._LEVEL) as packed:
        archive._store(packed, np.zeros(5_000_000))
    assert archive._LARGEST_RATIO * len(file.getvalue()) > 8 * 5_000_000


def test_a_false_shape_is_damage(path):
    header = io.BytesIO()
    about = {"descr": "<f8", "fortran_order": False, "shape": (10**7, 10**6)}
    np.lib.format.write_array_header_1_0(header, about)
    with_array(path, header.getvalue())
    with pytest.raises(cqreg.DataError, match=r"damaged.*too short for its shape"):
        cqreg.load(path)


def test_a_folder_that_cannot_be_entered(tmp_path, monkeypatch):
    def refuse(*args, **options):
        raise PermissionError(13, "Permission denied")

    results = fitted("tobit")
    with monkeypatch.context() as closed:
        closed.setattr("cqreg._support.atomic.open", refuse, raising=False)
        for name in ("exists", "unlink"):
            closed.setattr(Path, name, refuse)
        for save in (results.save, results.summary().save):
            with pytest.raises(cqreg.DataError, match="Permission denied"):
                save(tmp_path / "table.tex")


@pytest.mark.parametrize("name", ["a\0b.tex", "x" * 5000 + ".tex", "no/such/folder.tex"])
def test_names_that_no_file_can_have(tmp_path, name):
    for save in (fitted("tobit").save, fitted("tobit").summary().save):
        with pytest.raises(cqreg.DataError, match="Cannot write"):
            save(tmp_path / name)


FULL_DISK = """
import resource, signal, sys, cqreg, docx, openpyxl
results = cqreg.load(sys.argv[1])
summary = results.summary()
signal.signal(signal.SIGXFSZ, signal.SIG_IGN)
resource.setrlimit(resource.RLIMIT_FSIZE, (200, 200))
for name in ("fit.cqreg", "t.xlsx", "t.docx", "t.tex"):
    try:
        (results if name == "fit.cqreg" else summary).save(name)
    except cqreg.DataError as error:
        print(error)
"""


@pytest.mark.skipif(os.name != "posix", reason="a limit on file size stands for a full disk")
def test_a_full_disk_loses_nothing_and_says_so(path):
    before, package = path.read_bytes(), Path(cqreg.__file__).parents[1]
    run = subprocess.run(
        [sys.executable, "-B", "-c", FULL_DISK, path],
        cwd=path.parent,
        env=os.environ | {"PYTHONPATH": str(package)},
        capture_output=True,
        text=True,
    )
    assert (run.stdout.count("has room"), run.stderr) == (4, "")
    assert (os.listdir(path.parent), path.read_bytes()) == ([path.name], before)
