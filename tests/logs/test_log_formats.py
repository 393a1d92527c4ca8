"""Binary and compressed files, and the limits on all of them."""

import bz2
import gzip
import io
import lzma
import pickle
import struct
import sys
import zipfile

import h5py
import numpy as np
import pandas as pd
import pytest
from scipy.io import savemat

from cbfgen.errors import LogError
from cbfgen.logs import limits


def saved(write, *args, **keys):
    stream = io.BytesIO()
    write(stream, *args, **keys)
    return stream.getvalue()


def zipped(stream, **members):
    with zipfile.ZipFile(stream, "w", zipfile.ZIP_DEFLATED) as archive:
        for name, content in members.items():
            archive.writestr(name, content)


@pytest.mark.parametrize("options", [{"format": "4"}, {"oned_as": "column"}, {"do_compression": True}])
def test_matlab_vectors(options, clean, read, save, assert_clean):
    assert_clean(read(save(saved(savemat, {**clean, "gain": 2.0, "note": "dry"}, **options), "log.mat")))


def test_matlab_structs(clean, read, assert_clean):
    assert_clean(read(saved(savemat, {"log": {"time": clean["time"], "car": clean | {"time": []}}})))
    signals = np.array([(clean[name], name) for name in "vu"], dtype=[("values", "O"), ("label", "O")])
    assert_clean(read(saved(savemat, {"ScopeData": {"time": clean["time"], "signals": signals}})))


def test_structs_keep_their_own_clocks(clean, read):
    late = {"time": clean["time"] + 0.1, "u": clean["u"]}
    run = read(saved(savemat, {"car": {"time": clean["time"], "v": clean["v"]}, "motor": late}))
    np.testing.assert_array_equal([run.x[:, 0], run.u[:, 0]], [clean["v"][5:], clean["u"][:-5]])


@pytest.mark.parametrize("turn", [np.asarray, np.transpose])
def test_bare_matrix_in_either_orientation(turn, clean, read, assert_clean):
    matrix = turn(list(clean.values()))
    for content in (
        saved(savemat, {"data": matrix, "Ts": 0.02}),
        saved(np.save, matrix),
        saved(np.savez, matrix),
    ):
        assert_clean(read(content, names=list(clean)))
        with pytest.raises(LogError, match=r"names under \[log\]"):
            read(content)


def test_matrix_columns_are_numbered_as_their_language_does(clean, read, assert_clean):
    arrays = {"tout": clean["time"], "y": np.array([clean["v"], clean["u"]])}
    assert_clean(read(saved(savemat, arrays), columns={"v": "`y(1)`", "u": "`y(2)`"}))
    assert_clean(read(saved(np.savez, **arrays), columns={"v": "`y[0]`", "u": "`y[1]`"}))


def test_matlab_7_3(clean, read, tmp_path, assert_clean):
    path = tmp_path / "log.mat"
    with h5py.File(path, "w", userblock_size=512) as file:
        for name, values in clean.items():
            file[f"log/{name}"] = values[None, :]
        file["log/again"] = file["log"]
        file["elsewhere"] = h5py.ExternalLink("other.h5", "/v")
    with path.open("r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file")
    assert_clean(read(path))


def test_numpy_archives_and_records(clean, read, assert_clean):
    assert_clean(read(saved(np.savez_compressed, **clean, settings={"gain": 2})))
    assert_clean(read(saved(np.save, np.rec.fromarrays(list(clean.values()), names=list(clean)))))


def test_one_input_fewer_than_states(clean, read):
    np.testing.assert_array_equal(read({**clean, "u": clean["u"][:-1]}).u[:, 0], clean["u"][:-1])
    with pytest.raises(LogError, match=r"'u' has 20 values.*30"):
        read({**clean, "u": clean["u"][:20]})


