"""``MLDID`` of Hatamyar, Kreif, Rocha and Huber's R package."""

from typing import Any

from didml.api.mldid import mldid
from didml.compat.asymptotic import holding_advice
from didml.compat.r import arguments
from didml.compat.r.argument_help import with_shared_arguments
from didml.compat.r.results import LearnedGroupTime, as_in_r
from didml.errors import DataError, Notes, check_choice

_MODELS = {"rlearner": "lasso", "cf": "forest"}


@arguments.names_checked
@with_shared_arguments
def MLDID(
    outcome: str,
    group: str,
    time: str,
    id_name: str,
    data: Any,
    xformla: str | None,
    tune_penalty: bool = True,
    nu_model: str = "rlearner",
    sigma_model: str = "rlearner",
    delta_model: str = "glm",
    t_func: bool = True,
    verbose: bool = True,
    *,
    seed: int = 0,
) -> LearnedGroupTime:
    """Machine-learning group-time effects and CATTs on a balanced panel, called as R's ``MLDID``.

    The numbers are those of `didml.mldid` with the paper's lasso, which averages over the treated. They are not
    the R package's. Cells are compared with the not yet treated, from the last period before adoption.

    Parameters
    ----------
    outcome, group, time, id_name : str
        The columns of the outcome, the first treated period, the period and the unit.
    tune_penalty : bool
        False is refused: the penalty is always tuned.
    nu_model : {"rlearner", "cf"}
        A lasso or a forest for the outcome's trend.
    sigma_model : {"rlearner", "cf"}
        Has no effect: the groups' difference in levels, which it models, cancels from a unit's change in outcome.
    delta_model : {"glm", "SL"}
        Has no effect: in a balanced panel the paper's function Delta is known to be 0.
    t_func : bool
        Has no effect: in a balanced panel the paper's function t is known to be 1/2.
    verbose : bool
        Whether long work may show a progress bar.

    Returns
    -------
    LearnedFit
        With the fields of `att_gt`'s result too.

    Examples
    --------
    >>> import didml
    >>> data = didml.simulate.staggered(400, periods=2, seed=1)
    >>> out = didml.r.MLDID("y", "cohort", "time", "unit", data, "~ x1 + x2")
    >>> round(out.blp("~ x1").tidy().set_index("term").loc["x1", "estimate"])
    1
    """
    arguments.check_required(group=group, id_name=id_name)
    arguments.check_flags(tune_penalty=tune_penalty, t_func=t_func, verbose=verbose)
    check_choice("sigma_model", sigma_model, _MODELS)
    check_choice("delta_model", delta_model, ("glm", "SL"))
    if not tune_penalty:
        raise DataError("tune_penalty=False is not supported: the penalty is always tuned. Leave it out.")
    trend = arguments.translate("nu_model", nu_model, _MODELS)
    notes = Notes(["These are not the R package's numbers: effects are averaged over the treated, as in didml.mldid."])
    changed = {"sigma_model": sigma_model != "rlearner", "delta_model": delta_model != "glm", "t_func": not t_func}
    if idle := [name for name, differs in changed.items() if differs]:
        notes.warn(
            f"Setting {' or '.join(idle)} changes no number: in a panel didml works on each unit's change in outcome, "
            "where those functions cancel or are known."
        )
    with holding_advice():
        fit = mldid(
            arguments.formula_of(outcome, xformla),
            data,
            time=time,
            unit=id_name,
            cohort=group,
            learner="lasso" if trend == "lasso" else {"outcome": trend, "propensity": "lasso", "catt": "lasso"},
            sample="balanced",
            inference="asymptotic",
            seed=seed,
            progress="auto" if verbose else False,
        )
    return as_in_r(fit, LearnedGroupTime, notes)
