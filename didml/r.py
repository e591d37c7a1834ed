"""The functions of R's DiD packages, with R's argument names and defaults.

They are those of did, DRDID, triplediff, MLDID, HonestDiD, didimputation, did2s, bacondecomp and etwfe. A dot in a
name becomes an underscore, and a formula is text such as ``"~ x1 + x2"``. A fit's ``call`` is the nearest native call.
"""

from didml.compat.r.bacon import bacon
from didml.compat.r.did import aggte, att_gt
from didml.compat.r.drdid import drdid, ipwdid, ordid
from didml.compat.r.etwfe import emfx, etwfe
from didml.compat.r.honest_did import (
    basisVector,
    constructOriginalCS,
    createSensitivityPlot,
    createSensitivityResults,
    createSensitivityResults_relativeMagnitudes,
    honest_did,
)
from didml.compat.r.imputation import did2s, did_imputation
from didml.compat.r.mldid import MLDID
from didml.compat.r.output import ggdid, glance, tidy
from didml.compat.r.triplediff import agg_ddd, ddd

createSensitivityPlot_relativeMagnitudes = createSensitivityPlot

__all__ = [
    "MLDID",
    "agg_ddd",
    "aggte",
    "att_gt",
    "bacon",
    "basisVector",
    "constructOriginalCS",
    "createSensitivityPlot",
    "createSensitivityPlot_relativeMagnitudes",
    "createSensitivityResults",
    "createSensitivityResults_relativeMagnitudes",
    "ddd",
    "did2s",
    "did_imputation",
    "drdid",
    "emfx",
    "etwfe",
    "ggdid",
    "glance",
    "honest_did",
    "ipwdid",
    "ordid",
    "tidy",
]
