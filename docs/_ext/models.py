"""Give each model that cqreg exports its section of the reference."""

from __future__ import annotations

from typing import TYPE_CHECKING

from cqreg._models.shared.base import models

if TYPE_CHECKING:
    from sphinx.application import Sphinx

PAGE = "reference/models"
_SECTION = """
{name}
{rule}

.. autofunction:: {name}

.. autoclass:: {kind}

   .. automethod:: fit
"""


def sections() -> str:
    return "".join(
        _SECTION.format(name=name, rule="-" * len(name), kind=kind.__name__)
        for name, kind in models().items()
    )


def _complete(app: Sphinx, page: str, source: list[str]) -> None:
    if page == PAGE:
        source[0] += sections()


def setup(app: Sphinx) -> dict[str, bool]:
    app.connect("source-read", _complete)
    return {"parallel_read_safe": True}
