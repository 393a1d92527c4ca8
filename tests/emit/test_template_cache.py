"""Compiled templates are kept between processes, and must never change what is generated."""

import os

from support import GENERATED, cli


def test_the_c_is_the_same_from_a_new_a_filled_a_damaged_and_an_unwritable_cache(tmp_path):
    def generated(cache):
        done = cli(
            "generate", GENERATED, "-o", tmp_path / "out", env=os.environ | {"CBFGEN_CACHE": str(cache)}
        )
        assert done.returncode == 0, done.stderr
        return {path.name: path.read_bytes() for path in (tmp_path / "out").glob("*.[ch]")}

    first = generated(tmp_path / "cache")
    kept = list(tmp_path.glob("cache/templates-*/*"))
    assert len(kept) > len(first) / 2
    # Cut within Jinja's header, its checksum and the code. Every other one stays whole.
    for k, path in enumerate(kept[::2]):
        path.write_bytes(path.read_bytes()[: (5, 30, 200)[k % 3]])
    assert generated(tmp_path / "cache") == first
    (tmp_path / "file").touch()
    assert generated(tmp_path / "file" / "cache") == first
