"""The benchmarks' data, and the work that didml does on them."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq

import didml
from didml.simulate.panel import choose, exposure, long_table, numbered
from validation.montecarlo import PANEL


def panel(n, periods=10, cohorts=6, seed=0):
    """Five normal covariates that drive adoption and trends. The cohorts adopt in the last periods."""
    generator = np.random.default_rng(seed)
    x = generator.normal(size=(5, n))
    group = choose([0.5 * rank / cohorts * (x[0] + x[1]) for rank in range(cohorts + 1)], generator)
    cohort = np.where(group > 0, periods - cohorts + group, 0)
    effect = exposure(cohort, periods) * (1 + x[0] / 2)
    y = np.arange(periods)[:, None] * x.mean(axis=0) + generator.normal(group) + effect
    return long_table(cohort, y + generator.normal(size=y.shape), effect, numbered(x))


def survey(n, years=15, states=50, cohorts=10, only_year=None):
    """Weighted repeated cross-sections in narrow types, 31 bytes a row. Each cohort is four states of uneven size."""
    generator, single = np.random.default_rng(0), np.float32
    adoption = np.where(np.arange(states) < 4 * cohorts, years - cohorts + np.arange(states) % cohorts, 0)
    shares, shocks = generator.uniform(1, 3, states), 0.05 * generator.normal(size=(states, years))
    generator = generator if only_year is None else np.random.default_rng([1, only_year])
    state = generator.choice(np.arange(states, dtype=np.int8), n, p=shares / shares.sum())
    time, cohort = generator.integers(years, size=n, dtype=np.int8), adoption.astype(np.int8)[state]
    time = time if only_year is None else np.full_like(time, only_year)
    x = generator.standard_normal((5, n), single)
    x[0] += cohort / single(3 * years)
    y = generator.standard_normal(n, single) + shocks.astype(single)[state, time] + x.mean(axis=0) * time / years
    y += (cohort > 0) & (time >= cohort)
    columns = {"state": state, "time": time, "cohort": cohort, "y": y, "weight": generator.random(n, single) + 0.5}
    return pd.DataFrame(columns | {f"x{at}": values for at, values in enumerate(x, 1)}, copy=False)


def triple_survey(n):
    return survey(n).assign(eligible=np.random.default_rng(1).integers(2, size=n, dtype=np.int8))


def counties(n, periods=5):
    """A county for every 20 units, with a trend of its own. Half of its units are never treated."""
    generator, place = np.random.default_rng(0), np.arange(n)
    county, x = place // 20, generator.normal(size=(2, n))
    cohort = np.where(place % 2, generator.integers(3, periods + 1, n), 0)
    effect = exposure(cohort, periods) * (1 + x[0] / 2)
    y = np.arange(periods)[:, None] * (x[1] + generator.normal(size=n)[county]) + effect
    return long_table(cohort, y + generator.normal(size=y.shape), effect, numbered(x) | {"county": county})


def write_panel(n, path):
    """A `panel` as one Parquet file, made a part at a time."""
    size = min(n, 250_000)
    with pq.ParquetWriter(
        path,
        pa.Table.from_pandas(panel(1).drop(columns="effect")).schema.remove_metadata(),
        use_dictionary=["time", "cohort"],
    ) as file:
        for start in range(0, n, size):
            part = panel(size, seed=start).drop(columns="effect")
            file.write_table(pa.Table.from_pandas(part.assign(unit=part["unit"] + start)).replace_schema_metadata())


def one_cell(n, method="cffe"):
    """The forest paper's first design, cut to one cell from adoption on."""
    return didml.simulate.forest_single_event(n).query("time <= 3" if method == "cffe" else "time in (2, 3)")


@dataclass(frozen=True)
class Workload:
    title: str
    make: Callable
    units: int
    estimator: str
    options: dict = field(default_factory=dict)
    from_file: bool = False

    @property
    def arguments(self):
        return PANEL | self.options

    def run(self, data):
        """The fit, and its event study with standard errors and bands."""
        fit = getattr(didml, self.estimator)(f"y ~ {terms(data)}", data, **self.arguments)
        return fit, fit.aggregate("event").tidy()


def covariates(data):
    names = pq.ParquetDataset(data).schema.names if isinstance(data, str) else data.columns
    return [name for name in names if name.startswith(("x", "county"))]


def terms(data):
    return " + ".join(f"C({name})" if name == "county" else name for name in covariates(data))


triple = partial(didml.simulate.staggered_triple, periods=6, cohorts=3)
NEVER, TRIPLE = {"control": "never"}, {"eligible": "eligible"}
SURVEY = {"unit": None, "weights": "weight", "cluster": "state"}
WORKLOADS = {
    "never": Workload("`att_gt`, never treated", panel, 100_000, "att_gt", NEVER),
    "notyet": Workload("`att_gt`, not yet treated", panel, 100_000, "att_gt"),
    "bootstrap": Workload("`att_gt`, 999 bootstrap draws", panel, 100_000, "att_gt", NEVER | {"bootstrap": 999}),
    "cells": Workload(
        "`att_gt`, 60 periods, 40 cohorts", partial(panel, periods=60, cohorts=40), 10_000, "att_gt", NEVER
    ),
    "small": Workload("`att_gt`, a small panel", partial(panel, periods=5, cohorts=3), 500, "att_gt", NEVER),
    "ddd-never": Workload("`ddd`, never treated", triple, 100_000, "ddd", TRIPLE | NEVER),
    "ddd-notyet": Workload("`ddd`, not yet treated", triple, 100_000, "ddd", TRIPLE),
    "mldid": Workload("`mldid`", didml.simulate.staggered, 2500, "mldid"),
    "mldid-large": Workload("`mldid`", didml.simulate.staggered, 20_000, "mldid"),
    "ddd-ml": Workload("`ddd`, machine learning", triple, 20_000, "ddd", TRIPLE | NEVER | {"method": "ml"}),
    "forest": Workload("`forest`, one cell", one_cell, 8000, "forest"),
    "twfe": Workload("`twfe`, event study", panel, 20_000, "twfe", {"event_study": True}),
    "survey": Workload("`att_gt`, a survey", survey, 200_000, "att_gt", SURVEY),
    "survey-ddd": Workload("`ddd`, a survey", triple_survey, 200_000, "ddd", SURVEY | TRIPLE),
    "survey-imputation": Workload("`imputation`, a survey", survey, 200_000, "imputation", SURVEY),
    "parquet": Workload("`att_gt`, a panel from Parquet", panel, 100_000, "att_gt", from_file=True),
    "counties": Workload("`att_gt`, a factor", counties, 6000, "att_gt"),
    "counties-mldid": Workload("`mldid`, a factor", counties, 6000, "mldid"),
}
