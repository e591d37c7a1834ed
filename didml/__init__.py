"""Difference-in-differences with staggered adoption: who gained, and when."""

from didml import datasets, r, simulate
from didml._version import __version__
from didml.api.att_gt import att_gt
from didml.api.compare import compare
from didml.api.ddd import ddd
from didml.api.dose_response import dose_response
from didml.api.etwfe import etwfe
from didml.api.event_study import event_study
from didml.api.forest import forest
from didml.api.imputation import imputation
from didml.api.joint import joint
from didml.api.mldid import mldid
from didml.api.report import plot_event_studies, report
from didml.api.sun_abraham import sun_abraham
from didml.api.switching import switching
from didml.api.synthetic_did import synthetic_did
from didml.api.twfe import three_way_fe, twfe
from didml.compat.crosscheck import crosscheck
from didml.compat.stata import stata
from didml.errors import DataError, DidmlWarning
from didml.files import read
from didml.results.fit import Fit
from didml.results.learned import LearnedFit
from didml.results.result import Result
from didml.results.storage import load

__all__ = [
    "DataError",
    "DidmlWarning",
    "Fit",
    "LearnedFit",
    "Result",
    "__version__",
    "att_gt",
    "compare",
    "crosscheck",
    "datasets",
    "ddd",
    "dose_response",
    "etwfe",
    "event_study",
    "forest",
    "imputation",
    "joint",
    "load",
    "mldid",
    "plot_event_studies",
    "r",
    "read",
    "report",
    "simulate",
    "stata",
    "sun_abraham",
    "switching",
    "synthetic_did",
    "three_way_fe",
    "twfe",
]
