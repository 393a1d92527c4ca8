"""A fit, a bundle and a build in words, for the terminal."""

import json
import math
import re
from typing import TYPE_CHECKING

from cbfgen.learning.actuator import Source, describe_actuator
from cbfgen.learning.fit_summary import FitSummary
from cbfgen_runtime.manifest import Manifest

if TYPE_CHECKING:
    from cbfgen.building.build import BuildResult
    from cbfgen.checking.verify import Verification
    from cbfgen.trying.verdict import TrialResult

# Of more barriers than this, only those that can fall the furthest past their margins are named.
_MOST_BARRIERS = 4
# A fall below this is rounding.
_NO_FALL = 1e-7
# More gains than this on one quantity are left to the JSON.
_MOST_GAINS = 3
_SOURCES: dict[str, str] = {
    Source.SAMPLED: "moves on between its samples in the logs, and was not taken as held",
    Source.UNLIMITED: "was logged before its slew limit",
}


def build_lines(result: "BuildResult") -> list[str]:
    return [
        *model_lines(result),
        *bundle_lines(result),
        f"time per step {result['step_time_us']:.3g} us on this machine",
        *verification_lines(result["verification"]),
        *(trial_lines(result["trial"]) if result["trial"] else ()),
        f"wrote {result['bundle']}" if result["bundle"] else "nothing was written",
    ]


def model_lines(summary: FitSummary) -> list[str]:
    if summary["regions"]:
        window = f"a window of {summary['window']:.3g} s" if summary["window"] else "single steps"
        lines = [f"the model's RMS error in each derivative, on held-out labels formed over {window}:"]
    else:
        lines = ["no logs: this is the nominal filter, which trusts the model"]
    for name, region in summary["regions"].items():
        used = f", {region['used']:,} used" if region["used"] < region["labels"] else ""
        lines.append(f"region {name}: {region['labels']:,} labels{used}")
        for channel, fit in region["channels"].items():
            errors = f"error {fit['error_before']:.3g} before learning and {fit['error_after']:.3g} after"
            finding = errors if region["used"] else "no data, so a wide prior"
            lines.append(f"  {channel}: {finding}, beta {fit['beta']:.3g}")
            if 0 < len(gains := fit.get("gains", {})) <= _MOST_GAINS:
                factors = (f"{own['factor']:.2f} (+-{own['band']:.2f}) of '{u}'" for u, own in gains.items())
                lines.append(f"    times the stated gain: {', '.join(factors)}")
    for strip in summary.get("unlabelled_strips", ()):
        ends = [
            f"{word} {end:.5g}"
            for word, end in (("from", strip["from"]), ("up to", strip["to"]))
            if end is not None
        ]
        lines.append(
            f"at the border {strip['of']} = {strip['border']:g}, there are no labels {' '.join(ends)}"
        )
    for name, alphas in list(summary.get("automatic_rates", {}).items())[:_MOST_BARRIERS]:
        lines.append(f"for barrier '{name}', rate = \"auto\" gives alpha = {json.dumps(alphas)}")
    return (
        lines
        + _calibration_lines(summary)
        + _border_lines(summary)
        + _sensor_lines(summary)
        + _backup_lines(summary)
        + _online_lines(summary)
        + _fall_lines(summary)
    )


def bundle_lines(manifest: "Manifest | BuildResult") -> list[str]:
    lines = [f"tables {manifest['table_bytes']:,} bytes, workspace {manifest['workspace_bytes']:,} bytes"]
    for cut in manifest["compaction"]:
        if cut["band"]:
            kernel = f"{sum(cut['centres'])} kernel centres" if any(cut["centres"]) else "no kernel"
            bands = f"the band is +-{cut['band']:.3g} in the C (+-{cut['exact_band']:.3g} in the exact GP"
            if cut["band"] != cut["band_without_budget"]:
                bands += f", +-{cut['band_without_budget']:.3g} without the flash budget"
            lines.append(
                f"  {cut['channel']} in {cut['region']}: {cut['features']} features and {kernel}; {bands})"
            )
    return lines


