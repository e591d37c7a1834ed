"""Records of aggregates' weights, and of several results as one."""

from didml.results.storage.schema import Record, require

RECORDS = [
    Record("cell_weights", "results.contrasts.CellWeights", {"cells": "cells", "matrix": "Terms cells"}),
    Record(
        "joint_result",
        "results.joint.JointResult",
        {"_p_values": "Terms nan nonnegative", "_critical_values": "Terms nan nonnegative"},
        lambda result: require("result" in result._keys, "each row names its result"),
    ),
]
