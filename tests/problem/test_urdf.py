"""URDFs of later versions, and as loosely written as ROS takes them."""

import math

import pytest

import cbfgen

URDF = """<robot name="arm" version="1.1">
<link name="base"/>
<link name="rod"><inertial><origin xyz="0.5 0 0"/><mass value="2"/><inertia ixx="1" iyy="2" izz="3"/></inertial></link>
<joint name="j" type="revolute"><parent link="base"/><child link="rod"/><axis xyz="0 0 1"/>
<limit lower="-2" upper="2" effort="80" velocity="3"/>
</joint></robot>"""


def load(urdf=URDF, *, in_joint=""):
    robot = {"urdf": urdf.replace("</joint>", f"{in_joint}</joint>"), "joint_limits": {"rate": 5}}
    return cbfgen.load_problem({"name": "arm", "dt": 0.01, "robot": robot})


def drift_and_gain(problem):
    return problem.evaluator(problem.dynamics[1])([0, 0])


@pytest.mark.parametrize(
    ("origin", "holding_torque"),
    [
        ('quat_xyzw="0.7071068 0 0 0.7071068"', 9.81),
        ('quat_xyzw=" -1 0 0\t1"', -9.81),
        ('quat_xyzw="0.707 0 0 0.707" rpy="1.571 0 0"', 9.81),
        ('quat_xyzw="0.5 0.5 -0.5 0.5"', 0),
        (f'quat_xyzw="{math.sin(math.pi / 12)} 0 0 {math.cos(math.pi / 12)}"', 9.81 / 2),
    ],
)
def test_quaternion_turns_a_joint(origin, holding_torque):
    drift, gain = drift_and_gain(load(in_joint=f"<origin {origin}/>"))
    assert -drift / gain == pytest.approx(holding_torque, abs=1e-7)


@pytest.mark.parametrize(("quaternion", "moment"), [("0 0 0 1", 3), ("1 0 0 1", 2), ("0 1 0 1", 1)])
def test_quaternion_turns_an_inertia_also_in_the_stored_problem(quaternion, moment):
    problem = load(URDF.replace('xyz="0.5 0 0"', f'xyz="0.5 0 0" quat_xyzw="{quaternion}"'))
    for one in (problem, cbfgen.load_problem(problem.definition)):
        assert 1 / drift_and_gain(one)[1] == pytest.approx(moment + 2 * 0.5**2)


@pytest.mark.parametrize(
    ("soft", "distances"),
    [
        ('soft_lower_limit="-1.5" soft_upper_limit="1.25"', [1.5, 1.25]),
        ('soft_lower_limit="-9" soft_upper_limit="1"', [2, 1]),
        ('soft_lower_limit="-1"', [1, 2]),
        ('soft_lower_limit="0" soft_upper_limit="0"', [2, 2]),
        ("", [2, 2]),
    ],
)
def test_limit_barriers_keep_the_soft_limits(soft, distances):
    problem = load(in_joint=f'<safety_controller k_velocity="10" {soft}/>')
    assert (
        problem.evaluator([barrier.levels[0] for barrier in problem.barriers])([0, 0]).tolist() == distances
    )


def test_limits_of_version_1_2_are_named_and_nothing_is_printed(capsys):
    (warning,) = load(URDF.replace("<limit", '<limit acceleration="5" jerk="90"')).warnings
    assert "limits the acceleration and jerk of 'j'" in warning
    assert not load().warnings
    assert not capsys.readouterr().err


@pytest.mark.parametrize(
    "before",
    [
        "<!-- <gazebo> -->",
        '<!-- <gazebo reference="rod"><mu1>1</mu1> -->',
        "<gazebo><!-- </gazebo> --><a/></gazebo >",
        "<gazebo/><!---- the base -- fixed ---->",
        "<note><![CDATA[ <gazebo> <!-- <xacro:if> ]]></note>",
        '<drake:filter name="a" drake:on="1"/>',
    ],
)
def test_comments_and_other_tools_elements_hide_nothing(before):
    urdf = URDF.replace("<link", f"{before}<link", 1)
    urdf = urdf.replace("</robot>", "<gazebo><sensor:camera/></gazebo><!-- end --></robot>")
    problem = load(f'<!-- Licence -->\n<?xml version="1.0"?>\n{urdf}')
    assert drift_and_gain(problem) == pytest.approx([0, 1 / 3.5])


@pytest.mark.parametrize(
    ("in_joint", "message"),
    [
        ('<origin quat_xyzw="0 0 1"/>', "line 6: quat_xyzw is '0 0 1'. Give 4 numbers"),
        ('<origin quat_xyzw="0 0 0 0"/>', "line 6: .*0 0 0 1"),
        ('<origin quat_xyzw="1 0 0 0" rpy="0 0 0"/>', "line 6: .*different rotations. Remove one"),
        ('<origin quat_xyzw="0 0 0 ${w}"/>', "xacro FILE"),
        ('<safety_controller soft_lower_limit="1,5"/>', "line 6: soft_lower_limit is '1,5'"),
        ('<safety_controller soft_lower_limit="3"/>', "line 6: the soft limits of joint 'j' leave nothing"),
        ("<!--\n\n--><gazebo>\n</gazebo><axis/>", "line 9: a second <axis>"),
        ("<origin>", "not valid XML: .*line 6"),
    ],
)
def test_fault_is_placed_at_its_line(in_joint, message):
    with pytest.raises(cbfgen.CbfgenError, match=message):
        load(in_joint=in_joint)
