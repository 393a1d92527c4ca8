import numpy as np
import pytest

import cbfgen
from support import EXAMPLES, scalar_log, toy


class Cart:
    """A one-state machine whose friction switches at x = 0. Its nominal model is dx = u."""

    @staticmethod
    def problem(**learning):
        regions = {"left": "x < 0", "right": "else"}
        barriers = {"floor": {"h": "x + 1.9", "rate": 1}}
        return toy(regions=regions, barriers=barriers, states={"x": [-3, 3]}, learning=learning)

    @staticmethod
    def slope(x, u):
        return 0.7 * u - 0.5 * np.sin(2 * x) - (0.3 if x > 0 else -0.2)

    def log(self, seed, *, mass=lambda x: 1.0, steps=600, **options):
        return scalar_log(lambda x, u: self.slope(x, u) / mass(x), seed=seed, steps=steps, **options)


@pytest.fixture(scope="session")
def cart():
    return Cart()


@pytest.fixture(scope="session")
def cart_bundle(cart, tmp_path_factory):
    """Trained with sensor noise of 0.002. Do not change it."""
    folder = tmp_path_factory.mktemp("cart")
    cbfgen.generate(cbfgen.fit(cart.problem(), [cart.log(seed, noise=0.002) for seed in (0, 1)]), folder)
    return folder


@pytest.fixture(scope="session")
def measured(data_dir):
    """By example, the model of its training logs, and the logs left out."""
    swings = [
        data_dir / "pendulum" / f"{run}_measured.csv" for run in ("ddp", "dircol", "sac", "energy_shaping")
    ]
    drives = sorted((data_dir / "model_car").glob("*.csv"))
    splits = {"pendulum": (swings[:2], swings[2:]), "model_car": (drives[::2], drives[1::2])}
    return {
        name: (cbfgen.fit(EXAMPLES / name / "problem.toml", train), test)
        for name, (train, test) in splits.items()
    }
