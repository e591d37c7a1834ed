"""Run a grid of options in didml and in R, and tabulate the largest differences.

    python -m validation.against_r [--record] [NAME ...]

With --record, R's answers are stored for the tests to replay. The data are stored too, since NumPy does not promise
the same random numbers in every version.
"""

import argparse
import dataclasses
import functools
import itertools
import json
import sys
import warnings
from pathlib import Path

import numpy as np
import pandas as pd

import didml
from didml.compat.crosscheck import Answer, MissingR, ask, check_with
from validation.montecarlo import PANEL, RESULTS, publish

RECORDINGS = Path(__file__).parents[1] / "tests" / "recordings"
DATA = RECORDINGS / "panel.csv.gz"


def simulate(n=600):
    """A staggered triple difference with weights, clusters, a covariate that varies over time, and rows to drop."""
    data = didml.simulate.staggered_triple(n, seed=3).drop(columns=["x4", "effect"])
    generator = np.random.default_rng(3)
    return data.assign(
        varying=generator.normal(data["eligible"] / 4),
        weight=generator.uniform(0.5, 2, n)[data["unit"] - 1],
        varying_weight=generator.uniform(0.5, 2, len(data)),
        state=data["unit"] % 40,
        seen=(generator.random(len(data)) > 0.15).astype(int),
    ).round(2)


@functools.cache
def panel():
    return pd.read_csv(DATA)


def _dated(data):
    quarters = pd.date_range("2019-07-01", periods=4, freq="QS")
    dates = dict(zip(range(1, 5), quarters, strict=True))
    return data.assign(time=data["time"].map(dates), cohort=data["cohort"].map(dates))


def _without(data, cohort, keep):
    """The data with only the first `keep` units of a cohort."""
    own = data["cohort"] == cohort
    return data[~own | data["unit"].isin(data.loc[own, "unit"].unique()[:keep])]


SHAPES = {
    "balanced": lambda data: data,
    "unbalanced": lambda data: data[data["seen"] == 1],
    "dates": _dated,
    "fractions": lambda data: data.assign(time=data["time"] / 12, cohort=data["cohort"] / 12),
    "gap": lambda data: data[data["time"] != 3],
    "nobody never treated": lambda data: data[data["cohort"] > 0],
    "two periods": lambda data: data[data["time"] <= 2],
    "empty cells": lambda data: data[(data["cohort"] != 2) | (data["time"] != 3)],
    "five never treated": lambda data: _without(data, 0, 5),
    "three never treated": lambda data: _without(data, 0, 3),
    "collinear": lambda data: data.assign(x2=data["x2"] * (data["cohort"] == 4)),
    "eligible only": lambda data: data[(data["eligible"] == 1) & data["cohort"].isin([0, 3])],
}


@dataclasses.dataclass(frozen=True)
class Case:
    estimator: str
    shape: str
    formula: str
    options: dict

    @property
    def name(self):
        options = (f"{name}={value}" for name, value in self.options.items())
        return ", ".join([self.estimator, self.shape, self.formula, *options])

    def fit(self):
        roles = PANEL | ({"eligible": "eligible"} if self.estimator in ("ddd", "three_way_fe") else {})
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", didml.DidmlWarning)
            return getattr(didml, self.estimator)(self.formula, SHAPES[self.shape](panel()), **roles | self.options)


def grid(estimator, shape="balanced", formula="y ~ x1 + x2", **options):
    """A case for each combination of the options that are lists."""
    choices = [value if isinstance(value, list) else [value] for value in options.values()]
    return [
        Case(estimator, shape, formula, dict(zip(options, chosen, strict=True)))
        for chosen in itertools.product(*choices)
    ]


METHODS, VARYING = ["dr", "ipw", "reg"], "y ~ x1 + varying"
DESIGNS = {"control": ["never", "notyet"], "base": ["universal", "varying"]}
SURVEY = {"weights": "weight", "cluster": "state"}
IRREGULAR = ("dates", "gap", "nobody never treated", "empty cells")
AWKWARD = ("fractions", "two periods", "five never treated", "three never treated", "collinear")


