"""ROS bags: their containers, their clocks, their custom messages and their joints."""

import gzip
import sqlite3
from contextlib import closing

import numpy as np
import pytest

from cbfgen.errors import LogError
from cbfgen.logs.describe import describe_logs
from cbfgen.logs.reading import read_runs
from cbfgen.logs.sources import read_tables
from cbfgen.problem.load import load_problem
from cbfgen.problem.log_settings import LogSettings
from logs.bags import CUSTOM, Bag


@pytest.fixture
def car(clean):
    """States that arrive late and unevenly, inputs without a header, and topics that nobody needs."""

    def make(storage="mcap"):
        bag, lateness = Bag(storage), np.random.default_rng(1).uniform(0.03, 0.045, 30)
        for time, v, u, late in zip(*clean.values(), lateness, strict=True):
            bag.add_state(time + late, bag.header(time), v)
            bag.add("/drive/u", time, "std_msgs/Float64", u)
            bag.add("/battery", time, "std_msgs/Float32", 48.0)
            pixels = np.zeros(300, np.uint8)
            bag.add("/camera", time, "sensor_msgs/Image", bag.header(time), 10, 10, "rgb8", 0, 30, pixels)
        return bag

    return make


@pytest.mark.parametrize(
    ("storage", "compression"), [("bag", None), ("mcap", "STORAGE"), ("db3", "FILE"), ("db3", "MESSAGE")]
)
def test_bag_reads_by_its_header_stamps_with_no_mapping(
    storage, compression, car, read, assert_clean, tmp_path
):
    run = read(car(storage).write(tmp_path, compression))
    assert_clean(run)
    assert not run.warnings


@pytest.mark.parametrize("storage", ["mcap", "db3"])
def test_bag_is_found_however_it_is_named(storage, car, read, assert_clean, tmp_path):
    folder = car(storage).write(tmp_path).rename(tmp_path / "trial #2")
    (file,) = folder.glob(f"*.{storage}")
    assert_clean(read(folder / "metadata.yaml"))
    assert_clean(read(gzip.compress(file.read_bytes())))
    (folder / "metadata.yaml").write_text("")
    assert_clean(run := read(folder))
    assert "read without it" in run.warnings[0]
    (folder / "metadata.yaml").unlink()
    assert_clean(read(folder))


def test_fields_may_be_spelled_with_slashes_or_points(car, read, tmp_path):
    columns = {"v": "`/state/wheels[0]/slip` + `state.wheels[0].is_locked`", "u": "`/battery.data`"}
    run = read(car().write(tmp_path), columns=columns)
    assert (set(run.x[:, 0]), set(run.u[:, 0])) == ({1.5}, {48})


def test_only_what_is_needed_is_kept_and_the_rest_is_named(car, read, tmp_path):
    path = car().write(tmp_path)
    tables = read_tables(path, LogSettings(), 1, ("v",))
    assert [list(table.columns) for table in tables] == [["/state.stamp", "/state.v"]]
    (log,) = describe_logs([path])["logs"]
    assert (log["messages"], log["skipped"]) == (120, {"/camera": "Image messages", "/state.note": "text"})
    with pytest.raises(LogError, match=r"no column 'batery.data'; the nearest is '/battery\.data'"):
        read(path, columns={"v": "`batery.data`", "u": "`batery.data`"})
    with pytest.raises(LogError, match="'/camera' was skipped: Image messages"):
        read(path, columns={"u": "`/camera.width`"})


def test_custom_message_that_the_bag_does_not_define_is_read_from_its_files(
    car, read, assert_clean, tmp_path, monkeypatch
):
    path = car("db3").write(tmp_path)
    with closing(sqlite3.connect(path / "run.db3")) as database, database:
        database.execute("DELETE FROM message_definitions")
    with pytest.raises(LogError, match=r"no column 'v'.*copy State\.msg into the bag's folder"):
        read(path)
    for folder in (tmp_path / "install/share/rig_msgs/msg", path):
        monkeypatch.setenv("AMENT_PREFIX_PATH", "" if folder == path else str(tmp_path / "install"))
        folder.mkdir(parents=True, exist_ok=True)
        for name, text in CUSTOM.items():
            (folder / f"{name.rpartition('/')[2]}.msg").write_text(text)
        assert_clean(read(path))


def test_stamps_that_were_never_set_give_way_to_the_recorders_time(clean, read, assert_clean, tmp_path):
    bag = Bag()
    for time, v, u in zip(*clean.values(), strict=True):
        bag.add_state(time, bag.header(0, epoch=0), v)
        bag.add("/u", time, "std_msgs/Float64", u)
    assert_clean(read(bag.write(tmp_path)))


