"""Example data, and the papers' simulation designs."""

from cqreg.datasets._real import (
    load_401k,
    load_affairs,
    load_budget,
    load_cps,
    load_engel95,
    load_mroz,
)
from cqreg.datasets._simulated import simulate, true_params

__all__ = [
    "load_401k",
    "load_affairs",
    "load_budget",
    "load_cps",
    "load_engel95",
    "load_mroz",
    "simulate",
    "true_params",
]
