"""The estimator of kind "p_value", from the streamed signs of null values less the observed one."""

from __future__ import annotations

import numpy as np

from mcdist.analysis.estimators.base import Cell, Estimate, Request, table
from mcdist.analysis.findings import Finding
from mcdist.stats.intervals import proportion_interval


def estimate(cell: Cell, request: Request) -> Estimate:
    """The rows ``x[observed]`` and ``x[p_value]`` for each element of the statistic."""
    layout, count = cell.record.layout, cell.count
    variables = [variable for variable in layout.variables if request.wants(variable.name)]
    if not variables:
        return Estimate(table([]))
    names = [name for variable in variables for name in cell.names(variable)]
    columns = np.r_[tuple(layout.columns[variable.name] for variable in variables)]
    observed = np.array([x for v in variables for x in cell.settings["observed"][v.name]], float)

    # The mean of the signs is greater less lesser, and their mean square is all but the ties.
    mean, sd = cell.total.mean[columns], cell.total.sd[columns]
    greater, lesser = (np.round(count * (mean**2 + sd**2 + side * mean) / 2) for side in (1, -1))
    alternative = cell.settings["alternative"]
    misses = {"greater": lesser, "less": greater}.get(alternative, np.maximum(greater, lesser))
    hits, sides = count - misses, 2 if alternative == "two-sided" else 1
    share = (hits + 1) / (count + 1)
    error = sides * np.sqrt(np.maximum(share * (1 - share), 1 / count) / count)
    p, low, high = (
        np.minimum(sides * x, 1.0)
        for x in (share, *proportion_interval(hits / count, count, request.level))
    )

    findings = []
    for name, found, bad, bound in zip(
        names, hits, cell.total.nonfinite[columns], high, strict=True
    ):
        if bad:
            message = (
                f"{bad:,.0f} of {count:,} null values are NaN, so there is no p-value. Define the "
                "statistic on every data set that the null can give."
            )
            findings.append(Finding("nonfinite", f"{name}[p_value]", message))
        elif found == 0:
            message = (
                f"None of {count:,} null values was as extreme as the data's, so this is the least "
                f"p-value that so many can give. The exact one is probably below {bound:.1g}."
            )
            findings.append(Finding("least_p_value", f"{name}[p_value]", message, note=True))
    frame = table(
        [f"{name}[{figure}]" for name in names for figure in ("observed", "p_value")],
        **{
            key: np.column_stack(pair).ravel()
            for key, pair in {
                "mean": (observed, p),
                "mcse": (np.zeros(len(names)), error),
                "ci_low": (observed, low),
                "ci_high": (observed, np.maximum(high, p)),
            }.items()
        },
    )
    return Estimate(frame, findings, [f"{name}[observed]" for name in names])
