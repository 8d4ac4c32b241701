from ._explore import Explorer as Explorer
from ._explore import explore as explore
