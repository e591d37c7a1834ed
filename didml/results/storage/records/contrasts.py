"""Records of aggregates' weights, and of several results as one."""

from didml.results.storage.schema import Record

RECORDS = [
    Record("cell_weights", "results.contrasts.CellWeights", {"cells": "cells", "matrix": "Terms cells"}),
]
