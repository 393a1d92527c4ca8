"""What the tests of the ROS 2 export share."""

import tomllib

import cbfgen
from cbfgen.exporting.ros_wiring import wiring_of
from support import ROOT

GANTRY = """<robot name="gantry"><link name="base"/><link name="bridge"/><link name="hook"/>
<joint name="slide" type="prismatic"><parent link="base"/><child link="bridge"/><axis xyz="1 0 0"/>
<limit lower="-2" upper="2" velocity="1" effort="50"/></joint>
<joint name="lift" type="prismatic"><parent link="bridge"/><child link="hook"/><axis xyz="0 0 1"/>
<limit lower="-2" upper="2" velocity="1" effort="50"/></joint></robot>"""


def gantry(**tables):
    return {
        "name": "gantry",
        "dt": 0.02,
        "robot": {"urdf": GANTRY, "input": "velocity"},
        "signals": {"fence": [0, 2]},
        "barriers": {"inside": {"h": "fence - slide", "rate": 4}},
    } | tables


def rover(**tables):
    return tomllib.loads((ROOT / "benchmarks" / "plants" / "rover.toml").read_text()) | tables


def wired(definition):
    """The wiring and its warnings, without the cost of a fit."""
    problem = cbfgen.load_problem(definition)
    return wiring_of(cbfgen.Model(problem, (), None, (), {}), "")
