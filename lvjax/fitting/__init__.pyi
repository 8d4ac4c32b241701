from ._fit import fit as fit
from ._report import report as report
from ._result import Fit as Fit
from ._ridge import ridge as ridge