def test_simulation_at_half_speed_is_read_in_its_own_time(clean, read, assert_clean, tmp_path):
    bag = Bag()
    for time, v, u in zip(*clean.values(), strict=True):
        bag.add_state(2 * time, bag.header(time, epoch=0), v)
        bag.add("/u", 2 * time, "std_msgs/Float64", u)
    run = read(bag.write(tmp_path))
    assert_clean(run)
    assert "matched by when they arrived" in run.warnings[0]


def test_sensor_with_a_clock_of_its_own_is_shifted_with_a_warning(clean, read, assert_clean, tmp_path):
    bag = Bag()
    for time, v, u in zip(*clean.values(), strict=True):
        bag.add_state(time, bag.header(time), v)
        bag.add_state(time, bag.header(time - 37), u, topic="/motor")
    run = read(bag.write(tmp_path), columns={"v": "`/state.v`", "u": "`/motor.v`"})
    assert_clean(run)
    assert "the stamps of /motor are -37 s" in run.warnings[0]


def test_bag_that_was_cut_off_and_a_database_that_is_no_bag_are_named(car, read, tmp_path):
    with pytest.raises(LogError, match="mcap recover"):
        read((car().write(tmp_path) / "run.mcap").read_bytes()[:-100])
    with closing(sqlite3.connect(tmp_path / "other.db")) as database:
        database.execute("CREATE TABLE samples (t, v)")
    with pytest.raises(LogError, match="no ROS bag"):
        read(tmp_path / "other.db")


JOINTS = ("arm/shoulder", "elbow-1")


def robot(folder, input):
    links = "".join(
        f"""<link name="l{k + 1}"><inertial><origin xyz="0.2 0 0"/><mass value="1"/>
        <inertia ixx="0.01" iyy="0.01" izz="0.01" ixy="0" ixz="0" iyz="0"/></inertial></link>
        <joint name="{joint}" type="revolute"><parent link="l{k}"/><child link="l{k + 1}"/><axis xyz="0 1 0"/>
        <origin xyz="0.4 0 0"/><limit lower="-2" upper="2" effort="30" velocity="3"/></joint>"""
        for k, joint in enumerate(JOINTS)
    )
    (folder / "arm.urdf").write_text(f'<robot name="arm"><link name="l0"/>{links}</robot>')
    (folder / "arm.toml").write_text(
        f"""name = "arm"
        dt = 0.02
        robot = {{ urdf = "arm.urdf", input = "{input}" }}
        barriers.stop = {{ h = "1 - elbow_1", rate = 2 }}"""
    )
    return load_problem(folder / "arm.toml")


@pytest.mark.parametrize(("input", "is_commanded"), [("torque", True), ("torque", False), ("velocity", True)])
def test_joint_states_fit_a_robot_by_name_in_any_order(input, is_commanded, tmp_path):
    position, velocity, effort, command = np.random.default_rng(0).uniform(-1, 1, (4, 20, 2))
    bag = Bag()
    for k in range(20):
        order = [1, 0] if k % 3 else [0, 1]
        names = [JOINTS[j] for j in order]
        bag.add_joints(
            "/joint_states", k / 50, names, position[k, order], velocity[k, order], effort[k, order]
        )
        bag.add_joints("/joint_states", k / 50 - 0.007, ["finger"], [0.04])
        if is_commanded:
            field = "effort" if input == "torque" else "velocity"
            bag.add_joints("/arm/joint_commands", k / 50, names, **{field: command[k, order]})
    (run,) = read_runs(robot(tmp_path, input), [bag.write(tmp_path)])
    np.testing.assert_array_equal(run.x, np.hstack([position, velocity]) if input == "torque" else position)
    np.testing.assert_array_equal(run.u, command if is_commanded else effort)
    assert len(run.warnings) == (0 if is_commanded else 1)
    assert all("the effort on /joint_states was taken" in warning for warning in run.warnings)


@pytest.mark.parametrize(
    ("storage", "compression"), [("db3", "MESSAGE"), ("mcap", "MESSAGE"), ("db3", "FILE")]
)
def test_compressed_bag_needs_no_metadata(storage, compression, car, read, assert_clean, tmp_path):
    folder = car(storage).write(tmp_path, compression)
    (folder / "metadata.yaml").unlink()
    (file,) = folder.iterdir()
    assert_clean(read(file if compression == "MESSAGE" else folder))
    if compression == "FILE":
        assert_clean(read(file))


def test_splits_are_read_in_order_of_time_whatever_their_names(clean, read, assert_clean, tmp_path):
    (folder := tmp_path / "splits").mkdir()
    for k, rows in enumerate(np.array_split(np.column_stack(list(clean.values())), 12)):
        bag = Bag("db3")
        for time, v, u in rows:
            bag.add_state(time, bag.header(time), v)
            bag.add("/u", time, "std_msgs/Float64", u)
        (bag.write(tmp_path / str(k)) / "run.db3").rename(folder / f"run_{k}.db3")
    assert_clean(run := read(folder))
    assert not run.warnings
    names = "".join(f"  - {name}\n" for name in sorted(file.name for file in folder.iterdir()))
    metadata = (tmp_path / "0/run/metadata.yaml").read_text()
    (folder / "metadata.yaml").write_text(metadata.replace("  - run.db3\n", names))
    assert_clean(run := read(folder))
    assert not run.warnings


