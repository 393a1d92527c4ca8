"""A closed-loop run in words, for the terminal."""

from collections.abc import Iterator
from typing import TYPE_CHECKING

from cbfgen.simulation.outcome import FALLBACK_STATUSES, MOST_FALLBACK_SHARE, Outcome
from cbfgen_runtime import Status

if TYPE_CHECKING:
    from cbfgen.firmware.session import HilResult
    from cbfgen.simulation.closed_loop import Simulation


def outcome_line(outcome: Outcome) -> str:
    """The verdict, the lowest h, and a count of every negative status."""
    verdict = "safe" if outcome["safe"] else "no violation"
    if outcome["first_violation"] is not None:
        verdict = f"UNSAFE from {outcome['first_violation']:.4g} s"
    elif outcome["fallback_steps"] > MOST_FALLBACK_SHARE * outcome["steps"]:
        verdict = (
            f"FAILED, with the fallback input in {outcome['fallback_steps']:,} of {outcome['steps']:,} steps"
        )
    parts = [f"minimum h {outcome['min_h']:.4g}", f"{outcome['infeasible_steps']} infeasible steps"]
    for status in (Status.OUTSIDE, *FALLBACK_STATUSES):
        if status.name in outcome["statuses"]:
            parts.append(f"{outcome['statuses'][status.name]} {status.name}")
    if not outcome["complete"]:
        parts.append(f"ended early at {outcome['duration']:.4g} s")
    return f"{verdict}: {', '.join(parts)}"


def run_lines(result: "Simulation | HilResult") -> Iterator[str]:
    """What `simulate` and `hil` both say of a run."""
    yield outcome_line(result)
    if result["off_model_steps"]:
        yield (
            f"the machine was outside the learned band in {result['off_model_steps']:,} of {result['steps']:,} steps, "
            "and the filter allowed for that"
        )
    if stall := result["stall"]:
        yield (
            f"stalled at barrier '{stall['barrier']}' from {stall['time']:.4g} s to the end. The filter stops a "
            "controller that drives at a barrier, and does not steer round it: if there is a way round, the "
            "controller must take it."
        )


def hil_lines(result: "HilResult") -> Iterator[str]:
    yield from run_lines(result)
    compared = result["agreement"]
    if compared["mismatches"]:
        yield (
            f"MISMATCH with the host build in {compared['mismatches']:,} of {compared['compared']:,} "
            f"replies, from {compared['first_mismatch']:g} s. Check that it is built without -ffast-math."
        )
    else:
        error = compared["max_error"]
        yield f"{compared['compared']:,} replies agree with the host build, to a relative error of {error:.2g}"
    if result["worst_step"] and (found := result["slowest_found"]):
        how = " (emulated)" if result["emulated"] else ""
        yield f"worst step: {result['worst_step']:,} {result['step_unit']}{how}"
        yield (
            f"slowest step in a search of the operating range: {found['time']:,} {result['step_unit']}, "
            f"with the status {found['status']}"
        )
    if deadline := result["deadline"]:
        yield (
            f"at {deadline['clock'] / 1e6:g} MHz a period has {deadline['cycles']:,} cycles. The slowest step takes "
            f"{'at least ' * result['emulated']}{100 * deadline['share']:.3g} % of them: it {deadline['verdict']}"
        )
        if result["emulated"]:
            yield "instructions are fewer than cycles, by a factor of up to three: time it on the board, with --port"
    for part, sizes in (("filter", result["filter"]), ("firmware", result["firmware"])):
        labels = {"flash": "flash", "ram": "RAM with stack", "stack": "peak stack"}
        known = [f"{labels[key]} {size:,}" for key, size in sizes.items() if size is not None]
        yield f"{part}: {', '.join(known)} bytes" if known else f"{part}: the port reports no memory figures"
    if any(result["frames"].values()):
        yield "frames: " + ", ".join(f"{count:,} {what}" for what, count in result["frames"].items())