def saturated_cases(estimator):
    return [
        *grid(estimator, formula="y ~ 1"),
        *grid(estimator, "unbalanced", "y ~ varying", sample=["pair", "stacked"], anticipation=[0, 1], **SURVEY),
        *grid(estimator, "unbalanced", "y ~ varying", unit=None, weights="varying_weight"),
        *(case for shape in IRREGULAR for case in grid(estimator, shape, "y ~ varying")),
    ]


CASES = [
    *grid("att_gt", **DESIGNS),
    *grid("att_gt", formula="y ~ 1"),
    *grid("att_gt", formula="y ~ x1 * x2 + I(x3^2) + C(eligible)"),
    *grid("att_gt", formula=VARYING, method=[*METHODS, "dr_imp"], weights="varying_weight", cluster="state"),
    *grid("att_gt", anticipation=1, base=["universal", "varying"]),
    *grid("att_gt", bootstrap=199, cluster="state"),
    *grid("att_gt", formula=VARYING, sample="stacked"),
    *grid("att_gt", "unbalanced", VARYING, unit=None, method=[*METHODS, "dr_imp"], weights="varying_weight"),
    *grid("att_gt", "unbalanced", VARYING, sample=["pair", "balanced", "stacked"], **SURVEY),
    *grid("att_gt", "unbalanced", sample=["pair", "stacked"], weights="varying_weight", base="varying"),
    *(case for shape in (*IRREGULAR, *AWKWARD) for case in grid("att_gt", shape)),
    *grid("att_gt", "five never treated", control="never", method="reg"),
    *grid("ddd", **DESIGNS),
    *grid("ddd", formula=VARYING, method=METHODS, control="never", **SURVEY),
    *grid("ddd", anticipation=1),
    *grid("ddd", formula=VARYING, sample="stacked"),
    *grid("ddd", "unbalanced", unit=None, control=["never", "notyet"]),
    *grid("ddd", "unbalanced", sample=["pair", "balanced", "stacked"], weights="varying_weight"),
    *grid("ddd", "two periods", cluster=[None, "state"]),
    *(case for shape in IRREGULAR for case in grid("ddd", shape)),
    *grid("ddd", formula="y ~ x1 + x2 + x3", method="ml", control="never"),
    *grid("mldid", formula="y ~ x1 + x2 + x3"),
    *grid("mldid", "unbalanced", "y ~ x1 + x2 + x3", sample="stacked", **SURVEY),
    *grid("forest", "eligible only", "y ~ x1 + x2 + x3", method=["cffe", "dcf"], local_linear=False, trees=1000),
    *grid("forest", "eligible only", "y ~ x1 + x2 + x3", trees=1000, weights=[None, "weight"]),
    *(case for name in ("imputation", "sun_abraham") for case in saturated_cases(name)),
    *grid("imputation", formula="y ~ varying | eligible^time + state[time]"),
    *grid("sun_abraham", formula="y ~ varying | eligible^time"),
    *grid("etwfe", "unbalanced", VARYING, control=["notyet", "never"], **SURVEY),
    *grid("etwfe", formula="exp(varying) ~ x1", family="poisson", exposure="weight", scale=["level", "link"]),
    *grid("etwfe", "unbalanced", "I(1 * (varying > 0)) ~ x1", family="logit", unit=None, scale=["level", "link"]),
    *grid("twfe", formula=VARYING, event_study=[False, True], engine=["pyfixest", "linearmodels"]),
    *grid("twfe", "unbalanced", VARYING, event_study=True, sample=["pair", "stacked"], anticipation=1, **SURVEY),
    *grid("twfe", "unbalanced", unit=None, weights="varying_weight"),
    *grid("twfe", "fractions", event_study=True),
    *grid("twfe", "nobody never treated", event_study=True),
    *grid("three_way_fe", "unbalanced", VARYING, event_study=[False, True], unit=["unit", None], **SURVEY),
]


def _path(estimator):
    return RECORDINGS / f"{estimator}.json"


