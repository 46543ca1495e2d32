"""One search of a formula in `x` or in `t`, for many rows of values at once."""

from collections.abc import Mapping

import numpy as np

from jaxschro.formulas.features.survey import Survey, merged, survey
from jaxschro.formulas.formula import Formula


def survey_rows(
    formula: Formula, values: Mapping[str, np.ndarray], domain: tuple[float, float], end: float
) -> Survey:
    """Each of `values` has an entry for each row. Every row is tame between the cuts."""
    names = sorted(formula.names - {"x", "t"})
    rows = dict.fromkeys(zip(*(values[name].tolist() for name in names), strict=True)) or [()]
    return merged(
        [survey(formula, dict(zip(names, row, strict=True)), domain, end) for row in rows]
    )
