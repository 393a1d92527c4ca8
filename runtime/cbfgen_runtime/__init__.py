"""Call a generated safety filter from Python. Needs NumPy, cffi and a C compiler."""

from cbfgen_runtime.cone import Cone
from cbfgen_runtime.errors import BundleError
from cbfgen_runtime.filter import Filter, OnlineFilter, load
from cbfgen_runtime.loop import Loop
from cbfgen_runtime.results import Batch, OnlineResult, Result
from cbfgen_runtime.status import Status

__all__ = [
    "Batch",
    "BundleError",
    "Cone",
    "Filter",
    "Loop",
    "OnlineFilter",
    "OnlineResult",
    "Result",
    "Status",
    "load",
]
