"""What a step makes of a solver that gives up, runs out of iterations, or is wrong."""

import numpy as np
import pytest

from cbfgen.emit.screening import MOST_ROUNDS
from cbfgen_runtime import Status
from steps.episodes import episodes_of
from steps.machines import MACHINES, SINGLES
from steps.rig import rig_of

# A state and a wish at which a barrier binds, and the fallback there.
HELD = {
    "pendulum": ([0, 1.6, 2.6], [6], [-4.7]),
    "rover": ([0, 0, 1, 0, 1, 1.2, 0, 0, *[0] * 6], [3, 0], [1, -1]),
    "pen": ([1, 0.3], [3, 3], [0, 0]),
    "heater": ([1.5, 0.6], [3], [0]),
    "kicked": ([1.35, 1.35], [1.7], [0]),
}


def calls_in(rig, *arguments):
    rig.script.calls = rig.script.iterations = 0
    found = rig.once(*arguments)
    assert found.iterations == rig.script.iterations
    assert found.barrier >= 0
    return rig.script.calls


@pytest.mark.parametrize("is_online", [False, True], ids=["plain", "online"])
@pytest.mark.parametrize("name", ["pendulum", "rover", "pen"])
def test_whenever_the_solver_gives_up_the_step_ends_with_the_fallback(name, is_online):
    rig, (x, wish, fallback) = rig_of(MACHINES[name]), HELD[name]
    arguments = (x, wish, np.sign(wish) * 1.5 if is_online else None)
    for call in range(1, calls_in(rig, *arguments) + 1):
        for claim in (Status.NOT_CONVERGED, Status.BAD_INPUT):
            with rig.lying_solver(call, claim, 99):
                found = rig.once(*arguments)
            assert (found.status, found.margin, found.barrier, rig.script.calls) == (claim, 0, -1, call)
            assert found.u == pytest.approx(fallback)


def test_the_fallback_of_a_solver_that_gives_up_keeps_the_slew_limit():
    rig, (x, wish, _) = rig_of(MACHINES["rover"]), HELD["rover"]
    with rig.lying_solver(1, Status.NOT_CONVERGED, 99):
        # It may go 2.5 of the 4 that lead to the fallback.
        assert rig.once(x, wish, [-3, 1]).u == pytest.approx([-0.5, 1 - 2 * 2.5 / 4])


@pytest.mark.parametrize("claim", [Status.OK, Status.FILTERED, Status.INFEASIBLE])
def test_an_answer_that_is_not_a_number_is_bad_input(claim):
    rig, (x, wish, fallback) = rig_of(MACHINES["pen"]), HELD["pen"]
    with rig.lying_solver(1, claim, np.nan):
        found = rig.once(x, wish)
    assert (found.status, found.u.tolist(), rig.script.calls) == (Status.BAD_INPUT, fallback, 1)


@pytest.mark.parametrize(("claim", "status"), [(Status.OK, Status.NOT_CONVERGED), (Status.INFEASIBLE,) * 2])
def test_a_working_set_that_never_settles_ends_within_its_rounds_and_is_no_success(claim, status):
    rig, (x, wish, _) = rig_of(MACHINES["pen"]), HELD["pen"]
    with rig.lying_solver(1, claim, 3):
        assert (rig.once(x, wish).status, rig.script.calls) == (status, MOST_ROUNDS)


# Their backups brake with -3 v and with all that they have.
@pytest.mark.parametrize(("name", "own"), [("heater", -1.8), ("kicked", -1.7)])
def test_a_rollout_gives_the_backups_input_in_place_of_one_that_is_not_to_be_had(name, own):
    rig, (x, wish, fallback) = rig_of(MACHINES[name]), HELD[name]
    assert calls_in(rig, x, wish) == 2
    with rig.lying_solver(1, Status.NOT_CONVERGED, 99):
        found = rig.once(x, wish)
    assert (found.status, found.u.tolist(), found.barrier) == (Status.NOT_CONVERGED, fallback, -1)
    for claim, u in [(Status.NOT_CONVERGED, 0), (Status.BAD_INPUT, 0)]:
        with rig.lying_solver(2, claim, u):
            found = rig.once(x, wish)
        assert (found.status, found.barrier) == (Status.FILTERED, 0)
        assert found.u[0] == pytest.approx(own, abs=0.1)


@pytest.mark.parametrize("u", [-4.01, 5.01, np.nan])
def test_a_rollout_refuses_an_input_beyond_its_limits_though_it_would_be_safe(u):
    rig = rig_of(MACHINES["puck"])
    with rig.lying_solver(2, Status.OK, u):
        found = rig.once([0, 0, 0, 0, 2, 0], [1, 1])
    assert found.status == Status.FILTERED
    assert found.u.tolist() == [0, 0]


