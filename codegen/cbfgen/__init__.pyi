from .building.build import build
from .checking.feasibility import exact_condition, necessary_condition, sufficient_condition
from .checking.feasible_map import plot_feasibility
from .checking.reference import Reference
from .checking.verify import verify
from .emit.bundle import generate
from .errors import CbfgenError
from .exporting.formats import export
from .firmware.session import hil
from .fitting.fit import fit
from .learning.model import Model
from .learning.model_file import load_model, save_model
from .logs.describe import describe_logs
from .problem.load import load_problem
from .problem.problem import Problem
from .proving.prove import prove
from .reporting.page import report
from .simulation.compare import compare
from .simulation.demo import demo
from .simulation.episodes import learn
from .simulation.simulate import simulate
from .trying.command import trial
from .trying.explain import explain

__all__ = [
    "CbfgenError",
    "Model",
    "Problem",
    "Reference",
    "build",
    "compare",
    "demo",
    "describe_logs",
    "exact_condition",
    "explain",
    "export",
    "fit",
    "generate",
    "hil",
    "learn",
    "load_model",
    "load_problem",
    "necessary_condition",
    "plot_feasibility",
    "prove",
    "report",
    "save_model",
    "simulate",
    "sufficient_condition",
    "trial",
    "verify",
]
