"""Guaranteed whole-field prediction sets for surrogate models.

`__init__.pyi` lists the public interface. Each name is imported on first use, so that the command line starts fast.
"""

import lazy_loader

__version__ = "0.2.0"
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