@functools.cache
def _recordings(estimator):
    return json.loads(_path(estimator).read_text(encoding="utf-8")) if _path(estimator).exists() else {}


def recorded(case):
    """R's answer to a case, as it was recorded."""
    return Answer(**_recordings(case.estimator)[case.name])


def record(answers):
    """Store the answers by case name, one on each line, to ten digits."""
    for estimator in dict.fromkeys(case.estimator for case in CASES):
        cases = [case for case in CASES if case.estimator == estimator]
        known = _recordings(estimator) | {name: dataclasses.asdict(answer) for name, answer in answers.items()}
        lines = []
        for name in (case.name for case in cases if case.name in known):
            rounded = json.loads(json.dumps(known[name]), parse_float=lambda text: float(f"{float(text):.10g}"))
            lines.append(f"{json.dumps(name)}:{json.dumps(rounded, separators=(',', ':'))}")
        _path(estimator).write_text("{\n" + ",\n".join(lines) + "\n}\n", encoding="utf-8")


def run(case):
    """The cross-check of a case against live R, and R's answer."""
    answers = []
    check = check_with(case.fit(), lambda question: answers.append(ask(question)) or answers[0])
    return check, answers[0]


def replay(case):
    """The same against R's recorded answer."""
    return check_with(case.fit(), lambda question: recorded(case)), recorded(case)


def describe(case, check):
    table = check.table
    plain = (table["std_error"] / table["r_std_error"] - 1).abs()
    return {
        "Case": case.name.replace("|", "\\|"),
        "Against": check.title.partition("against R's ")[2],
        "Rows": len(table),
        "Estimate gap": f"{table['estimate_gap'].max():.1e}",
        "Std. error gap": f"{table['std_error_gap'].max():.1e}",
        "Known differences": ", ".join(check.differences),
        "Their size": f"{plain[table['status'] == 'explained'].max():.1%}" if check.differences else "",
        "Passed": "yes" if check.ok else "NO",
    }


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("names", nargs="*", metavar="NAME", help="run only the cases whose name holds one of these")
    parser.add_argument("--record", action="store_true", help="store R's answers for the tests")
    parser.add_argument("--replay", action="store_true", help="use the stored answers, so that R is not needed")
    parser.add_argument("--out", type=Path, default=RESULTS, help="folder for the table")
    options = parser.parse_args()
    if not DATA.exists():
        RECORDINGS.mkdir(parents=True, exist_ok=True)
        simulate().to_csv(DATA, index=False, compression={"method": "gzip", "mtime": 0})
    cases = [case for case in CASES if not options.names or any(name in case.name for name in options.names)]
    if not cases:
        parser.error("no case has such a name")
    try:
        checks, answers = zip(*map(replay if options.replay else run, cases), strict=True)
    except MissingR as error:
        sys.exit(str(error))
    if options.record:
        record({case.name: answer for case, answer in zip(cases, answers, strict=True)})
    table = pd.DataFrame(map(describe, cases, checks))
    versions = {name: version for check in checks for name, version in check.versions.items()}
    if options.names:
        print(table.to_string(index=False))
    else:
        publish(
            "against_r",
            options,
            "# didml against R",
            f"From `python -m validation.against_r{' --replay' * options.replay}`, with the answers of "
            f"{', '.join(map(' '.join, versions.items()))}. "
            f"{sum(check.ok for check in checks)} of {len(checks)} cases pass, on {panel()['unit'].nunique()} "
            "simulated units in four periods.",
            "A row is a cell or an aggregate. Gaps are the largest over a case's rows, in standard errors, after the "
            "[known differences](../../docs/crosscheck.md#known-differences) are taken out. Their size is the largest "
            "relative change that they make to a standard error. R recomputes machine-learning fits from their "
            "scores. Forests are random, so their gaps are statistical.",
            table,
        )
    for check in checks:
        if not check.ok:
            print(check, file=sys.stderr)
    sys.exit(not all(check.ok for check in checks))


if __name__ == "__main__":
    main()
