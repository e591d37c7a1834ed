"""The functions of R's did, DRDID, triplediff and MLDID packages, with R's argument names and defaults.

A dot in a name becomes an underscore, and `xformla` is text such as ``"~ x1 + x2"``. Each function returns a
didml result, whose ``call`` is the equivalent native call.
"""

from didml.compat.r.did import aggte, att_gt
from didml.compat.r.drdid import drdid
from didml.compat.r.mldid import MLDID
from didml.compat.r.triplediff import agg_ddd, ddd

__all__ = ["MLDID", "agg_ddd", "aggte", "att_gt", "ddd", "drdid"]
