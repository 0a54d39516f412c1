"""Run a command, and add to its results what Stata would show and store."""

import re
from dataclasses import replace
from typing import Any

from cqreg._design.encoder import CollinearError
from cqreg._errors import CQRegError, SpecificationWarning, warn
from cqreg._results.base import Results
from cqreg._stata.call import Call, share
from cqreg._stata.commands import read_command
from cqreg._stata.commands.base import Command, WithVce
from cqreg._stata.stored import StataCommand, StataCommandResults
from cqreg._stata.variables import Variables
from cqreg._support.checks import listing

_DIGITS = 7
_WORDS = {r"\bsubset(?:=|(?= or ))": "the if condition"}


def stata(
    command: str,
    data: Any,
    *,
    xtset: str | None = None,
    n_jobs: int | None = -1,
    progress: bool | None = None,
) -> StataCommandResults:
    """Run an estimation command as Stata would, with Stata's defaults.

    Parameters
    ----------
    command : str
        A ``cqiv``, ``qreg``, ``sqreg``, ``bsqreg``, ``iqreg``, ``tobit``, ``ivtobit``,
        ``heckman``, ``qregsel``, ``ivqregress``, ``xtqreg`` or ``mmqreg`` command, as it stands in
        a do-file or a log. It is parsed, and no part of it is run as code.
    data : data frame or dict of columns
        Such as `read_data` returns for a ``.dta`` file. It is never modified.
    xtset : str, optional
        What follows Stata's ``xtset``, such as ``"id year"`` or ``"id year, delta(5)"``. The
        operators ``L.``, ``F.``, ``D.`` and ``S.`` need it. For one series, write ``"tsset year"``.
    n_jobs, progress
        As in `CQIV.fit`.

    Returns
    -------
    StataCommandResults
        The results of the model that the command names, with Stata's stored results in ``e`` and
        the equivalent call in ``python``.

    Raises
    ------
    FormulaError
        If the command cannot be read, or asks for something that is not supported.

    Examples
    --------
    >>> data = cqreg.datasets.load_budget()
    >>> res = cqreg.stata("cqiv alcohol nkids (logexp = logincome), quantiles(25 75)", data)
    >>> print(res.python)
    model = cqreg.cqiv("alcohol ~ nkids | logexp ~ logincome", data, convention="stata")
    res = model.fit(q=[0.25, 0.75], cov_type="none")
    >>> print(cqreg.stata("quietly qreg food logexp nkids, q(.25) vce(robust)", data).python)
    model = cqreg.quantreg("food ~ logexp + nkids", data)
    res = model.fit(q=0.25, cov_type="nid")
    """
    parsed = read_command(command, Variables(data, xtset))
    for remark in parsed.remarks():
        warn(SpecificationWarning(remark))
    while True:
        call = parsed.call()
        try:
            results = call.run(n_jobs=n_jobs, progress=progress)
            break
        except CQRegError as error:
            shorter = parsed.omitting(error) if isinstance(error, CollinearError) else None
            if shorter is None:
                error.args = (_in_stata_words(str(error), parsed),)
                raise
            parsed = shorter
    for remark in _omissions(parsed):
        warn(SpecificationWarning(remark))
    return _dressed(results, parsed, call)


def _omissions(command: Command) -> list[str]:
    names = command.omitted
    verb = "is" if len(names) == 1 else "are"
    return [f"{listing(names)} {verb} omitted because of collinearity, as in Stata."] * bool(names)


def _in_stata_words(message: str, command: Command) -> str:
    if "Use cqreg." in message:  # Advice to call a function keeps that function's arguments.
        return message
    own = {**command.words, **_WORDS}
    if isinstance(command, WithVce):
        cluster = f" cluster({command.errors.typed})" * bool(command.errors.cluster)
        own["cov_type='pairs_bootstrap'"] = f"vce(bootstrap, reps(200){cluster})"
        own["cov_type='jackknife'"] = f"vce(jackknife{',' * bool(cluster)}{cluster})"
    for pattern, words in own.items():
        message = re.sub(pattern, words, message)
    return message


def _dressed(results: Results, command: Command, call: Call) -> StataCommandResults:
    record, added = results._record, command.additions(results)
    panel = command.parts.variables.panel
    own = StataCommand(
        text=command.text,
        python=call.code,
        stored=command.stored(results) | ({"xtset": str(panel)} if panel else {}),
        alpha=share(100 - command.level),
        method=command.interval,
        digits=_DIGITS,
        viewlog=added.first_stage,
        corner=added.corner,
        appendix=added.tables,
    )
    notes = (*command.remarks(), *_omissions(command), *added.notes)
    dressed = replace(
        record,
        facts=(*record.facts, ("Command", command.text)),
        notes=(*((None, note) for note in notes), *record.notes),
        extras=(*record.extras, own),
    )
    return command.results(dressed, results._model)