def test_where_the_solver_gives_up_and_the_backup_breaks_a_constraint_the_step_has_no_answer():
    """On the ice the grip is 2.5 + y, which leaves no input at all."""
    rig = rig_of(MACHINES["puck"])
    with rig.lying_solver(2, Status.NOT_CONVERGED, 3):
        found = rig.once([-1, -2.75, 0, 0, 2, 0], [1, 1])
    assert (found.status, found.u.tolist(), found.barrier) == (Status.NOT_CONVERGED, [0, 0], -1)


@pytest.mark.parametrize("wish", [[1.2, 0], [1.5, 0], [3, 3], [3, -1], [1, 3]], ids=str)
def test_the_barriers_that_fail_most_join_the_working_set_first_and_no_others(wish):
    machine, (x, y) = SINGLES["hurried"], (0.8, 0.3)
    normals = np.array([list(row.values()) for row in machine.tables["groups"]["side"]["rows"]])
    means = np.column_stack([6 - normals @ [5 * x + 2 * y, 5 * y], -normals @ [[1, 0], [0.4, 1]]])
    margins = means @ [1, *wish] / machine.model.scales[1:]
    worst = [k for k in np.argsort(margins)[:3] if margins[k] < 0]
    script = rig_of(machine).script
    script.calls = script.count = 0
    rig_of(machine).once([x, y, 0], wish)
    assert np.array([list(mean) for mean in script.mean[0 : script.count]]) == pytest.approx(
        means[worst], abs=1e-5
    )


@pytest.mark.parametrize(("u", "released"), [(4.5, [1, 4.5]), (-3.5, [-3.5, -1]), (-4.5, [1, -1]), (4, None)])
def test_an_input_beyond_its_limits_never_leaves_the_step(u, released):
    rig = rig_of(MACHINES["rover"])
    with rig.lying_solver(1, Status.OK, u):
        found = rig.once(np.zeros(14), [0, 0])
    assert (found.status, found.u.tolist()) == (
        (Status.NOT_CONVERGED, released) if released else (Status.OK, [u, u])
    )


@pytest.mark.parametrize(("x", "u"), [(-3, 0.1), (-5, 0)])
def test_where_the_backup_is_not_defined_the_fallback_stands_for_it(x, u):
    rig = rig_of(SINGLES["glimpse"])
    with rig.lying_solver(2, Status.NOT_CONVERGED, 99):
        found = rig.once([x], [1])
    assert (found.status, found.u[0]) == (Status.INFEASIBLE, pytest.approx(u))


def test_a_step_that_its_budget_ends_says_so_and_only_a_safe_input_succeeds():
    machine = SINGLES["hurried"]
    rig, stopped = rig_of(machine), 0
    normals = np.array([list(row.values()) for row in machine.tables["groups"]["side"]["rows"]])
    for episode in episodes_of(machine.model, "plain", range(50)):
        for (x, y, phase), wish in zip(episode.x, episode.u_ref, strict=True):
            rig.script.iterations = 0
            found = rig.once([x, y, phase], wish)
            if found.status == Status.BAD_INPUT:
                continue
            slope = np.array([found.u[0] + 2 * y, found.u[1] + 0.4 * found.u[0]])
            margins = np.append(5 * (y + 0.9) + slope[1], 5 * (1.2 - normals @ [x, y]) - normals @ slope)
            least = (margins / machine.model.scales).min()
            assert found.margin == pytest.approx(least, abs=1e-4)
            assert least < -2e-6 if found.status == Status.INFEASIBLE else least > -2e-5
            assert rig.script.earlier_iterations < 3
            is_stopped = found.iterations == rig.manifest["max_iterations"]
            assert is_stopped or found.iterations == rig.script.iterations
            assert rig.script.iterations >= 3 or not is_stopped
            stopped += is_stopped
    assert stopped > 10


def test_one_period_ahead_in_float32_the_floor_is_kept_to_within_its_reserve():
    rig = rig_of(SINGLES["glimpse"])
    for x in np.linspace(0.02, 0.6, 30):
        found = rig.once([x], [-1])
        assert found.status == (Status.OK if found.u[0] == -1 else Status.FILTERED)
        assert found.margin * SINGLES["glimpse"].model.scales[0] == pytest.approx(
            x + 0.125 * found.u[0], abs=1e-5
        )
        assert 0 < x + 0.125 * found.u[0] < max(x, 0.03)
    assert found.status == Status.OK
