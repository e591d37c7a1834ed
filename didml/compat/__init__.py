"""R's names, Stata's commands and the cross-check against R."""
