"""Machines that are held out of limits.py unless it is asked for them. Tune nothing on these."""

from limit_machines import G, Machine, within


def _arm(x, u, lib):
    """Two links of 0.5 m, with 1 kg at the end of each, on a table. The second angle is from the first link."""
    _, elbow, first, second = x
    shared, whirl = 0.25 * (1 + lib.cos(elbow)), 0.25 * lib.sin(elbow)
    inner, outer = 0.25 + 2 * shared, 0.25
    shoulder_torque, elbow_torque = u[0] + whirl * second * (2 * first + second), u[1] - whirl * first**2
    determinant = inner * outer - shared**2
    return [
        first,
        second,
        (outer * shoulder_torque - shared * elbow_torque) / determinant,
        (inner * elbow_torque - shared * shoulder_torque) / determinant,
    ]


_SHOULDER = "(4*t1 + sin(q2)*((w1 + w2)**2 - w1**2))"
_ELBOW = "(4*t2 - sin(q2)*w1**2)"

_UNTOUCHED = [
    # A solid ball rolls on a beam, whose angular acceleration is the input.
    Machine(
        name="ball_and_beam",
        dt=0.02,
        states={"r": [-0.6, 0.6], "v": [-1, 1], "th": [-0.3, 0.3], "w": [-1, 1]},
        inputs={"u": [-5, 5]},
        dynamics={"r": "v", "v": "5/7*(r*w**2 - 9.81*sin(th))", "th": "w", "w": "u"},
        limits={"ends": "0.5 - abs(r)", "tilt": "0.25 - abs(th)"},
        slope=lambda x, u, lib: [x[1], (x[0] * x[3] ** 2 - G * lib.sin(x[2])) / 1.4, x[3], u[0]],
        room=lambda x, lib: within((x[0], 0.5), (x[2], 0.25)),
        start=(0, 0, 0, 0),
        horizon=4,
    ),
    Machine(
        name="two_link_arm",
        dt=0.01,
        states={"q1": [-1.7, 1.7], "q2": [-2.2, 2.2], "w1": [-2.5, 2.5], "w2": [-2.5, 2.5]},
        inputs={"t1": [-4, 4], "t2": [-2, 2]},
        dynamics={
            "q1": "w1",
            "q2": "w2",
            "w1": f"({_SHOULDER} - (1 + cos(q2))*{_ELBOW}) / (1 + sin(q2)**2)",
            "w2": f"((3 + 2*cos(q2))*{_ELBOW} - (1 + cos(q2))*{_SHOULDER}) / (1 + sin(q2)**2)",
        },
        limits={
            "shoulder": "1.5 - abs(q1)",
            "elbow": "2 - abs(q2)",
            "wall": "0.6 - 0.5*sin(q1) - 0.5*sin(q1 + q2)",
        },
        slope=_arm,
        room=lambda x, lib: [
            *within((x[0], 1.5), (x[1], 2)),
            0.6 - (lib.sin(x[0]) + lib.sin(x[0] + x[1])) / 2,
        ],
        start=(-0.5, 1, 0, 0),
        horizon=3,
    ),
    # A car at a steady 15 m/s, with a wheelbase of 2.7 m, on a bend of 200 m. The input turns its front wheels.
    Machine(
        name="lane_keeping",
        dt=0.02,
        states={"y": [-1.2, 1.2], "heading": [-0.15, 0.15], "steer": [-0.08, 0.08]},
        inputs={"turn": [-0.2, 0.2]},
        dynamics={
            "y": "15*sin(heading)",
            "heading": "15*tan(steer)/2.7 - 15*cos(heading)/(200 - y)",
            "steer": "turn",
        },
        limits={"lane": "0.9 - abs(y)", "grip": "5 - abs(15**2*tan(steer)/2.7)"},
        slope=lambda x, u, lib: [
            15 * lib.sin(x[1]),
            15 * (lib.tan(x[2]) / 2.7 - 0.005 * lib.cos(x[1]) / (1 - 0.005 * x[0])),
            u[0],
        ],
        room=lambda x, lib: within((x[0], 0.9), (lib.tan(x[2]), 0.06)),
        start=(0, 0, 0.0135),
        horizon=4,
    ),
]
UNTOUCHED = {machine.name: machine for machine in _UNTOUCHED}
