"""A model's specification on its sample, from which the links and the design follow."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from cqreg._design import columns as cols
from cqreg._design import names
from cqreg._design.absorbed import without_singletons
from cqreg._design.clusters import Source, cluster_labels, cluster_numbers
from cqreg._design.columns import Columns
from cqreg._design.design import Design, build_design, with_surplus
from cqreg._design.links.budget import UNFINISHED
from cqreg._design.links.first_release import released_links
from cqreg._design.links.graph import Links
from cqreg._design.links.recognition import Recognised, recognise
from cqreg._design.names import caller_namespace
from cqreg._design.sample import Sample
from cqreg._errors import DataError
from cqreg._formula.specification import ParsedSpecification, Specification, parse
from cqreg._formula.terms import names_in
from cqreg._support.arrays import Positions
from cqreg._support.checks import counted
from cqreg._support.threads import serial_blas


class Labels(NamedTuple):
    outcome: str
    coefficients: tuple[str, ...]


@dataclass(frozen=True)
class Setup:
    """No formula is evaluated until `design` is read, so a saved model opens without that.

    `fit_reads_links` says that the estimator needs the links even in a model of one equation.
    Otherwise they are looked for only when a summary, an effect or a prediction needs them.

    The fields after `source` are those of a model that was saved, which has none: its `labels`,
    the `imports` that its formulas need, and its `known_links`. The first release saved no links,
    and its fits go on following its own rules. A fit with `earlier_coding` was saved before
    format 3, when collinearity was judged in double precision and an interaction beside absorbed
    effects lost its first level. `tests_surplus` is for `overid_test` alone.
    """

    specification: Specification
    sample: Sample
    missing: str
    fit_reads_links: bool = False
    dependent_in_first_stage: bool = False
    source: Source | None = None
    labels: Labels | None = None
    imports: Mapping[str, str | None] = field(default_factory=dict)
    known_links: Recognised | None = None
    first_release: bool = False
    tests_surplus: bool = False
    earlier_coding: bool = False

    @cached_property
    def parsed(self) -> ParsedSpecification:
        return parse(self.specification, self.sample.columns)

    @property
    def outcome_name(self) -> str:
        return self.labels.outcome if self.labels else self.design.outcome_name

    @cached_property
    def design(self) -> Design:
        namespace = caller_namespace() if self.imports else {}
        found = {name: names.find(name, at, namespace) for name, at in self.imports.items()}
        sample = replace(self.sample, context={**self.sample.context, **found})
        if self.labels:
            self._require_columns()
        links, columns = self._links(sample) if self._design_has_links else (Links(), {})
        with serial_blas():
            design = build_design(
                self.specification,
                self.parsed,
                replace(sample, columns={**sample.columns, **columns}),
                links,
                dependent_in_first_stage=self.dependent_in_first_stage,
                earlier_coding=self.earlier_coding,
            )
            return with_surplus(design) if self.tests_surplus else design

    @property
    def linked_design(self) -> Design:
        """The design with its links, whether or not the fit read them."""
        if self._design_has_links:
            return self.design
        return self.design.with_links(*self._links(self.sample))

    @cached_property
    def recognised(self) -> Recognised:
        return self.known_links or self._recognise(self.sample)

    @property
    def link_notes(self) -> list[str]:
        if self.first_release:
            return []
        stated = ", ".join(f"{k} = {v}" for k, v in (self.specification.derived or {}).items())
        notes = self.recognised.links().notes(self.sample.columns)
        if self.recognised.unfinished and not self.parsed.equation.endogenous:
            notes.append(UNFINISHED)  # With a first stage, it is among the warnings.
        return [*notes, f"Stated to be functions of other columns: {stated}."] if stated else notes

    def for_new_fit(self) -> Setup:
        """A new fit of a model that an earlier release saved follows today's rules."""
        if not (self.first_release or self.earlier_coding):
            return self
        return replace(self, first_release=False, earlier_coding=False, labels=None)

    def for_overid_test(self) -> Setup:
        """The same with the surplus instruments among the regressors."""
        links = None if self.first_release else self.recognised
        return replace(self, labels=None, known_links=links, tests_surplus=True)

    def with_clusters(self, cluster: object) -> tuple[Setup, Positions | None]:
        """The setup on the rows whose cluster is known, and each one's cluster number."""
        if cluster is None or cluster is False:
            return self, None
        sample, labels = self.sample, cluster_labels(cluster, self.sample, self.source)
        known = ~np.any([cols.is_missing(way) for _, way in labels.items()], axis=0)
        if lost := int((~known).sum()):
            if self.missing == "raise":
                raise DataError(
                    f"cluster is missing in {counted(lost, 'row')}. Fill them, or pass "
                    "missing='drop'."
                )
            labels = labels[known]
        if not len(labels) or not lost:
            return self, cluster_numbers(labels)
        complete = smaller = replace(sample.take(known), n_missing=sample.n_missing + lost)
        if self.parsed.absorbed:
            smaller = without_singletons(self.parsed, complete)
        numbers = cluster_numbers(labels[smaller.rows[complete.rows]])
        links = self.known_links and self.known_links.take(smaller.rows[sample.rows])
        return replace(self, sample=smaller, labels=None, known_links=links), numbers

    def detached(self, labels: Labels) -> Setup:
        """The same without the caller's data and functions, as it can be saved."""
        constants, imports = names.split_context(self.sample.context)
        return replace(
            self,
            sample=replace(self.sample, context=constants),
            source=None,
            labels=labels,
            imports={**self.imports, **imports},
            known_links=None if self.first_release else self.recognised,
        )

    @property
    def _design_has_links(self) -> bool:
        parsed = self.parsed
        return bool(self.fit_reads_links or parsed.equation.endogenous or parsed.selection)

    def _require_columns(self) -> None:
        """Loading parses no formula, so an edit to one shows only now."""
        parsed = self.parsed
        known = {*self.sample.columns, *(parsed.derived or ()), *parsed.reserved}
        plain = (term.label for term in parsed.terms if term.is_column)
        for name in (*plain, *names_in(parsed.absorbed)):
            if name not in known:
                raise DataError(
                    f"The saved formula names {name!r}, which the saved sample lacks: the "
                    "file is damaged. Its tables may still hold; to predict, fit and save again."
                )

    def _links(self, sample: Sample) -> tuple[Links, Columns]:
        """The recognised links, and the further columns that they read."""
        if self.first_release:
            today = self._recognise(sample).links()
            return released_links(self.parsed, sample.columns, today), {}
        return self.recognised.links(), self.recognised.columns

    def _recognise(self, sample: Sample) -> Recognised:
        if self.specification.derived == {}:
            return Recognised()
        with serial_blas():
            return recognise(self.parsed, sample, self.source.frame if self.source else None)
