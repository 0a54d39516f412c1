"""Several fits in one table or plot, those of other packages too."""

from cqreg._comparison.difference import difference
from cqreg._comparison.plot import plot_compare
from cqreg._comparison.table import compare

__all__ = ["compare", "difference", "plot_compare"]
