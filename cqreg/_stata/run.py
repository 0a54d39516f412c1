"""Run a command, and add to its results what Stata would show and store."""

import re
from dataclasses import replace
from typing import Any

from cqreg._errors import CQRegError, SpecificationWarning, warn
from cqreg._results.base import Results
from cqreg._stata.call import Call, share
from cqreg._stata.commands import read_command
from cqreg._stata.commands.base import Command
from cqreg._stata.stored import StataCommand, StataCommandResults
from cqreg._stata.variables import Variables

_DIGITS = 7
_WORDS = {r"\bsubset(?:=|(?= or ))": "the if condition"}


def stata(
    command: str, data: Any, *, n_jobs: int | None = -1, progress: bool | None = None
) -> StataCommandResults:
    """Run an estimation command as Stata would, with Stata's defaults.

    Parameters
    ----------
    command : str
        A ``cqiv``, ``qreg``, ``sqreg``, ``bsqreg``, ``tobit``, ``ivtobit``, ``heckman`` or
        ``ivqregress`` command, as it stands in a do-file or a log. It is parsed, and no part of
        it is run as code.
    data : data frame or dict of columns
        Such as `read_data` returns for a ``.dta`` file. It is never modified.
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
    parsed = read_command(command, Variables(data))
    call = parsed.call()
    for remark in parsed.remarks():
        warn(SpecificationWarning(remark))
    try:
        results = call.run(n_jobs=n_jobs, progress=progress)
    except CQRegError as error:
        error.args = (_in_stata_words(str(error), parsed),)
        raise
    return _dressed(results, parsed, call)


def _in_stata_words(message: str, command: Command) -> str:
    if "Use cqreg." in message:  # Advice to call a function keeps that function's arguments.
        return message
    for pattern, words in {**command.words, **_WORDS}.items():
        message = re.sub(pattern, words, message)
    return message


def _dressed(results: Results, command: Command, call: Call) -> StataCommandResults:
    record, added = results._record, command.additions(results)
    own = StataCommand(
        text=command.text,
        python=call.code,
        stored=command.stored(results),
        alpha=share(100 - command.level),
        method=command.interval,
        digits=_DIGITS,
        viewlog=added.first_stage,
        corner=added.corner,
        appendix=added.tables,
    )
    notes = (*command.remarks(), *added.notes)
    dressed = replace(
        record,
        facts=(*record.facts, ("Command", command.text)),
        notes=(*((None, note) for note in notes), *record.notes),
        extras=(*record.extras, own),
    )
    return command.results(dressed, results._model)
