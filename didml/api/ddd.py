"""Triple differences."""

from typing import Any

from didml.api.att_gt import METHODS
from didml.api.pipeline import fit_table
from didml.estimators.parametric import Parametric
from didml.estimators.triple import TripleDifference
from didml.options import Spec


def ddd(
    formula: str,
    data: Any,
    *,
    time: str,
    unit: str | None = None,
    cohort: str | None = None,
    treatment: str | None = None,
    eligible: str,
    method: str = "dr",
    control: str = "notyet",
    base: str = "universal",
    sample: str = "pair",
    anticipation: int = 0,
    weights: str | None = None,
    cluster: str | None = None,
    level: float = 0.95,
    bootstrap: int = 0,
    seed: int = 0,
    n_jobs: int = -1,
    progress: bool | str = "auto",
) -> Any:
    spec = Spec.of("ddd", locals())
    return fit_table(data, spec, TripleDifference(Parametric(method)), f"Triple differences, {METHODS[method]}")
