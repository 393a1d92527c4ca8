"""The time of a whole step beside its peers, and how it grows. Needs `pip install ".[bench]"`.

python benchmarks/speed.py [cruise_control] [several_inputs] [growth]

Each state is timed on its own, in shuffled passes over all states, and keeps its least time. So the percentiles and
the worst step are those of the computation, without the operating system's interruptions.
"""

import sys
import time
from pathlib import Path

import numpy as np
from cffi import FFI

import cbfgen
import peers
from cbfgen.emit.bundle import bundle_files, compile_files
from cbfgen.emit.options import Options
from cbfgen.problem.variables import sample
from cbfgen_runtime import Status
from cbfgen_runtime.compiler import shared_library
from common import ROOT, driven, example, filter_of, header, row

STATES = 5000
SECONDS = 8.0
SOLVERS = {
    "**C, default**": {},
    "C, cvxpygen as retuned": {"solver": "cvxpygen"},
    "C, cvxpygen at its own defaults": {"solver": "cvxpygen", "is_retuned": False},
}
NOTES = []


def timed(*cases):
    """Each case is a count of states and a pass over them. Cases take turns, so that they meet the same load."""
    bests, end, done = [np.full(count, np.inf) for count, _ in cases], time.perf_counter() + SECONDS, 0
    while done < 3 or time.perf_counter() < end:
        for (count, run_pass), best in zip(cases, bests, strict=True):
            order = np.random.default_rng(done).permutation(count)
            best[order] = run_pass(order, best[order])
        done += 1
    return bests


def files_of(model, is_retuned=True, **options):
    files = bundle_files(model, Options(**options))
    return files if is_retuned else peers.at_qocogens_defaults(files, model.problem.name)


def in_c(model, x, u_ref, **options):
    name, ffi = model.problem.name, FFI()
    sources = {key: text for key, text in files_of(model, **options).items() if key.endswith((".c", ".h"))}
    timing = (
        (Path(__file__).parent / "timing.c")
        .read_text()
        .replace("FILTER", name)
        .replace("UPPER", name.upper())
    )
    ffi.cdef("void time_steps(int, const double *, const double *, double *);")
    library = ffi.dlopen(str(shared_library(sources | {"timing.c": timing.encode()})))

    def run_pass(order, best):
        library.time_steps(
            len(x), *(ffi.from_buffer("double[]", array) for array in (x[order], u_ref[order], best))
        )
        return best

    return len(x), run_pass


def in_python(step, x):
    def run_pass(order, best):
        for index, state in enumerate(list(x[order])):
            start = time.perf_counter()
            step(state)
            best[index] = min(best[index], 1e6 * (time.perf_counter() - start))
        return best

    return len(x), run_pass


def show(case, ways, times):
    for way, own in zip(ways, times, strict=True):
        figures = [np.median(own), np.quantile(own, 0.999), own.max(), np.median(own) / np.median(times[0])]
        row(case, way, *(f"{value:,.0f}" if value >= 100 else f"{value:.3g}" for value in figures))
        case = ""


def note_failures(case, model, x, u_ref):
    """Why the solver is retuned: how often each build has no answer that passes the final check."""
    solved = filter_of(model).step_many(x, u_ref).status > 0
    for way, options in list(SOLVERS.items())[1:]:
        status = compile_files(files_of(model, **options)).step_many(x[solved], u_ref[solved]).status
        NOTES.append(f"{case}, {way}: {np.mean(status < 0):.2%} of the feasible steps fail the final check")


def near_closed_loop(model, count=STATES):
    """States within 0.1 % of the range of those that the learned filter visits, and their references."""
    run, random = driven(model.problem, filter_of(model)), np.random.default_rng(0)
    rows = random.integers(len(run.samples), size=count)
    spans = np.array([variable.span for variable in model.problem.variables])
    return run["x"][rows] + 1e-3 * spans * random.uniform(-1, 1, (count, len(spans))), run["u_ref"][rows]


def learned(definition, starts=({},)):
    """Trained on a whole nominal run from each start."""
    nominal, logs = filter_of(cbfgen.fit(definition)), []
    for start in starts:
        problem = cbfgen.load_problem(
            definition | {"plant": definition["plant"] | {"start": definition["plant"]["start"] | start}}
        )
        run = driven(problem, nominal)
        columns = np.column_stack([run["time"], run["measured"], run["u"]]).T
        logs.append(
            dict(zip(["time", *(v.name for v in problem.variables + problem.inputs)], columns, strict=True))
        )
    return cbfgen.fit(definition, logs)


def planar(inputs=2, barriers=3, samples=400, ripple=0.3):
    """A point among round obstacles, pushed by `inputs` thrusters. The data is noisy and covers the plane."""
    random = np.random.default_rng(0)
    angles = np.pi * np.arange(inputs) / max(inputs, 2)
    gains = np.array([np.cos(angles), np.sin(angles)]) / np.sqrt(inputs)
    centres = random.uniform(-4, 4, (barriers, 2)).tolist()
    problem = {
        "name": "planar",
        "dt": 0.02,
        "states": {"x": [-5, 5], "y": [-5, 5]},
        "inputs": {f"u{i}": [-10, 10] for i in range(inputs)},
        "dynamics": {
            s: " + ".join(f"{g!r}*u{i}" for i, g in enumerate(line))
            for s, line in zip("xy", gains.tolist(), strict=True)
        },
        "barriers": {
            f"b{k}": {"h": f"hypot(x - {a}, y - {b}) - 0.2", "rate": 2} for k, (a, b) in enumerate(centres)
        },
        "learning": {"learn": ["x", "y"], "window": 0},
    }
    # Runs of three samples, with a gap in time between them.
    x, u = random.uniform(-5, 5, (samples, 2)), random.uniform(-5, 5, (samples, inputs))
    path = [x]
    for _ in range(2):
        rate = (
            0.7 * u @ gains.T + 0.5 * np.sin(ripple * path[-1][:, ::-1]) + 0.02 * random.normal(size=x.shape)
        )
        path.append(path[-1] + 0.02 * rate)
    x, y = np.stack(path, axis=1).reshape(-1, 2).T
    log = {"time": (np.arange(samples)[:, None] + [0, 0.02, 0.04]).ravel(), "x": x, "y": y}
    model = cbfgen.fit(problem, log | {f"u{i}": np.repeat(u[:, i], 3) for i in range(inputs)})
    states = sample(model.problem.variables, STATES)
    return model, states, random.uniform(-10, 10, (STATES, inputs))


