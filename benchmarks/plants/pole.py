"""Gymnasium's InvertedPendulum, which MuJoCo simulates."""

import numpy as np

from plants.loop import Plant

# A textbook's cart of 12 kg, with 4 kg at 0.35 m. The truth has 10.5 kg, a rod of 5 kg and 0.6 m, and damping.
_CART = "(100*u + 4*sin(th)*(0.35*w**2 - 9.81*cos(th))) / (12 + 4*sin(th)**2)"


class InvertedPendulum(Plant):
    """In every other run the user's controller is random. In the rest it balances, and pushes towards one end."""

    title = "Gymnasium InvertedPendulum"
    noise = np.array([0.001, 0.005, 0.001, 0.005])
    logs, log_seconds, run_seconds = 3, 20, 40

    def __init__(self):
        self.definition = {
            "name": "pole",
            "dt": 0.04,
            "states": {"x": [-1, 1], "v": [-2, 2], "th": [-0.25, 0.25], "w": [-2.5, 2.5]},
            "inputs": {"u": [-3, 3]},
            "dynamics": {"x": "v", "v": _CART, "th": "w", "w": f"(9.81*sin(th) - cos(th)*{_CART}) / 0.35"},
            "barriers": {"track": {"h": "0.9 - abs(x)"}, "tilt": {"h": "0.2 - abs(th)"}},
        }

    def reset(self, random, logging):
        import gymnasium

        if not hasattr(self, "world"):
            self.world = gymnasium.make("InvertedPendulum-v5").unwrapped
        self.random, self.logging, self.pushes = random, logging, logging or random.random() < 0.5
        return self.world.reset(seed=int(random.integers(2**31)))[0][[0, 2, 1, 3]]

    def advance(self, u):
        return self.world.step(np.array(u, dtype=float))[0][[0, 2, 1, 3]]

    def reference(self, step, x):
        if step % 100 == 0:
            self.aim = self.random.uniform(-0.6, 0.6) if self.logging else self.random.choice([-2, 2])
        if step % (2 if self.logging else 10) == 0:
            self.dither = self.random.uniform(-1, 1, 1) * (0.5 if self.logging else 3)
        balance = np.array([0.5, 0.7, 6, 1]) @ (x - [self.aim, 0, 0, 0])
        return self.pushes * balance + self.dither * (self.logging or not self.pushes)
