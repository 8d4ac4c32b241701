from ._disturbance import Disturbance as Disturbance
from ._integration import Conditions as Conditions
from ._integration import log_rate as log_rate
from ._simulate import simulate as simulate
from ._simulate import species_and_start as species_and_start
from ._simulate import trajectory_job as trajectory_job
from ._trajectory import Trajectory as Trajectory
