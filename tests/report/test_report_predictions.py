"""The report's predictions over many steps."""

import numpy as np
import pytest

import cbfgen
from cbfgen.reporting.predictions import predicted, without
from support import scalar_log, toy


@pytest.mark.parametrize("tables", [{}, {"online": {}}], ids=["certificate", "states"])
def test_predictions_follow_the_machine_on_a_stretch_that_the_gps_lack(tables, tmp_path):
    fitted = cbfgen.fit(toy(**tables), scalar_log(lambda x, u: 0.6 * u - x, steps=1500, noise=1e-4))
    cbfgen.save_model(fitted, tmp_path / "model.npz")
    model = cbfgen.load_model(tmp_path / "model.npz")
    stretch = model.stretch
    rest = without(model, stretch)
    times = rest.regions[0].labels.time
    assert len(times) and not ((times > stretch.time[0]) & (times < stretch.time[-1])).any()
    found = predicted(rest, stretch)
    measured = np.interp(found.time, stretch.time, stretch.x[:, 0])
    learned, stated = (np.abs(one[..., 0] - measured).max() for one in (found.learned, found.stated))
    assert learned < 0.005
    assert stated > 0.05
