from ._examples import EXAMPLE_COUNTS as EXAMPLE_COUNTS
from ._examples import example_counts as example_counts
from ._examples import example_names as example_names
from ._examples import example_text as example_text
from ._scenario import Scenario as Scenario
from ._toml import parse_assignment as parse_assignment
from ._variation import entry_of as entry_of
from ._variation import variation_of as variation_of
