from ._fit import fit as fit
from ._result import Fit as Fit
from ._result import report as report
from ._ridge import ridge as ridge
