"""How much do the learners' errors change when one tuning constant is halved or doubled?"""

import ast
import importlib
import inspect
import sys
from contextlib import ExitStack, contextmanager
from unittest import mock

import numpy as np
import pandas as pd

import didml
from validation import montecarlo as mc
from validation import planted

FORMULA = "y ~ x1 + x2 + x3 + x4 + x5"
# Constants this small guard against rounding error and division by zero.
SMALLEST_TUNING_CONSTANT = 1e-6
# These affect only speed, memory, diagnostics or the labels of random streams, or are logical minima.
NOT_TUNING = {
    "_BAGS_AT_ONCE",
    "_DENSE_ENTRIES",
    "_FOLD_STREAM",
    "_MAX_EXPONENT",
    "_MIN_CLUSTERS",
    "_UNIFORM_STREAM",
}
# Twice these values would be outside their range, so they go halfway to one instead.
SHARES = {"_FOREST_SUBSAMPLE", "_RESCREEN_BELOW", "_SINGLE_LOSS_SHARE"}


def confounded(seed):
    """600 units whose adoption and trend depend on a kink in one covariate."""
    return FORMULA, didml.simulate.nonlinear(600, shape="kink", seed=seed).query("time > 1"), {}


def small_cohorts(seed):
    """150 units in three cohorts, with a curved effect."""
    return FORMULA, didml.simulate.many_cohorts(150, cohorts=3, periods=4, effect="curved", seed=seed), {}


def real_pay(seed):
    """The annual pay of `validation.planted`'s 545 men, weighted by starting pay, with a threshold effect."""
    data = planted.with_adoption("annual pay", np.random.default_rng(seed))
    size = planted.EFFECT_SIZE * data.groupby("unit")["y"].diff().std()
    pattern = 1.0 * data.eval(planted.SHAPES["threshold"])
    data["effect"] = size * pattern / pattern.std() * data["cohort"].between(1, data["time"])
    data["y"] += data["effect"]
    return planted.FORMULA, data.query("1984 <= time <= 1986"), {"weights": "start_pay"}


def inverse_weighted(seed):
    """The first design with `balancing="ipw"`, under which the propensity score enters the estimate."""
    return *confounded(seed)[:2], {"balancing": "ipw"}


def counties(seed):
    """800 units in 70 counties that have their own trends, with `C(county)` in the formula."""
    data = didml.simulate.many_cohorts(800, cohorts=1, periods=2, seed=seed)
    data["county"] = data["unit"] % 70
    data["y"] += data["time"] * np.random.default_rng(seed).normal(size=70)[data["county"]]
    return FORMULA + " + C(county)", data, {}


def one_cell(learner):
    def design(seed):
        data = didml.simulate.nonlinear(400, shape="kink", seed=seed).query("time in (2, 3) and cohort != 4")
        return FORMULA, data, {"learner": {"outcome": learner}}

    design.__doc__ = f'One cell of the first design with 400 units, and `"{learner}"` for the outcome.'
    return design


def strongly_curved(cohorts, seed):
    """Effects large enough for trees to find. Weaker ones give flat CATTs, which no constant of the forest moves."""
    data = didml.simulate.many_cohorts(400, cohorts=cohorts, periods=3, effect="curved", seed=seed)
    return data.assign(y=data["y"] + 7 * data["effect"], effect=8 * data["effect"])


def one_forest(seed):
    """`forest` with 100 trees and `pool=False`, on 400 units in one cohort with a strong curved effect."""
    return FORMULA, strongly_curved(1, seed), {"trees": 100, "pool": False}


def forests(seed):
    """Two such cohorts, pooled."""
    return FORMULA, strongly_curved(2, seed), {"trees": 100}


COMMON = confounded, small_cohorts, real_pay
# Each module, with the designs in which its constants are at work.
MODULES = {
    "learners.basis": COMMON,
    "learners.screening": COMMON,
    "learners.penalised": (*COMMON, inverse_weighted),
    "learners.trainers": COMMON,
    "learners.stabilising": COMMON,
    "learners.balancing": (*COMMON, counties),
    "learners.levels": (counties,),
    "learners.simple_terms": COMMON,
    "learners.single_effects": COMMON,
    "estimators.cellwise.fold_split": COMMON,
    "estimators.cellwise.pooling.stack": COMMON,
    "estimators.cellwise.pooling.ensemble": COMMON,
    "learners.forest.models": (one_forest,),
    "learners.forest.terms": (one_forest,),
    "estimators.cellwise.forest_losses": (forests,),
    "estimators.cellwise.forest_pooling": (forests,),
}
SCIKIT = {"_LASSO": one_cell("lasso"), "_FOREST": one_cell("forest"), "_BOOSTING": one_cell("boosting")}


