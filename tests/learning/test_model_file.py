import json

import numpy as np
import pytest

import cbfgen
from cbfgen import CbfgenError
from cbfgen.learning import model_file
from cbfgen.learning.model_file import model_bytes
from support import GENERATED, ROOT, cli, scalar_log, toy

MODEL = GENERATED / "model.npz"


def header_of(path):
    with np.load(path, allow_pickle=False) as stored:
        return int(stored["cbfgen_format"]), json.loads(stored["header"].tobytes())


@pytest.mark.parametrize("name", ["format1", "format2", "format2_robot"])
def test_released_model_keeps_its_summary_and_its_arrays_when_it_is_saved_as_format_3(name, tmp_path):
    old, new = ROOT / "tests" / "fixtures" / name / "model.npz", tmp_path / "copy"
    cbfgen.save_model(cbfgen.load_model(old), new)
    stated, (version, header) = header_of(old)[1]["summary"], header_of(new)
    assert version == 3
    assert not header["figures"].keys() & {"online", "actuators", "warnings"}
    for model in map(cbfgen.load_model, (old, new)):
        assert model.summary == stated
        assert (model.online, model.actuators) == (stated.get("online"), stated.get("actuators", {}))
    with np.load(old) as stored, np.load(new, allow_pickle=False) as copy:
        # The regressors' values are computed anew, and round as the processor does.
        kept = [key for key in stored.files if key[0].isdigit()]
        assert kept
        assert all(np.array_equal(stored[key], copy[key]) for key in kept)


def test_section_of_a_later_version_is_refused_by_name_and_only_where_it_is_used(tmp_path, monkeypatch):
    model = cbfgen.fit(toy())
    with monkeypatch.context() as later:
        later.setitem(model_file.SECTIONS, "gains", np.array)
        for name, gains in (("without", None), ("with", {"k": np.eye(2)})):
            later.setattr(cbfgen.Model, "gains", gains, raising=False)
            cbfgen.save_model(model, tmp_path / name)
    assert header_of(tmp_path / "with")[1]["sections"]["gains"] == {"k": [[1, 0], [0, 1]]}
    assert cbfgen.load_model(tmp_path / "without").summary == model.summary
    with pytest.raises(CbfgenError, match=r"with: it has the section 'gains'.*Upgrade"):
        cbfgen.load_model(tmp_path / "with")


def test_model_gives_the_same_bundle_in_a_new_process_without_its_logs(tmp_path):
    model = cbfgen.fit(
        toy(regions={"far": "x > 1.9", "near": "else"}), scalar_log(lambda x, u: 0.7 * u, steps=100)
    )
    cbfgen.save_model(model, tmp_path / "model.npz")
    cbfgen.generate(model, tmp_path / "here")
    assert cli("generate", tmp_path / "model.npz", "-o", tmp_path / "there").returncode == 0
    here, there = (
        {path.name: path.read_bytes() for path in (tmp_path / name).iterdir()} for name in ("here", "there")
    )
    assert here == there
    assert here["model.npz"] == model_bytes(model)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"cbfgen_format": np.array(4)}, "format 4, newer"),
        ({"0.0.beta": np.array(0.1)}, "altered"),
        ({"extra": np.array([print], dtype=object)}, "damaged"),
    ],
)
def test_altered_or_newer_model_is_refused_by_name(tmp_path, change, message):
    with np.load(MODEL) as stored:
        np.savez(tmp_path / "other.npz", **dict(stored) | change)
    with pytest.raises(CbfgenError, match=rf"other\.npz: .*{message}"):
        cbfgen.load_model(tmp_path / "other.npz")


def test_model_cut_short_or_with_a_flipped_byte_is_refused_or_whole(tmp_path):
    content, path, random = MODEL.read_bytes(), tmp_path / "cut.npz", np.random.default_rng(0)
    whole = model_bytes(cbfgen.load_model(MODEL))
    for length in (0, 10, len(content) // 2, len(content) - 1):
        path.write_bytes(content[:length])
        with pytest.raises(CbfgenError, match=r"cut\.npz"):
            cbfgen.load_model(path)
    for place in [
        *random.integers(len(content), size=20),
        *(len(content) - random.integers(1, 3000, size=20)),
    ]:
        path.write_bytes(content[:place] + bytes([content[place] ^ 0x55]) + content[place + 1 :])
        try:
            opened = cbfgen.load_model(path)
        except CbfgenError:
            continue
        assert model_bytes(opened) == whole


def test_saving_never_replaces_another_kind_of_file(tmp_path):
    np.savez(tmp_path / "log.npz", time=np.arange(3))
    with pytest.raises(CbfgenError, match="left alone"):
        cbfgen.save_model(cbfgen.fit(toy()), tmp_path / "log.npz")
    assert np.load(tmp_path / "log.npz").files == ["time"]
