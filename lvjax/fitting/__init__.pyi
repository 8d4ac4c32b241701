from ._estimate.ridge import ridge as ridge
from ._fit import fit as fit
from ._report.result import Fit as Fit
from ._report.result import report as report
