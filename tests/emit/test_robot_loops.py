"""The C's loops over a robot's bodies, against the graphs, which tests/problem/test_robot.py holds against MuJoCo."""

import ctypes
import subprocess
from dataclasses import replace

import numpy as np
import pytest

import cbfgen
from cbfgen.emit import robot_loops
from cbfgen.emit.bundle import bundle_files
from cbfgen.emit.options import Options
from cbfgen.problem.calibration import Drive
from cbfgen.problem.load import with_calibration
from cbfgen.problem.variables import sample
from random_robots import random_urdf

KINDS = ("revolute", "prismatic", "revolute")
DUMP = """#include "tree_robot.h"
void dump(const tree_real *x, tree_dynamics *dynamics, tree_loads *loads)
{
    tree_links links;
    tree_move_links(x, &links);
    tree_find_columns(&links);
    tree_find_dynamics(x, &links, dynamics);
    tree_find_loads(&links, dynamics, loads);
}
"""


def tree(seed, drive="torque", **robot):
    """Five bodies, of which the fourth mimics the second. The spheres of the last can meet those of the first."""
    urdf = random_urdf(seed, 5, KINDS).replace(
        '<child link="l4"/>', '<child link="l4"/><mimic joint="j2" multiplier="-0.7" offset="0.2"/>'
    )
    spheres = {f"l{k}": [[0.1, 0, 0.05, 0.04], [0, -0.2, 0, 0.03]] for k in (1, 4, 5)}
    return {
        "name": "tree",
        "dt": 0.01,
        "robot": {"urdf": urdf, "input": drive, "spheres": spheres, **robot},
        "barriers": {"floor": {"each": "sphere", "h": "sphere_z + 1 - sphere_r", "rate": 5}},
    }


@pytest.mark.parametrize("real", ["float64", "float32"])
def test_dynamics_and_loads_are_the_graphs_within_their_own_bounds(real, tmp_path, monkeypatch):
    stated = cbfgen.load_problem(tree(4, gravity_compensated=True))
    drive = Drive(gain=1.2, rotor_inertia=0.05, viscous=0.3, dry=0.4, width=0.05, offset=-0.1)
    links = {body.joint.name: (1.3 * body.inertia.parameters).tolist() for body in stated.robot.bodies}
    problem = with_calibration(stated, {"drives": dict.fromkeys(stated.joints, drive), "links": links})
    assert len(problem.robot.tips) > 1
    # Only a learned filter reads the loads.
    monkeypatch.setitem(
        robot_loops._STAGES, "dynamics", robot_loops._STAGES["dynamics"]._replace(needs=("loads",))
    )
    for name, content in bundle_files(
        replace(cbfgen.fit(stated), problem=problem), Options(real=real)
    ).items():
        (tmp_path / name).write_bytes(content)
    (tmp_path / "dump.c").write_text(DUMP)
    flags = ["-std=c99", "-pedantic", "-Wall", "-Wextra", "-Werror", "-shared", "-fPIC"]
    subprocess.run(["cc", *flags, "dump.c", "tree_robot.c", "-o", "dump.so", "-lm"], cwd=tmp_path, check=True)

    joints, loads, fields = len(problem.joints), 4 * len(problem.robot.tips), 1 + (real == "float32")
    rows = [*problem.dynamics[joints:]]
    rows += [problem.error_terms[joints + i][p] for p in range(loads) for i in range(joints)]
    expected, dump = (
        problem.evaluator([term for row in rows for term in row]),
        ctypes.CDLL(tmp_path / "dump.so").dump,
    )
    for x in sample(problem.variables, 100).astype(real):
        dynamics, effects = (
            np.zeros((size, fields), real)
            for size in (joints * (2 * joints + 1), loads * joints * (joints + 1))
        )
        dump(*(ctypes.c_void_p(array.ctypes.data) for array in (x, dynamics, effects)))
        found, exact = np.vstack([dynamics[joints**2 :], effects]), expected(x.astype(float))
        largest = np.abs(exact).max()
        assert (np.abs(found[:, 0] - exact) <= (1e-12 * largest + found[:, 1:].sum(axis=1))).all()
        assert found[:, 1:].max(initial=0) < 0.02 * largest


@pytest.mark.parametrize(
    ("drive", "tables", "real"),
    [("torque", {}, "float64"), ("torque", {"online": {}}, "float32"), ("velocity", {}, "float32")],
)
def test_spheres_and_their_pairs_give_the_references_cones(drive, tables, real, tmp_path):
    model = cbfgen.fit(tree(1, drive, self_collision={"rate": 5}) | tables)
    manifest = cbfgen.generate(model, tmp_path, real=real)
    assert "tree_robot.c" in manifest["files"] and len(manifest["barriers"]) > 8
    assert cbfgen.verify(tmp_path, states=30)["failures"] == []