def verification_lines(result: "Verification") -> list[str]:
    if not result["passed"]:
        return ["verification FAILED", *(f"  {failure}" for failure in result["failures"])]
    relation = "equal" if result["cones"] == "equal" else "lie inside"
    answers = (
        f"{result['rollouts']:,} rollouts were checked"
        if "rollouts" in result
        else f"the inputs are within {result['input_error']:.1g} of Clarabel's"
    )
    parts = [
        f"verified on {result['states']:,} states: the cones {relation} the Python reference's, and {answers}"
    ]
    if result["given_up"]:
        parts.append(f"the solver gave up on {result['given_up']}")
    if result.get("missed"):
        parts.append(f"--max-iterations missed a safe input at {result['missed']}")
    if result["unsolved_by_reference"]:
        parts.append(f"Clarabel gave up on {result['unsolved_by_reference']}, where only safety was checked")
    if "online_steps" in result:
        parts.append(f"the online step agrees with the reference over {result['online_steps']:,} periods")
    return ["; ".join(parts)]


def trial_lines(trial: "TrialResult") -> list[str]:
    from cbfgen.trying.loop import GRAZE  # `fit` and `generate` need none of the trial

    if (worst := trial["worst"]) is None:
        return ["the trial had no run, as the filter admits no state to start from"]
    runs = f"{trial['runs']} runs of up to {trial['duration']:.3g} s"
    is_graze = worst["h"] < 0 and not trial["unsafe"]
    graze = f": below zero, but by under {100 * GRAZE:g} % of its usual size, which the trial lets pass"
    lines = [
        f"trial: {trial['unsafe']} of {runs} were UNSAFE"
        if trial["unsafe"]
        else f"trial: {runs} were safe, which is no proof",
        f"  the lowest h was {worst['h']:.2g}, of barrier '{worst['barrier']}'{graze * is_graze}",
        f"  it admits {100 * trial['admitted']:.0f} % of the states within the barriers, and left "
        f"{100 * trial['left_alone']:.0f} % of these hostile commands alone",
    ]
    if rooms := sorted(trial["room"].items(), key=lambda pair: -pair[1])[:_MOST_BARRIERS]:
        kept = ", ".join(f"{room:.2g} for '{name}'" for name, room in rooms)
        lines.append(
            f"  at rest it keeps h at {kept}, and the input varies by {100 * trial['chatter']:.1f} % of its range"
        )
    if trial["stalls"]:
        lines.append(f"  in {trial['stalls']} run(s) it held the machine still, whatever the command")
    if "log" in worst:
        lines.append(f"  the worst run is in {worst['log']}, and drawn in {worst['figure']}")
    return lines


def _calibration_lines(summary: FitSummary) -> list[str]:
    calibration = summary.get("calibration", {})
    return [
        *(f"input '{name}' {_SOURCES[source]}" for name, source in summary.get("input_sources", {}).items()),
        *(
            f"dry friction takes {own['size']:.3g} from the derivative of '{name}'"
            for name, own in calibration.get("frictions", {}).items()
        ),
        *(
            f"joint '{name}': drive gain {own['gain']:.3g}, rotor inertia {own['rotor_inertia']:.3g}, "
            f"dry friction {own['dry']:.3g}, viscous friction {own['viscous']:.3g}"
            for name, own in calibration.get("drives", {}).items()
        ),
        *(
            f"joint '{name}': its servo has a time constant of {own['time']:.3g} s"
            for name, own in calibration.get("servos", {}).items()
        ),
        *(["the links' inertias were fitted too"] if "links" in calibration else ()),
    ]