def tuning_constants(module):
    """The numbers that a module defines, each on a line of its own."""
    statements = (node for node in ast.parse(inspect.getsource(module)).body if isinstance(node, ast.Assign))
    names = [node.targets[0].id for node in statements if isinstance(node.targets[0], ast.Name)]
    numbers = [name for name in names if isinstance(getattr(module, name), int | float) and name not in NOT_TUNING]
    return [name for name in numbers if getattr(module, name) > SMALLEST_TUNING_CONSTANT]


@contextmanager
def scaled(module_name, name, factor):
    """Multiply a constant, also in the modules that have imported it."""
    module = importlib.import_module(f"didml.{module_name}")
    value = getattr(module, name)
    new = (1 + value) / 2 if name in SHARES and factor > 1 else type(value)(value * factor)
    loaded = [each for key, each in sys.modules.items() if key.startswith("didml.")]
    holders = [module] if name.startswith("_") else [each for each in loaded if vars(each).get(name) is value]
    with ExitStack() as stack:
        for holder in holders:
            stack.enter_context(mock.patch.object(holder, name, new))
        yield


def squared_errors(formula, data, settings, seed):
    """The mean squared errors of the CATTs and of the cells' ATTs from adoption on, and the CATTs' mean variance."""
    estimator = didml.forest if "trees" in settings else didml.mldid
    fit = estimator(formula, data, **mc.PANEL, **settings, seed=seed, n_jobs=1)
    truth = data[["unit", "time", "effect"]].assign(mass=data[settings["weights"]] if "weights" in settings else 1.0)
    units = fit.catt().query("event >= 0").merge(truth)
    units = units.assign(error=units["catt"] - units["effect"], total=units["mass"] * units["effect"])
    sums = units.groupby(["cohort", "time"])[["total", "mass"]].sum()
    att_errors = fit.tidy().set_index(["cohort", "time"])["estimate"] - sums["total"] / sums["mass"]
    variance = (units["std_error"] ** 2).mean() if "trees" in settings else np.nan
    return {"CATT": (units["error"] ** 2).mean(), "ATT": (att_errors**2).mean(), "CATT std. error": variance}


def one_draw(seed, design, constants):
    """The errors on one data set: as released, and with each constant halved and doubled."""
    problem = *design(seed), seed
    rows = [{"module": "", "constant": "", "factor": 1.0, **squared_errors(*problem)}]
    for module, name in constants:
        for factor in (0.5, 2.0):
            with scaled(module, name, factor):
                rows.append({"module": module, "constant": name, "factor": factor, **squared_errors(*problem)})
    return pd.DataFrame(rows)


def changes(design, constants, options):
    """The relative change in each root mean square, by constant and factor."""
    number = max(options.draws // 3, 1) if design is forests else options.draws
    table = mc.draws(one_draw, options, design, constants, number=number).drop(columns="draw")
    roots = np.sqrt(table.groupby(["module", "constant", "factor"], sort=False).mean())
    return roots.iloc[1:] / roots.iloc[0] - 1


def largest(values):
    """The largest change over the designs, with its sign."""
    if values.isna().all():
        return ""
    change = values.iloc[values.abs().argmax()]
    return "same" if abs(change) < 1e-9 else f"{change:+.1%}"


def main():
    options = mc.arguments(__doc__, 3)
    modules = {name: importlib.import_module(f"didml.{name}") for name in (*MODULES, "learners.scikit")}
    constants = [(module, name) for module in modules for name in tuning_constants(modules[module])]
    by_design = {}
    for module, name in constants:
        for design in MODULES.get(module) or [each for prefix, each in SCIKIT.items() if name.startswith(prefix)]:
            by_design.setdefault(design, []).append((module, name))
    table = pd.concat([changes(design, varied, options) for design, varied in by_design.items()])
    table = table.groupby(level=[0, 1, 2]).agg(largest)
    rows = [
        {"module": module.removeprefix("estimators.cellwise.").removeprefix("learners."), "constant": f"`{name}`"}
        | {"value": f"{getattr(modules[module], name):g}"}
        | {measure: ", ".join(filter(None, pair)) for measure, pair in table.loc[module, name].items()}
        for module, name in constants
        if (module, name, 0.5) in table.index
    ]
    mc.publish(
        "constants",
        options,
        "# Sensitivity to the learners' tuning constants",
        "`python -m validation.constants` halves and doubles one constant at a time, on the same "
        f"{options.draws} data sets of each design (a third as many for pooled forests). "
        "Halved counts are rounded down, and a share that cannot be doubled goes halfway to one. The designs:",
        "\n".join(f"- {design.__doc__}" for design in by_design),
        "Each entry is the change in root mean squared error when the constant is halved, and when it is doubled, in "
        "the design where that change is largest. The last column is the change in the forest's reported standard "
        'errors. "Same" means that the errors were identical: the constant does not bind in these small designs, and '
        "may in others. With so few draws the table shows which constants matter, and cannot choose their values. "
        "Guards against rounding error and the constants of the forest's compiled kernels are not varied.",
        pd.DataFrame(rows),
    )


if __name__ == "__main__":
    main()
