"""The commands and code in the README and the manual run, page by page, in a new folder."""

import os
import re
import shutil
import subprocess
import sys
import tomllib
from pathlib import Path

import pandas as pd
import pytest
from scipy.io import savemat

import cbfgen
from support import EXAMPLES, GENERATED, ROOT, example

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
BLOCK = re.compile(r"(?:<!-- file: (\S+) -->\n)?```(\w+)\n(.*?)```", re.DOTALL)
# Set-up runs in .ci/run, and benchmarks and fuzzers take minutes. Of those lines, only what they name is checked.
NOT_RUN = re.compile(r"(make|sudo|source|python3 -m venv|\S*pip install|python (benchmarks|fuzz)/)")
BOARD = """#include <stdint.h>
int uart_has_byte(void); int uart_get(void); void uart_put(uint8_t); void board_init(void);
extern struct { uint32_t CYCCNT; } *DWT;
"""


@pytest.fixture(scope="module")
def users_files(tmp_path_factory):
    """What the pages take the reader to have."""
    folder = tmp_path_factory.mktemp("user")
    for name in ("generated/acc", "filter"):
        shutil.copytree(GENERATED, folder / name)
    for name in ("problem.toml", "car.toml"):
        shutil.copy(EXAMPLES / "acc" / "problem.toml", folder / name)
    cbfgen.simulate(GENERATED, log=folder / "today.csv")
    log = pd.read_csv(folder / "today.csv")[["time", "p", "v", "z", "u"]]
    for name in ("run1.csv", "run2.csv"):
        log[:100].to_csv(folder / name, index=False)
    savemat(folder / "run2.mat", {name: column.to_numpy() for name, column in log.items()})
    (folder / "board.h").write_text(BOARD)
    (folder / "main.cpp").write_text('#include "acc.h"\nint main() { return acc_workspace_bytes() == 0; }\n')
    return folder


def commands(language, code, folder):
    if language == "sh":
        return [["bash", "-ec", line] for line in code.splitlines() if line and not NOT_RUN.match(line)]
    if language == "python":
        for made in re.findall(r'log="(\S+)"', code):
            (folder / made).unlink(missing_ok=True)
        return [[sys.executable, "-c", code]]
    if language == "c":
        (folder / "snippet.c").write_text(code)
        flags = [
            "-Werror",
            "-Wall",
            "-include",
            "board.h",
            "-Igenerated/acc" if '"acc.h"' in code else "-Ifirmware",
        ]
        return [["cc", "-fsyntax-only", *flags, "snippet.c"]]
    if language == "cmake":
        (folder / "CMakeLists.txt").write_text(f"cmake_minimum_required(VERSION 3.13)\n{code}")
        return [["cmake", "-B", "out"], ["cmake", "--build", "out"]]
    if language == "toml":
        assert cbfgen.load_problem(example("acc") | tomllib.loads(code))
    else:
        assert language == "text"
    return []


@pytest.mark.parametrize(
    "page", [page for page in PAGES if BLOCK.search(page.read_text())], ids=lambda page: page.name
)
def test_page_runs(page, users_files, tmp_path):
    if page.name != "tutorial.md":
        shutil.copytree(users_files, tmp_path, dirs_exist_ok=True)
    environment = os.environ | {"PATH": f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"}
    for name, language, code in BLOCK.findall(page.read_text()):
        if name:
            (tmp_path / name).write_text(code)
            continue
        for command in commands(language, code, tmp_path):
            done = subprocess.run(
                command, cwd=tmp_path, env=environment, capture_output=True, text=True, check=False
            )
            assert done.returncode == 0, f"{command[-1]}\n{done.stdout}{done.stderr}"


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_scripts_and_make_targets_exist(page):
    text = page.read_text()
    for target, anchor in re.findall(r"\]\(([^)#:]*)#?([^):]*)\)", text):
        linked = page.parent / target if target else page
        assert linked.exists(), target
        if anchor:
            headings = re.findall(r"(?m)^#+ (.*)", linked.read_text())
            assert anchor in [
                re.sub(r"[^\w -]", "", heading).lower().replace(" ", "-") for heading in headings
            ]
    assert all((ROOT / script).exists() for script in re.findall(r"(?:benchmarks|fuzz)/\w+\.py", text))
    targets = re.findall(r"(?m)^([\w-]+):", (ROOT / "Makefile").read_text())
    assert set(re.findall(r"(?m)(?:^|`)make ([\w-]+)", text)) <= set(targets)


def test_public_api_is_in_the_manual():
    manual = (ROOT / "docs" / "commands.md").read_text()
    assert [
        name
        for name in cbfgen.__all__
        if not re.search(rf"[`.]{name}\b", manual) or not getattr(cbfgen, name)
    ] == []
