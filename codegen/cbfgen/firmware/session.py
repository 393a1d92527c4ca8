"""One closed-loop run of the simulated plant against firmware."""

import math
import os
import tempfile
from collections.abc import Iterator, Mapping
from contextlib import ExitStack
from pathlib import Path

import numpy as np

from cbfgen.arrays import Array
from cbfgen.emit.budget import why_unbudgeted
from cbfgen.emit.options import Options
from cbfgen.emit.real import FLOAT64
from cbfgen.errors import CbfgenError, suggest
from cbfgen.firmware.agreement import Agreement, AgreementSummary
from cbfgen.firmware.deadline import Deadline, check_clock, deadline_of
from cbfgen.firmware.emulator import emulator
from cbfgen.firmware.faults import NoisyPort, check_amount, deviations
from cbfgen.firmware.image import Image, build
from cbfgen.firmware.slowest import SlowestStep, slowest_step
from cbfgen.firmware.tools import check_tools
from cbfgen.learning.model_file import load_model
from cbfgen.problem.problem import Problem
from cbfgen.progress import progress
from cbfgen.simulation.closed_loop import Sample, Trajectory, drive, steps_of
from cbfgen.simulation.outcome import Outcome
from cbfgen.simulation.plant import Dynamics, Simulator
from cbfgen.simulation.stand_in import stand_in
from cbfgen.trying.fleet import Subject
from cbfgen.trying.run_log import check_log_path
from cbfgen_runtime import Filter, load
from cbfgen_runtime.link import BOOT_SECONDS, Link, LinkError, Memory, open_port
from cbfgen_runtime.manifest import checked_sources

TARGETS = ("cortex-m4",)

_NO_STATUS = 0
_PROGRESS_LINES = 5
_NO_PLANT = (
    "there is no [plant], so the filter's own model stood in for the machine. This run tests the firmware, and says "
    "nothing new of the model."
)


class HilResult(Outcome):
    """docs/firmware.md explains each key."""

    off_model_steps: int
    passed: bool
    emulated: bool
    agreement: AgreementSummary
    worst_step: int | None
    slowest_found: SlowestStep | None
    step_unit: str
    deadline: Deadline | None
    filter: dict[str, int | None]
    firmware: dict[str, int | None]
    frames: dict[str, int]
    warnings: list[str]


def hil(
    directory: str | os.PathLike[str],
    *,
    target: str | None = None,
    port: str | None = None,
    baud: int = 115200,
    plant: Dynamics | None = None,
    delay: float = 0.0,
    drop: float = 0.0,
    corrupt: float = 0.0,
    noise: Mapping[str, float] | None = None,
    seed: int = 0,
    log: str | os.PathLike[str] | None = None,
    clock: float | None = None,
) -> HilResult:
    """Drive [plant] with a bundle's firmware, on an emulated `target` or on a board at `port`.

    Without a [plant], the learned model stands in for it, and is driven at the barriers.

    Args:
        directory: the bundle.
        target: "cortex-m4", to cross-compile the firmware and run it in QEMU.
        port: the serial port of a board that runs this bundle's firmware. Give this or `target`.
        baud: the port's rate.
        plant: `plant(t, x, u)` gives the states' derivatives, in place of those in [plant].
        delay: seconds by which each input acts late.
        drop: the share of periods that lose their frame, so that the last input is held.
        corrupt: the share of frames that have a bit flipped, and are sent again.
        noise: sensors' standard deviations by name, in place of those in [plant].
        seed: of the noise and the faults.
        log: a file to write the run to.
        clock: the processor's clock in Hz, to learn whether the slowest step fits the period.

    Returns:
        What `simulate` reports, with the replies' agreement with the host build, the memory used, the run's
        worst step, and the slowest step that a search of the operating range found.
    """
    _check_options(target, port, baud, delay, drop, corrupt, seed)
    check_clock(clock)
    if log is not None:
        check_log_path(Path(log))
    host, model = load(directory), load_model(directory)
    is_stood_in = model.problem.plant is None and plant is None
    if is_stood_in:
        subject = Subject(model, host.manifest, checked_sources(Path(directory), host.manifest))
        simulator = stand_in(subject, host)
    else:
        simulator = Simulator(model.problem, plant)
    sensors = deviations(simulator, noise or {})
    losses, flips = np.random.default_rng(seed).spawn(2)
    agreement = Agreement(host, model.input_sizes[1:])
    samples: list[Sample] = []
    trajectory, image = Trajectory(simulator.problem, samples), None
    with ExitStack() as stack:
        if port is None:
            image = _compiled(host, Path(directory), stack)
        device = str(port) if image is None else stack.enter_context(emulator(image.elf))
        try:
            silence = BOOT_SECONDS if image is None else 0.0
            line = NoisyPort(stack.enter_context(open_port(device, baud, silence=silence)), corrupt, flips)
            link = Link(line, host.manifest)
            link.greet()
            firmware = _Firmware(link, agreement, np.array(model.problem.fallback), drop, losses)
            run = drive(simulator, firmware, seed=seed, noise=sensors, delay=delay)
            # One at a time, so that a lost link leaves the samples up to it.
            for sample in _with_progress(run, simulator):
                samples.append(sample)
            frames = {"dropped": firmware.dropped, "corrupted": line.corrupted, "resent": link.resent}
            worst, found = firmware.most_cycles or None, None
            if worst:
                progress("searching the operating range for the slowest step")
                found = slowest_step(model, host, link, firmware.slowest)
            memory = link.memory()
        except LinkError as error:
            if samples and log is None:
                log = Path(tempfile.mkdtemp(prefix="cbfgen-hil-"), f"{model.problem.name}.csv")
            kept = f" The log up to {samples[-1].time:g} s is in {log}." if samples else ""
            raise CbfgenError(f"{port or target}: {error}{kept}") from None
        finally:
            if samples and log is not None:
                trajectory.write(Path(log))
    outcome, compared = trajectory.outcome(), agreement.summary()
    sizes = _sizes(memory, image)
    warnings = [] if worst else ["the firmware's counter gave no reading, so steps were not timed"]
    if is_stood_in:
        warnings.append(_NO_PLANT)
        # Its reference drives at the barriers on purpose, so resting at one is no finding.
        outcome["stall"] = None
    deadline = None
    if clock and worst and found:
        slowest = max(worst, found["time"])
        deadline = deadline_of(clock, model.problem.dt, slowest, is_emulated=image is not None)
    is_late = deadline is not None and deadline["verdict"] == "does not fit"
    if is_late:
        warnings.append(_too_slow(model.problem, Options(**host.manifest["options"])))
    return {
        **outcome,
        "off_model_steps": firmware.off_model,
        "passed": outcome["safe"] and compared["compared"] > 0 and not compared["mismatches"] and not is_late,
        "emulated": image is not None,
        "agreement": compared,
        "worst_step": worst,
        "slowest_found": found,
        "step_unit": "cycles" if image is None else "instructions",
        "deadline": deadline,
        "filter": sizes["filter"],
        "firmware": sizes["firmware"],
        "frames": frames,
        "warnings": warnings,
    }


