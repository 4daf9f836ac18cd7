"""Pictures of draws and of their errors, and a report on one HTML page.

Each picture takes a result or anyone's draws, as `mcdist.summary` does, and returns a Matplotlib
Figure that pyplot does not know of: save it with `savefig`, or let a notebook show it. To use
``pyplot.show()``, pass ``figure=pyplot.figure()``.
"""

from mcdist.plot.draws import autocorr, rank, trace
from mcdist.plot.errors import batch_means, running
from mcdist.plot.histograms import histogram
from mcdist.plot.mode_picture import modes
from mcdist.plot.page import report
from mcdist.plot.sweeps import sweep

__all__ = [
    "autocorr",
    "batch_means",
    "histogram",
    "modes",
    "rank",
    "report",
    "running",
    "sweep",
    "trace",
]
