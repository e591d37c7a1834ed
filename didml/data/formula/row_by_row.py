"""Which formulas give the same columns whether a table is read whole or in parts."""

import re

from didml.data.formula.terms import _USED_AS_FACTOR, Terms

# A name that is called or that follows a dot, and for a call on one plain variable, that variable.
_FUNCTION = re.compile(r"(\.?[A-Za-z_][\w.]*)\((_v\d+_[,)])?|(?:_v\d+_|\))(\.[A-Za-z_]\w*)")
_TEXT = re.compile(r"""'[^']*'|"[^"]*\"""")


def factor_variables(terms: Terms) -> set[str]:
    """The variables that the formula uses as factors, whatever their type."""
    return {terms.variables[int("".join(groups))] for groups in _USED_AS_FACTOR.findall(terms.code)}


def across_rows(terms: Terms) -> str:
    """The first function whose value in a row may depend on other rows, as a mean's or a spline's does; or empty."""
    if terms.is_plain:
        return ""
    from didml.data.formula.functions import CONTRASTS, ELEMENTWISE, FACTORS

    code = _TEXT.sub("''", terms.code)
    if re.search(r"(?:_v\d+_|\))\[", code):
        return "indexing"
    for called, variable, attribute in _FUNCTION.findall(code):
        name = re.sub(r"^(?:np\.|numpy\.|(?:_v\d+_)?\.)", "", called or attribute)
        if name in FACTORS and not variable:
            return f"{name}() of an expression"
        if name not in (*ELEMENTWISE, *FACTORS, *CONTRASTS, "c", "where", "minimum", "maximum", "arcsinh"):
            return f"{name}()"
    return ""
