"""A bundle as an ament_python package for ROS 2. The node itself is the runtime's."""

import json
import keyword
import re
import sys
from collections.abc import Mapping
from pathlib import Path

from cbfgen.emit.render import render
from cbfgen.errors import CbfgenError
from cbfgen_runtime.errors import BundleError
from cbfgen_runtime.manifest import Manifest, altered
from cbfgen_runtime.ros.wiring import reference_of, timeout_parameter, topic_of

# What the node imports, and what a package of the same name would hide.
_IMPORTED = {"cbfgen", "cbfgen_runtime", "cffi", "launch", "numpy", "rclpy", "resource", "setuptools", "yaml"}


def ros_files(
    directory: Path, manifest: Manifest, sources: Mapping[str, bytes], output: Path
) -> tuple[dict[str, bytes], list[str]]:
    """The package's files by path, and warnings."""
    # No other format opens the model, which takes seconds to import.
    from cbfgen.exporting.ros_checks import node_warnings
    from cbfgen.exporting.ros_wiring import wiring_of
    from cbfgen.learning.model_file import load_model

    package, model = _package_name(output), load_model(directory)
    if altered(manifest, {"model.npz": (directory / "model.npz").read_bytes()}):
        raise BundleError(
            f"{directory}: model.npz no longer matches manifest.json. Generate the bundle again."
        )
    wiring, warnings = wiring_of(model, manifest["hash"])
    commands = {topic: reference_of(topic) for topic in map(topic_of, wiring["commands"]["columns"])}
    context = {
        "package": package,
        "name": manifest["name"],
        "commands": commands,
        "timeouts": wiring["timeouts"],
        "timeout_parameter": timeout_parameter,
        "scans": list(wiring["scans"]),
        "signals": [one.name for one in model.problem.signals if not one.slot],
        "ranges": manifest["ranges"],
    }
    parts = {
        **{part: part for part in ("package.xml", "setup.py", "setup.cfg", "README.md")},
        "launch/filter.launch.xml": "filter.launch.xml",
        "config/parameters.yaml": "parameters.yaml",
        f"{package}/node.py": "node.py",
    }
    files = {
        **{file: render(f"ros2/{part}.j2", **context).encode() for file, part in parts.items()},
        f"resource/{package}": b"",
        f"{package}/__init__.py": b"",
        f"{package}/wiring.json": (json.dumps(wiring, indent=1) + "\n").encode(),
        f"{package}/bundle/manifest.json": (directory / "manifest.json").read_bytes(),
        **{f"{package}/bundle/{file}": content for file, content in sources.items()},
    }
    return files, warnings + node_warnings(model.problem)


def _package_name(output: Path) -> str:
    """The output's own name, as ROS spells one."""
    name = re.sub(r"[^a-z0-9]+", "_", output.resolve().name.lower().removesuffix(".zip")).strip("_")
    if not name[:1].isalpha() or keyword.iskeyword(name) or name in {*_IMPORTED, *sys.stdlib_module_names}:
        raise CbfgenError(
            f"{output}: the package takes this name, which must begin with a letter from a to z and be none that "
            "Python or ROS has. Choose another, such as robot_filter."
        )
    return name
