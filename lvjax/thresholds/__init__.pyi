from ._bifurcations import Bifurcations as Bifurcations
from ._bifurcations import bifurcations as bifurcations
from ._boundaries import Boundary as Boundary
from ._boundaries import boundaries as boundaries
from ._boundaries import check_pair as check_pair
from ._ranges import check_range as check_range
from ._words import on_thresholds as on_thresholds
