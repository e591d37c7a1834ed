"""Difference-in-differences with staggered adoption: who gained, and when."""

from didml import simulate
from didml._version import __version__
from didml.api.att_gt import att_gt
from didml.api.ddd import ddd
from didml.api.mldid import mldid
from didml.data.files import read
from didml.errors import DataError, DidmlWarning

__all__ = [
    "DataError",
    "DidmlWarning",
    "__version__",
    "att_gt",
    "ddd",
    "mldid",
    "read",
    "simulate",
]