def default_cruise_control():
    """With the default GP in place of the paper's."""
    return example("acc") | {"learning": example("acc")["learning"] | {"gp": "auto"}}


def cruise_control():
    model = cbfgen.load_model(ROOT / "generated" / "acc")
    x, u_ref = near_closed_loop(model)
    ours, nominal = filter_of(model), filter_of(cbfgen.fit(model.problem))
    paper, others = (
        peers.gpytorch_with_cvxpy(model),
        [peers.cbfpy_filter(name) for name in ("qpax", "elastiqp")],
    )
    exact = filter_of(model, posterior="exact")
    for peer, expected in ((paper, exact), *((other, nominal) for other in others)):
        assert np.allclose(
            [peer(state) for state in x[:50]], expected.step_many(x[:50]).u, rtol=0.05, atol=100
        )
    cases = [in_c(model, x, u_ref, **options) for options in SOLVERS.values()]
    cases += [in_python(paper, x[:200]), in_c(learned(default_cruise_control()), x, u_ref)]
    show("Cruise control", [*SOLVERS, "GPyTorch with CVXPY", 'C, default, with `gp = "auto"`'], timed(*cases))
    note_failures("Cruise control", model, x, u_ref)
    ways = ["**`step`, learning included**", "CBFpy, nominal QP only", "the same with its ElastiQP option"]
    show("The same from Python", ways, timed(*(in_python(step, x) for step in (ours.step, *others))))


def several_inputs():
    """The states are those of the closed loop, and the infeasible ones among random states."""
    model = learned(example("robot"))
    x, u_ref = near_closed_loop(model)
    note_failures("Robot", model, x, u_ref)
    anywhere, safety_filter = sample(model.problem.variables, 20 * STATES), filter_of(model)
    wanted = np.resize(u_ref, (len(anywhere), u_ref.shape[1]))
    chosen = np.flatnonzero(safety_filter.step_many(anywhere, wanted).status == Status.INFEASIBLE)[:1000]
    x, u_ref = np.vstack([x, anywhere[chosen]]), np.vstack([u_ref, wanted[chosen]])
    times = timed(*(in_c(model, x, u_ref, **options) for options in SOLVERS.values()))
    status = safety_filter.step_many(x, u_ref).status
    active, idle, infeasible = (status == one for one in (Status.FILTERED, Status.OK, Status.INFEASIBLE))
    show("Robot, 2 inputs, 3 barriers: one is active", SOLVERS, [own[active] for own in times])
    # Where no barrier is active, no solver is called. At its defaults, cvxpygen's has no answer to an infeasible step.
    show("The same: none is active", list(SOLVERS)[:1], [times[0][idle]])
    show("The same: infeasible", list(SOLVERS)[:2], [own[infeasible] for own in times[:2]])
    ratios = np.quantile(times[0][infeasible], [0.5, 1]) / np.median(times[0][active])
    NOTES.append(
        "Robot, infeasible over the median active step: {:.1f} at the median, {:.1f} at worst".format(*ratios)
    )


def series(case, cases):
    ways = []
    for label, (model, x, u_ref) in cases.items():
        safety_filter = filter_of(model)
        cuts = safety_filter.manifest["compaction"]
        features, centres = max(cut["features"] for cut in cuts), max(sum(cut["centres"]) for cut in cuts)
        active = (safety_filter.step_many(x, u_ref).status != Status.OK).mean()
        ways.append(f"{label}; {features} features, {centres} centres, {active:.0%} active")
    show(case, ways, timed(*(in_c(*arguments) for arguments in cases.values())))


def growth():
    series("Inputs", {m: planar(inputs=m) for m in (2, 4, 8, 12)})
    series("Barriers", {b: planar(barriers=b) for b in (1, 4, 16, 64, 640)})
    series("Centres", {f"error with {k} rad/m": planar(ripple=k) for k in (0.1, 1, 2)})
    series("Noisy labels", {f"{2 * n:,}": planar(samples=n) for n in (200, 2000, 20000)})
    starts = [{"v": 14 + 0.5 * k, "z": 140 - 2 * k} for k in range(10)]
    models = {f"{1000 * runs:,}": learned(default_cruise_control(), starts[:runs]) for runs in (1, 10)}
    series(
        "Cruise-control labels", {count: (model, *near_closed_loop(model)) for count, model in models.items()}
    )


if __name__ == "__main__":
    header("Case", "Computed by", "Median, us", "99.9 %, us", "Worst, us", "Median over the case's first")
    for part in (cruise_control, several_inputs, growth):
        if part.__name__ in sys.argv[1:] or len(sys.argv) == 1:
            part()
    print("", *NOTES, sep="\n")