@pytest.mark.parametrize(
    ("rate", "stamps", "has_clock"),
    [
        (250, "ticks", True),
        (250, "ticks", False),
        (50, "ticks", False),
        (12.5, "ticks", True),
        (50, "none", True),
        (50, "wall", True),
    ],
)
def test_simulation_whose_clock_ticks_at_10_hz_is_read_in_its_own_time(
    rate, stamps, has_clock, read, tmp_path
):
    """It runs for 4 s at half of real time, and v and u tell the time."""
    bag, times = Bag(), np.arange(4 * rate) / rate
    for tick in range(40 * has_clock):
        bag.add("/clock", tick / 5, "rosgraph_msgs/Clock", bag.header(tick / 10, epoch=0).stamp)
    for time in times:
        header = {
            "ticks": bag.header(int(time * 10 + 1e-6) / 10, epoch=0),
            "none": bag.header(0, epoch=0),
            "wall": bag.header(2 * time),
        }
        bag.add_state(2 * time, header[stamps], time)
        bag.add("/u", 2 * time, "std_msgs/Float64", time)
    run = read(bag.write(tmp_path), dt=1 / rate)
    for found in (run.time, run.x[:, 0], run.u[:, 0]):
        np.testing.assert_allclose(found, times, atol=1e-6)
    assert any("tick only every 0.1 s" in warning for warning in run.warnings) == (stamps == "ticks")


def two_publishers(folder, rate, message):
    """An arm at 50 Hz that first rests at zero, and a second node that sends `message(time)`."""
    bag, time = Bag(), np.arange(150) / 50
    position = np.outer(1 - np.cos(np.maximum(time - 0.5, 0)), [0.8, -0.3])
    for at, angles in zip(time, position, strict=True):
        bag.add_joints("/joint_states", at, JOINTS, angles, angles / 2, angles / 4)
        bag.add_joints("/arm/joint_commands", at, JOINTS, effort=angles)
    for at in np.arange(0.503, 2.95, 1 / rate):
        bag.add_joints("/joint_states", at, *message(at))
    return bag.write(folder), position


@pytest.mark.parametrize(
    ("rate", "message"),
    [
        (10, (JOINTS, [0, 0])),
        (10, (JOINTS, [0, 0], [0, 0], [0, 0])),
        (125, ([*JOINTS[::-1], "finger"], [1, 0, 0])),
    ],
)
def test_second_publisher_that_repeats_itself_is_left_out(rate, message, tmp_path):
    path, position = two_publishers(tmp_path, rate, lambda _: message)
    (run,) = read_runs(robot(tmp_path, "torque"), [path])
    # The arm's own messages at rest are the same as the other's, where those have every field.
    assert len(run.time) >= (124 if len(message) > 2 else 150)
    np.testing.assert_array_equal(run.x[:, :2], position[-len(run.time) :])
    assert run.connected.all()
    assert "on /joint_states, which repeat one position" in run.warnings[0]


@pytest.mark.parametrize("rate", [10, 25, 50, 125])
def test_two_publishers_that_both_move_are_refused_by_name(rate, tmp_path):
    path, _ = two_publishers(tmp_path, rate, lambda time: (JOINTS, [-1 - time / 9, 0.5]))
    with pytest.raises(
        LogError, match=r"'/joint_states'.*two nodes seem to publish on it.*one of them stopped"
    ):
        read_runs(robot(tmp_path, "torque"), [path])


def test_one_publishers_noise_counts_and_returns_home_are_not_taken_for_a_second(tmp_path):
    random, steps, bag = np.random.default_rng(0), np.arange(1500), Bag()
    positions = {
        "noisy": random.normal(0, 0.02, 1500),
        "coarse": 0.07 * random.normal(0, 3, 1500).round(),
        "flickering": 0.07 * (steps % 10 == 0),
        "wrapping": np.where(steps % 10 == 0, -1, 1) * (np.pi - 1e-4 * random.uniform(size=1500)),
        "homing": np.where(steps // 50 % 2, 1 + steps / 1e4, 0),
    }
    for k in steps:
        for name, values in positions.items():
            bag.add_joints(f"/{name}", k / 100, ["j"], [values[k]])
    tables = read_tables(bag.write(tmp_path), LogSettings(), 1)
    assert [(table.rows, table.warnings) for table in tables] == [(1500, ())] * len(positions)