def test_nothing_is_unpickled(clean, read, tmp_path):
    class Trap:
        def __reduce__(self):
            return (tmp_path / "sprung").touch, ()

    for content in (pickle.dumps(Trap()), saved(np.save, np.array([Trap()])), saved(np.savez, v=[Trap()])):
        with pytest.raises(LogError, match="pickle"):
            read(content)
    assert not (tmp_path / "sprung").exists()


PACKERS = [gzip.compress, bz2.compress, lzma.compress, lambda data: saved(zipped, log=data)]


@pytest.mark.parametrize("pack", PACKERS)
def test_compressed_text(pack, clean, read, assert_clean):
    content = pack(pd.DataFrame(clean).to_csv().encode())
    assert_clean(read(content))
    with pytest.raises(LogError, match="Copy or save it again"):
        read(content[:-30])


def test_parquet(clean, read, assert_clean):
    pytest.importorskip("pyarrow")
    assert_clean(read(saved(pd.DataFrame(clean).to_parquet)))


def test_missing_extra_is_named(read, monkeypatch):
    monkeypatch.setitem(sys.modules, "pyarrow.parquet", None)
    with pytest.raises(LogError, match=r"cbfgen\[parquet\]"):
        read(b"PAR1\x15\x04")


@pytest.mark.parametrize(
    "pack", [bytes, *PACKERS, lambda data: saved(savemat, {"v": np.frombuffer(data)}, do_compression=True)]
)
def test_size_is_limited_after_unpacking(pack, read, monkeypatch):
    monkeypatch.setattr(limits, "MAX_BYTES", 2**20)
    with pytest.raises(LogError, match="more than 1 MB"):
        read(pack(b"0" * 2**21))


def test_declared_sizes_are_checked_before_memory_is_taken(read):
    def sparse(stream):
        with h5py.File(stream, "w") as file:
            file.create_dataset("v", (10**12,), float, chunks=True)

    with pytest.raises(LogError, match="more than 1024 MB"):
        read(saved(sparse))
    header = {"descr": "<f8", "fortran_order": False, "shape": (10**12,)}
    with pytest.raises(LogError, match="cut short"):
        read(saved(np.lib.format.write_array_header_1_0, header))


def test_columns_lines_and_nesting_are_limited(read):
    with pytest.raises(LogError, match="20,000 columns"):
        read(("1," * 30_000 + "\n") * 3)
    with pytest.raises(LogError, match="characters"):
        read("1," * 10**6)
    loop = {}
    loop["again"] = loop
    with pytest.raises(LogError, match="nested"):
        read(loop)


def test_path_that_is_no_file(read, tmp_path):
    with pytest.raises(LogError, match=r"absent\.csv: cannot read it"):
        read(tmp_path / "absent.csv")
    with pytest.raises(LogError, match="Name the files in it"):
        read(tmp_path)


def test_matlab_file_that_crashes_scipy_is_refused(clean, read):
    content = bytearray(saved(savemat, clean))
    content[content.index(b"time") + 4] = 200  # The type of the first variable's numbers.
    with pytest.raises(LogError, match="cannot read it as a MATLAB file"):
        read(bytes(content))


def ulog():
    """A header, then messages of a length, a type and a body."""
    messages = [(b"F", b"car:uint64_t timestamp;double v;double u;"), (b"A", b"\0\0\0car")]
    messages += [(b"D", struct.pack("<HQdd", 0, 20_000 * k, k, -k)) for k in range(9)]
    return (
        b"ULog\x01\x12\x35\x01" + bytes(8) + b"".join(struct.pack("<Hc", len(m), k) + m for k, m in messages)
    )


def test_ulog_cut_short_keeps_its_whole_messages(read):
    run = read(ulog()[:-5])
    np.testing.assert_allclose([run.time * 50, run.x[:, 0], -run.u[:, 0]], [range(8)] * 3)


def test_ulog_that_pyulog_would_read_for_ever_is_refused(read):
    with pytest.raises(LogError, match=r"as a ULog .*it is damaged"):
        read(ulog()[:60] + b"\x0c\x00\x00")
