"""The compiled online step against the reference, and the verifier against faults."""

import json
import math
from functools import cache

import numpy as np
import pytest

import cbfgen
from cbfgen.checking.sequences import SequenceCheck
from cbfgen.checking.verify import ONLINE_SHARE, verify_files
from cbfgen.emit.bundle import bundle_files, compile_files
from cbfgen.emit.options import Options
from cbfgen.fitting.fit import redesigned
from online.machines import CART, drive
from random_problems import random_model
from support import compiled

ACTUATORS = [
    {},
    {"delay": {"u0": 0.07}, "lag": 0.05, "slew": {"u0": 1e4}},
    {"delay": 0.5, "lag": {"u0": 0.1}},
]


@cache
def online_model(seed):
    return random_model(seed, tables={"online": ACTUATORS[seed % 3]}, learn="auto")


@pytest.mark.parametrize(
    ("seed", "options"),
    [(1, {"real": "float32"}), (2, {"posterior": "exact"}), (3, {"solver": "cvxpygen"})],
    ids=str,
)
def test_random_learned_problem_agrees_with_the_reference_over_a_sequence(seed, options):
    model = online_model(seed)
    files = bundle_files(model, Options(**options))
    assert list(SequenceCheck(model, Options(**options), compile_files(files)).failures(250)) == []


def test_reference_closes_the_loop_as_the_compiled_filter_does():
    model = cbfgen.fit(CART | {"online": {"delay": 0.04, "lag": 0.05, "slew": 200}})
    runs = [
        drive(
            stepper,
            lambda t, x, a: [x[1], 0.8 * a[0] - 2 * (t > 1)],
            [1, 0],
            lambda t, x: -6,
            2,
            sensor=lambda step, x: x + np.nan if step == 70 else x,
            delay=0.04,
            lag=0.05,
        )
        for stepper in (compiled(model).online(), cbfgen.Reference(model).online())
    ]
    assert runs[0].u == pytest.approx(runs[1].u, abs=1e-4)
    assert runs[0].status.tolist() == runs[1].status.tolist()
    assert runs[0].off_model.tolist() == runs[1].off_model.tolist()


@pytest.fixture(scope="module")
def bundle():
    """The logs have no slow actuator. Fitted with one, the band would be so wide that few steps were feasible."""
    prompt = random_model(1, tables={"online": {}}, learn="auto")
    model = redesigned(prompt, prompt.problem.definition | {"online": ACTUATORS[1]})
    return model, bundle_files(model, Options())


def spoilt(files, original, mutant):
    text = files["random1_online.c"].decode()
    assert original in text
    return files | {"random1_online.c": text.replace(original, mutant).encode()}


def test_verify_finds_a_fault_in_the_online_step(bundle):
    model, files = bundle[0], spoilt(bundle[1], "loss -= terms->gradient", "loss += terms->gradient")
    result = verify_files(model, json.loads(files["manifest.json"]), files, 300)
    assert any(failure.startswith("online:") for failure in result["failures"]), result["failures"]


@pytest.mark.parametrize(
    ("original", "mutant"),
    [
        ("+ reserve[barrier]", "+ (0.5 * reserve[barrier])"),
        ("actuator->queue[settings->periods]", "actuator->queue[0]"),
        ("observer->learned[i] = residual->mean[i]", "observer->learned[i] = -residual->mean[i]"),
        ("(place == RANDOM1_OUTSIDE)) {", "false) {"),
    ],
)
def test_its_sequence_finds_each_other_fault(bundle, original, mutant):
    model, files = bundle
    check = SequenceCheck(model, Options(), compile_files(spoilt(files, original, mutant)))
    assert any(name == "online" for name, _ in check.failures(math.ceil(300 * ONLINE_SHARE)))
