"""The results of `rifreg`."""

from cqreg._results.by_quantile import WithEffects


class RIFRegResults(WithEffects):
    """Results of `rifreg`. ``res[0.5]`` picks one quantile."""
