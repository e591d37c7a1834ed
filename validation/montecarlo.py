"""What the Monte Carlo studies share: arguments, seeded draws in parallel, and tables."""

import argparse
import warnings
from pathlib import Path

import joblib
import pandas as pd

PANEL = {"unit": "unit", "time": "time", "cohort": "cohort"}
RESULTS = Path(__file__).with_name("results")


def arguments(description, default_draws):
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--draws", type=int, default=default_draws, help="simulated data sets for each design")
    parser.add_argument("--jobs", type=int, default=-1, help="worker processes")
    parser.add_argument("--out", type=Path, default=RESULTS, help="folder for the table")
    return parser.parse_args()


def draws(one_draw, options, *design, number=None):
    """Stack the tables that `one_draw(seed, *design)` returns for seeds 0, 1, ..., with the seed in `draw`."""
    seeds = range(number or options.draws)
    tables = joblib.Parallel(options.jobs)(joblib.delayed(_quietly)(one_draw, seed, *design) for seed in seeds)
    return pd.concat([table.assign(draw=seed) for seed, table in zip(seeds, tables, strict=True)], ignore_index=True)


def _quietly(function, *values):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return function(*values)


def markdown(table, digits=3):
    def cell(value):
        return "" if pd.isna(value) else f"{value:.{digits}f}" if isinstance(value, float) else str(value)

    rows = [list(table.columns), ["---"] * table.shape[1], *table.itertuples(index=False)]
    return "\n".join("| " + " | ".join(map(cell, row)) + " |" for row in rows)


def publish(name, options, *blocks):
    """Print the text and tables, and write them to NAME.md."""
    text = "\n\n".join(markdown(block) if isinstance(block, pd.DataFrame) else block for block in blocks) + "\n"
    print(text)
    options.out.mkdir(parents=True, exist_ok=True)
    (options.out / f"{name}.md").write_text(text, encoding="utf-8")