def _border_lines(summary: FitSummary) -> list[str]:
    lines = []
    if (found := summary.get("found_regions")) and len(found["regions"]) > 1:
        lines += [
            f'the logs show {len(found["regions"])} regions. To keep them, put this in place of regions = "auto":',
            "  [regions]",
            *(f'  {name} = "{text}"' for name, text in found["regions"].items()),
            "  [learning.guard]",
            *(
                f"  {name if name.isascii() else json.dumps(name)} = {width!r}"
                for name, width in found["guard"].items()
            ),
        ]
    elif found:
        lines.append(
            "the logs show no border, so there is one region"
            if summary["regions"]
            else "without logs there is one region"
        )
    for jump in summary.get("jumps", ()):
        title = f"jump '{jump['name']}'" if jump["name"] else "a jump"
        changes = ", ".join(
            f"{name} by {size:+.3g} (+-{band:.2g})" for name, (size, band) in jump["states"].items()
        )
        seen = f"in {jump['crossings']} crossing(s)" if jump["crossings"] else "as it is stated"
        lines.append(f"{title} {jump['where']}, changes {changes}, {seen}")
    return lines


def _sensor_lines(summary: FitSummary) -> list[str]:
    lines = [
        f"output '{name}' in {region}: error {own['error_before']:.3g} before learning and {own['error_after']:.3g} "
        f"after, within +-{own['band']:.3g}"
        for name, regions in summary.get("outputs", {}).items()
        for region, own in regions.items()
    ]
    if "estimator" not in summary:
        return lines
    for name in summary["estimator"]["sensors"]:
        own = summary["sensors"][name]
        parts = [f"noise {own['noise']:.2g}", f"steps of {own['resolution']:.3g}" * (own["resolution"] > 0)]
        parts += [f"a sample every {own['period']:.3g} s", f"{own['delay']:.3g} s late" * (own["delay"] > 0)]
        lines.append(f"sensor '{name}': {', '.join(filter(None, parts))}")
    deviations = (
        f"{own['deviation']:.2g} in {name}" for name, own in summary["estimator"]["accuracy"].items()
    )
    return [*lines, f"the estimate's standard deviation is {', '.join(deviations)}"]


def _backup_lines(summary: FitSummary) -> list[str]:
    if "backup" not in summary:
        return []
    backup = summary["backup"]
    controllers = (
        "a backup controller" if backup["controllers"] == 1 else f"{backup['controllers']} backup controllers"
    )
    reserves = sorted(backup["reserves"].items(), key=lambda pair: -pair[1])[:_MOST_BARRIERS]
    return [
        f"the filter looks {backup['horizon']:.2g} s ahead with {controllers}, in {backup['strides']} strides",
        *(
            f"it tries to leave a reserve of {reserve:.2g} in h of barrier '{name}'"
            for name, reserve in reserves
        ),
    ]


def _online_lines(summary: FitSummary) -> list[str]:
    lines = []
    for name, actuator in summary.get("actuators", {}).items():
        if (text := describe_actuator(actuator)) or "online" in summary:
            lines.append(f"input '{name}' has {text or 'no dead time or lag'}")
    margins = {name: margin for name, margin in _online_margins(summary).items() if margin}
    for name in sorted(margins, key=lambda name: -margins[name])[:_MOST_BARRIERS]:
        lines.append(f"the online step adds a margin of {margins[name]:.2g} to h of barrier '{name}'")
    return lines


def _online_margins(summary: FitSummary) -> dict[str, float]:
    """By barrier as the file states it: the least margin of its smooth pieces."""
    margins: dict[str, float] = {}
    for piece, settings in (summary["online"]["barriers"] if "online" in summary else {}).items():
        # A summary is plain data, in which a piece has only its name.
        name = re.sub(r":\d+", "", piece)
        margins[name] = min(settings["margin"], margins.get(name, math.inf))
    return margins


def _fall_lines(summary: FitSummary) -> list[str]:
    margins = dict(summary["margins"])
    for name, margin in _online_margins(summary).items():
        margins[name] += margin
    falls = {name: fall for name, fall in summary["between_samples"].items() if fall > _NO_FALL}
    lines = []
    for name in sorted(falls, key=lambda name: margins[name] - falls[name])[:_MOST_BARRIERS]:
        line = f"between samples, h of barrier '{name}' can fall by up to {falls[name]:.2g}"
        if falls[name] <= margins[name]:
            line += "; its margin covers that"
        elif summary.get("between_samples_at") == "limits":
            line += " at the inputs' limits; logs or a [plant] would give the margin that your use needs"
        else:
            line += ", which is more than its margin"
        lines.append(line)
    return lines
