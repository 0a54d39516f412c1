"""The two groups of a decomposition, and each one's part of a design that they share."""

from __future__ import annotations

from dataclasses import dataclass, fields, replace

import numpy as np
import pandas as pd

from cqreg._design import columns as cols
from cqreg._design.design import Block, Design
from cqreg._design.setup import Setup
from cqreg._errors import CQRegError, DataError
from cqreg._solvers.whitening import factorise
from cqreg._support.arrays import Array, Mask, Positions, is_constant
from cqreg._support.checks import counted, listing


@dataclass(frozen=True)
class Group:
    """`label` is such as "female = 1", and `rows` marks the group within the sample."""

    label: str
    rows: Mask


def two_groups(setup: Setup, by: object, base: object) -> tuple[Group, Group]:
    """The base, by default the first value in order, and the other. Rows without a value are in
    neither."""
    sample, source = setup.sample, setup.source
    if source is None or (cols.shape_of(by) == (len(sample),) and not isinstance(by, pd.Series)):
        own = pd.DataFrame(sample.columns, index=range(len(sample))).set_axis(sample.index)
        column = cols.argument_column(own, by, "by")
    else:
        frame = source.with_column(by, sample) if isinstance(by, str) else source.frame
        column = cols.argument_column(frame, by, "by")[sample.rows]
    name = by if isinstance(by, str) else getattr(by, "name", None) or "group"
    codes, values = pd.factorize(column.astype(str).where(column.notna()), sort=True)
    if column.dtype != object:
        codes, values = pd.factorize(column, sort=True)
    labels = [f"{value:.10g}" if isinstance(value, float) else str(value) for value in values]
    if len(values) != 2:
        raise DataError(
            f"decompose compares two groups, and {name!r} has {counted(len(values), 'value')} in "
            f"the sample ({listing(labels)}). Keep two with subset=, or pass a condition, as in "
            "by=data['year'] > 1980."
        )
    lost = np.count_nonzero(codes < 0)
    if setup.missing == "raise" and lost:
        raise DataError(
            f"by is missing in {counted(lost, 'row')}. Fill them, or pass missing='drop'."
        )
    known = pd.api.types.is_scalar(base) and not pd.isna(base)
    matches = [k for k in (0, 1) if known and (values[k] == base or labels[k] == str(base))]
    if base is not None and not matches:
        raise CQRegError(
            f"base={base!r} is not a value of {name!r}. Choose from {listing(labels)}."
        )
    first = matches[0] if matches else 0
    one, other = (Group(f"{name} = {labels[k]}", codes == k) for k in (first, 1 - first))
    return one, other


@dataclass(frozen=True)
class GroupSetup(Setup):
    """A group's rows, with the terms encoded as in the whole sample: the same knots and levels."""

    part: Design | None = None

    @classmethod
    def of(cls, setup: Setup, group: Group) -> GroupSetup:
        part = design_of(setup.design, group)
        whole = cls(**{each.name: getattr(setup, each.name) for each in fields(Setup)})
        return replace(whole, sample=part.whole.sample, labels=None, part=part)

    @property
    def design(self) -> Design:
        assert self.part is not None
        return self.part

    @property
    def linked_design(self) -> Design:
        return self.design


def design_of(design: Design, group: Group) -> Design:
    """A group's rows of the design. Its regressors must vary there as they do in the whole."""
    keep = group.rows[design.sample.rows[design.whole.sample.rows]]
    if keep.sum() <= len(design.regressors.names):
        raise DataError(
            f"The group {group.label} has {counted(keep.sum(), 'row')} for "
            f"{counted(len(design.regressors.names), 'coefficient')}. Use fewer terms."
        )
    weights, first = design.weights[keep] / design.weights[keep].mean(), design.endogeneity

    def part(block: Block) -> Block:
        matrix = block.matrix.compress(keep, axis=1)
        factor = factorise(matrix, weights)
        if design.selection is None and design.parsed.selection and len(factor.null):
            # A selection equation is not applied to the other group's rows, and may lose terms.
            return Block(
                block.encoder.pick(np.flatnonzero(factor.kept)), matrix[factor.kept], factor.upper
            )
        for relation in factor.null[:1]:
            raise _not_in_both(block, matrix, np.flatnonzero(relation), group)
        return replace(block, matrix=matrix, upper=factor.upper)

    regressors = part(design.regressors)
    if first is not None:
        values = first.values.compress(keep, axis=1)
        first = replace(first, values=values, regressors=part(first.regressors))
    return replace(
        design,
        sample=replace(design.sample.take(keep), n_missing=0),
        outcome=design.outcome[keep],
        weights=weights,
        limits=design.limits[keep],
        regressors=regressors,
        endogeneity=first,
        selection=design.selection and design_of(design.selection, group),
    )


def _not_in_both(block: Block, matrix: Array, involved: Positions, group: Group) -> DataError:
    *others, last = involved
    name, term = block.names[last], block.encoder.sources[last]
    if term and name.endswith("]") and "[T." in name:
        lacking = repr(name) if not matrix[last].any() else "the base level, or some other"
        return DataError(
            f"The group {group.label} has no rows at {lacking} of {term.label!r}, so its "
            "outcomes there are unknown. A decomposition needs every level in both groups: merge "
            "levels, or leave those rows out with subset=."
        )
    fault = f"is collinear with {listing(block.names[k] for k in others)}"
    return DataError(
        f"{name!r} {'is constant' if is_constant(matrix[last]) else fault} in the group "
        f"{group.label}, and a decomposition fits every term in both groups. Take it out of the "
        "formula if it marks the groups. If it is a level that one group lacks, merge it with "
        "another, or leave its rows out with subset=."
    )