def _too_slow(problem: Problem, options: Options) -> str:
    if options.type == FLOAT64:
        cure = "A Cortex-M4F has no hardware for float64: generate it with --real float32."
    elif why_unbudgeted(problem, options) is None and options.max_iterations != 1:
        cure = (
            f"Generate it with {'a lower ' * bool(options.max_iterations)}--max-iterations, or lengthen dt."
        )
    else:
        cure = "Lengthen dt, or take a faster processor."
    return f"the slowest step does not fit the period. {cure}"


def _compiled(host: Filter, bundle: Path, stack: ExitStack) -> Image:
    """The firmware for the emulator, in a folder that lasts as long as `stack`."""
    progress(f"compiling the firmware for {TARGETS[0]}")
    folder = Path(stack.enter_context(tempfile.TemporaryDirectory(prefix="cbfgen-")))
    return build(host.manifest, checked_sources(bundle, host.manifest), folder)


def _with_progress(samples: Iterator[Sample], simulator: Simulator) -> Iterator[Sample]:
    every = steps_of(simulator.problem) // _PROGRESS_LINES + 1
    for step, sample in enumerate(samples):
        yield sample
        if step % every == 0:
            progress(f"closed loop: {sample.time:g} s of {simulator.setting.duration:g} s")


class _Firmware:
    """The controller. Every reply that it passes on has been compared with the host build."""

    def __init__(
        self, link: Link, agreement: Agreement, fallback: Array, drop: float, random: np.random.Generator
    ) -> None:
        self.most_cycles = 0
        self.slowest = np.zeros(0)
        """The x and u_ref of the step that took those cycles."""
        self.dropped = self.off_model = 0
        self._link, self._agreement, self._held = link, agreement, fallback
        self._drop, self._random = drop, random

    def __call__(self, t: float, x: Array, u_ref: Array) -> tuple[Array, int]:
        if self._random.random() < self._drop:
            self.dropped += 1
            self._link.skip()
            self._agreement.skip()
            return self._held, _NO_STATUS
        reply = self._link.step(x, u_ref)
        state = self._agreement.check(t, x, u_ref, reply)
        if reply.cycles > self.most_cycles:
            self.most_cycles, self.slowest = reply.cycles, np.append(state, u_ref)
        self._held = reply.u
        self.off_model += reply.off_model
        return reply.u, reply.status


def _check_options(
    target: str | None, port: str | None, baud: int, delay: float, drop: float, corrupt: float, seed: int
) -> None:
    if (target is None) == (port is None):
        raise CbfgenError(
            f"give either --target {TARGETS[0]}, to emulate a board, or --port with a board's port."
        )
    if target is not None and target not in TARGETS:
        raise CbfgenError(f"--target: '{target}' is not known; {suggest(target, TARGETS)}.")
    if baud <= 0:
        raise CbfgenError(f"--baud: {baud} is not valid. Give the board's rate, such as 115200.")
    check_amount("--seed", seed, math.inf, "a whole number, 0 or more")
    check_amount("--delay", delay, math.inf, "a time in seconds, 0 or more")
    for option, share in (("--drop", drop), ("--corrupt", corrupt)):
        check_amount(option, share, 1, "a share below 1, such as 0.01 for 1 %")
    if target is not None:
        check_tools()


def _sizes(memory: Memory, image: Image | None) -> dict[str, dict[str, int | None]]:
    """Bytes. RAM includes the stack, so it is unknown where the stack is."""
    own = memory.workspace + (image.filter_static_ram if image else 0)
    return {
        "filter": {
            "flash": image.filter_flash if image else None,
            "ram": own + memory.step_stack if memory.step_stack else None,
            "stack": memory.step_stack or None,
        },
        "firmware": {
            "flash": memory.flash or None,
            "ram": memory.static_ram + memory.stack if memory.static_ram and memory.stack else None,
            "stack": memory.stack or None,
        },
    }
