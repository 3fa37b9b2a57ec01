"""Another name for `zonoform.geometry` and its modules."""

import sys

from zonoform import geometry
from zonoform.geometry import *  # noqa: F403
from zonoform.geometry import __all__ as __all__

for _name, _module in list(vars(geometry).items()):
    if getattr(_module, "__package__", None) == geometry.__name__:
        globals()[_name] = sys.modules[f"{__name__}.{_name}"] = _module
