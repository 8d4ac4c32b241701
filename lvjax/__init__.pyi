from . import kernels as kernels
from . import plots as plots
from ._errors import InputError as InputError
from .analysis import estimates as estimates
from .analysis import measures as measures
from .dynamics._assemble import assemble as assemble
from .dynamics._colonists import Arrivals as Arrivals
from .dynamics._colonists import Founders as Founders
from .dynamics._colonists import Immigration as Immigration
from .dynamics._colonists import colonists as colonists
from .dynamics._disturbance import Disturbance as Disturbance
from .dynamics._results import Assembly as Assembly
from .dynamics._results import Residents as Residents
from .dynamics._results import Trajectory as Trajectory
from .dynamics._simulate import simulate as simulate
from .dynamics._status import Status as Status
from .ensembles._ensemble import ensemble as ensemble
from .models._base import Model as Model
from .models._linear import Community as Community
from .models._linear import Competition as Competition
from .models._niche import Niche as Niche
from .models._predation import PredatorPrey as PredatorPrey
from .models._schedule import Schedule as Schedule
from .models._schedule import Scheduled as Scheduled

__version__: str
