"""The commands and code in the README and the manual run, page by page, in a new folder.

They run in this process, which spares each its seconds of imports. tests/cli starts the command as a shell does.
"""

import re
import shlex
import shutil
import subprocess
import tomllib

import pandas as pd
import pytest
from scipy.io import savemat
from typer.main import get_command

import cbfgen
from cbfgen.cli.main import app
from support import EXAMPLES, GENERATED, ROOT, example

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
BLOCK = re.compile(r"(?:<!-- file: (\S+) -->\n)?```(\w+)\n(.*?)```", re.DOTALL)
# Set-up runs in .ci/run, benchmarks and fuzzers take minutes, and tests/simulation runs this same comparison.
# Of those lines, only what they name is checked.
NOT_RUN = re.compile(
    r"make|sudo|source|python3 -m venv|\S*pip install|python (benchmarks|fuzz)/|cbfgen compare acc"
)
CLI = get_command(app)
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
    log[:100].to_csv(folder / "run1.csv", index=False)
    savemat(folder / "run2.mat", {name: column.to_numpy() for name, column in log.items()})
    (folder / "board.h").write_text(BOARD)
    (folder / "main.cpp").write_text('#include "acc.h"\nint main() { return acc_workspace_bytes() == 0; }\n')
    return folder


def run(*command):
    done = subprocess.run(command, capture_output=True, text=True, check=False)
    assert done.returncode == 0, f"{command}\n{done.stdout}{done.stderr}"


def run_block(language, code, folder):
    if language == "sh":
        for line in code.splitlines():
            if NOT_RUN.match(line):
                continue
            if line.startswith("cbfgen "):
                assert not CLI.main(shlex.split(line, comments=True)[1:], standalone_mode=False), line
            else:
                run("bash", "-ec", line)
    elif language == "python":
        exec(code, {"__name__": "__main__"})
    elif language == "c":
        (folder / "snippet.c").write_text(code)
        headers = "generated/acc" if '"acc.h"' in code else "firmware"
        run("cc", "-fsyntax-only", "-Werror", "-Wall", "-include", "board.h", f"-I{headers}", "snippet.c")
    elif language == "cmake":
        (folder / "CMakeLists.txt").write_text(f"cmake_minimum_required(VERSION 3.13)\n{code}")
        run("cmake", "-B", "out")
        run("cmake", "--build", "out")
    elif language == "toml":
        assert cbfgen.load_problem(example("acc") | tomllib.loads(code))
    else:
        assert language == "text"


@pytest.mark.parametrize(
    "page", [page for page in PAGES if BLOCK.search(page.read_text())], ids=lambda page: page.name
)
def test_page_runs(page, users_files, tmp_path, monkeypatch):
    if page.name not in ("README.md", "tutorial.md"):
        shutil.copytree(users_files, tmp_path, dirs_exist_ok=True)
    monkeypatch.chdir(tmp_path)
    for name, language, code in BLOCK.findall(page.read_text()):
        if name:
            (tmp_path / name).write_text(code)
        else:
            run_block(language, code, tmp_path)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_commands_and_their_options_exist(page):
    """Also those that are not run, and those within a sentence."""
    for name, rest in re.findall(r"(?m)(?:^|`)cbfgen ([a-z]+)\b([^`\n#]*)", as_code(page.read_text())):
        known = {option for parameter in CLI.commands[name].params for option in parameter.opts}
        assert set(re.findall(r"(?<= )--?[a-z][\w-]*", rest)) <= known, f"cbfgen {name}{rest}"


def as_code(text):
    """The blocks and the inline code of a page."""
    return "\n".join(
        [code for _, _, code in BLOCK.findall(text)] + re.findall(r"`[^`\n]+`", BLOCK.sub("", text))
    )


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


def test_pages_that_the_source_names_exist():
    folders = ("benchmarks", "codegen", "examples", "fuzz", "runtime", "templates")
    sources = [
        path
        for folder in folders
        for kind in ("py", "j2", "toml")
        for path in (ROOT / folder).rglob(f"*.{kind}")
    ]
    named = {name for path in sources for name in re.findall(r"docs/[\w-]+\.md", path.read_text())}
    assert named <= {f"docs/{page.name}" for page in PAGES}
