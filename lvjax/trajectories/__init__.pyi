from ._course import Course as Course
from ._course import State as State
from ._diagnosis import cause_of_failure as cause_of_failure
from ._integration import TrajectoryJob as TrajectoryJob
from ._simulate import simulate as simulate
from ._simulate import species_and_start as species_and_start
from ._simulate import trajectory_job as trajectory_job
from ._trajectory import Trajectory as Trajectory
