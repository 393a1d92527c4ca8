"""Learn a model's error from logs, and generate a C safety filter that allows for it.

__init__.pyi lists the public API. Each name is imported when it is first used, so that the command line starts
quickly.
"""

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
