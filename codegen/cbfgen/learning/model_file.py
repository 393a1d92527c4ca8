"""The model file: a NumPy archive without pickle, with a format number and a checksum. See docs/architecture.md."""

import hashlib
import io
import json
import os
import zipfile
import zlib
from collections.abc import Callable, Mapping
from dataclasses import MISSING, Field, asdict, fields, replace
from pathlib import Path
from typing import Any

import numpy as np

from cbfgen.errors import ModelError
from cbfgen.files import check_replaceable, write_file
from cbfgen.findings import finding_from
from cbfgen.learning.backup_record import backup_from
from cbfgen.learning.gp.basis import Basis
from cbfgen.learning.gp.candidates import fingerprints, with_regressors
from cbfgen.learning.gp.extent import Doubt, Extent
from cbfgen.learning.gp.posterior import Features, Kernel, Posterior
from cbfgen.learning.labels.labels import Labels
from cbfgen.learning.learned_states import learning_states
from cbfgen.learning.model import Learned, Model, Process, coordinates
from cbfgen.learning.stretch import Stretch
from cbfgen.problem.barriers.channels import certificate_channels
from cbfgen.problem.load import build_problem
from cbfgen.problem.problem import Problem
from cbfgen.problem.reading.document import Document

FORMAT = 3
MAX_BYTES = 2**31
SECTIONS: dict[str, Callable[[Any], Any]] = {
    "findings": lambda stored: tuple(map(finding_from, stored)),
    "actuators": dict,
    "sources": dict,
    "noise": dict,
    "sensors": dict,
    "estimator": dict,
    "online": dict,
    "backup": backup_from,
}
"""The optional fields of `Model`, each with the function that makes it from its JSON.

A field may hold plain data, dataclasses and arrays. An empty one is left out of the file. So a new section needs no
new format: older files lack it, and an older cbfgen refuses just those files that have it.
"""

ModelSource = Model | str | os.PathLike[str]
Arrays = Mapping[str, Any]

_OWN = ("beta", "added_noise", "held_out_error", "held_out_variance")


def save_model(model: Model, path: str | os.PathLike[str]) -> None:
    """Write a model as one self-contained file.

    Args:
        model: what `fit` returned.
        path: the file. An earlier model file there is replaced, and any other file is refused.
    """
    check_model_path(Path(path))
    write_file(Path(path), model_bytes(model))


def check_model_path(path: Path) -> None:
    check_replaceable(path, b"cbfgen_format.npy", "a cbfgen model")


def model_bytes(model: Model) -> bytes:
    """The same model always gives the same bytes."""
    header = {
        "problem": model.problem.definition,
        "problem_format": 1 if model.problem.is_format_1 else 2,
        "derived_alphas": model.problem.automatic_rates,
        "lower_errors": model.problem.lower_errors,
        **({"output_errors": model.problem.output_errors} if model.problem.output_errors else {}),
        "scales": model.scales,
        "figures": model.figures,
        "sections": {name: section for name, section in _sections(model).items() if section},
        "channels": [
            {"name": c.name, "serves": c.serves, "features": [v.name for v in c.features]}
            for c in model.problem.channels
        ],
    }
    arrays = {
        "cbfgen_format": np.array(FORMAT),
        "header": np.frombuffer(json.dumps(header, default=_plain).encode(), dtype=np.uint8),
        "input_sizes": model.input_sizes,
    }
    arrays |= _flattened("stretch.", model.stretch) if model.stretch else {}
    for c, channel in enumerate(model.problem.channels):
        arrays[f"regressors.{c}"] = fingerprints(model.problem, channel.regressors)
    for r, region in enumerate(model.regions):
        arrays |= _flattened(f"{r}.", region.labels)
        for c, process in enumerate(region.processes):
            posterior = process.posterior
            for record in (posterior.kernel, posterior.features, process.basis):
                arrays |= _flattened(f"{r}.{c}.", record)
            if posterior.extent and posterior.doubt:
                arrays |= _flattened(f"{r}.{c}.extent.", posterior.extent)
                arrays |= _flattened(f"{r}.{c}.doubt.", posterior.doubt)
            arrays |= {f"{r}.{c}.{name}": np.asarray(getattr(process, name)) for name in _OWN}
    arrays["sha256"] = _checksum(arrays)
    stream = io.BytesIO()
    with zipfile.ZipFile(stream, "w") as archive:
        for name, array in arrays.items():
            content = io.BytesIO()
            np.save(content, np.array(array, order="C"), allow_pickle=False)
            archive.writestr(zipfile.ZipInfo(f"{name}.npy"), content.getvalue(), zipfile.ZIP_DEFLATED)
    return stream.getvalue()


def _sections(model: Model) -> dict[str, Any]:
    """Also what belongs to the problem or to a GP, but which an older cbfgen must not overlook."""
    means = {
        f"{r}.{c}.": process.posterior.features.means
        for r, region in enumerate(model.regions)
        for c, process in enumerate(region.processes)
        if len(process.posterior.features.means)
    }
    own = {name: getattr(model, name) for name in SECTIONS}
    return own | {
        "calibration": model.problem.calibration,
        "borders": model.problem.found,
        "prior_means": means,
    }


def load_model(source: ModelSource) -> Model:
    """Open a model file.

    Args:
        source: its path, or a bundle's folder. A `Model` is returned as it is.

    Returns:
        The model, with its problem.
    """
    if isinstance(source, Model):
        return source
    path = Path(source) / "model.npz" if Path(source).is_dir() else Path(source)
    arrays = _read(path)
    header = _migrated(json.loads(arrays["header"].tobytes()), int(arrays["cbfgen_format"]))
    calibration, found, means = (
        header["sections"].pop(name, {}) for name in ("calibration", "borders", "prior_means")
    )
    if unknown := sorted(header["sections"].keys() - SECTIONS.keys()):
        raise ModelError(
            f"{path}: it has the section '{unknown[0]}', which this cbfgen does not know. Upgrade cbfgen."
        )
    problem = build_problem(
        Document(
            str(path),
            header["problem"],
            calibration=calibration,
            derived_alphas=header["derived_alphas"],
            lower_errors=header.get("lower_errors", {}),
            output_errors=header.get("output_errors", {}),
            found=found,
            is_format_1=header["problem_format"] == 1,
        )
    )
    if "0.x" in arrays:
        problem = _with_stored_channels(problem, header["channels"], arrays)
    regions = []
    for r in range(len(problem.regions.names) if "0.x" in arrays else 0):
        labels = _rebuilt(Labels, arrays, f"{r}.")
        processes = []
        for c in range(len(problem.channels)):
            prefix = f"{r}.{c}."
            posterior = Posterior(
                _rebuilt(Kernel, arrays, prefix),
                coordinates(problem, c, labels.x),
                labels.y,
                labels.residual[:, c],
                replace(
                    _rebuilt(Features, arrays, prefix) or Features(), means=np.array(means.get(prefix, ()))
                ),
                _rebuilt(Extent, arrays, prefix + "extent."),
                _rebuilt(Doubt, arrays, prefix + "doubt."),
            )
            own = (arrays[prefix + name][()] for name in _OWN)
            processes.append(Process(posterior, _rebuilt(Basis, arrays, prefix), *own))
        regions.append(Learned(labels, tuple(processes)))
    sections = {name: SECTIONS[name](section) for name, section in header["sections"].items()}
    return Model(
        problem,
        tuple(header["scales"]),
        arrays["input_sizes"],
        tuple(regions),
        header["figures"],
        _rebuilt(Stretch, arrays, "stretch."),
        **sections,
    )


def _migrated(header: dict[str, Any], version: int) -> dict[str, Any]:
    """The header in today's format. Formats 1 and 2 kept the figures and the sections together, as "summary"."""
    if version >= 3:
        return header
    figures = header.pop("summary")
    sections = {name: figures.pop(name) for name in ("actuators", "online") if name in figures}
    sections["findings"] = figures.pop("warnings")
    not_in_format_1 = {"problem_format": version, "derived_alphas": {}, "channels": None}
    return not_in_format_1 | header | {"figures": figures, "sections": sections}


def _plain(value: Any) -> Any:
    """A section's array or dataclass, as JSON can hold it."""
    return value.tolist() if isinstance(value, np.ndarray | np.generic) else asdict(value)


def _with_stored_channels(problem: Problem, stored: list[dict[str, Any]] | None, arrays: Arrays) -> Problem:
    """The channels as the fit chose them. Format 1 does not list them: it has no regressors, and merges none."""
    if not problem.gps.states:
        each = certificate_channels(
            problem.flow, problem.certificates, problem.learning.features, merge=False
        )
        groups = [tuple(map(tuple, channel["serves"])) for channel in stored or ()]
        merged = tuple(replace(each[group[0][0]], serves=group) for group in groups)
        problem = replace(problem, channels=merged or each)
    elif stored:
        problem = learning_states(problem, [channel["name"] for channel in stored], stored[0]["features"])
    if not stored:
        return problem
    stated = [arrays[f"regressors.{c}"] for c in range(len(stored))]
    return replace(problem, channels=with_regressors(problem, stated))


def _read(path: Path) -> Arrays:
    cure = "Restore it from a copy, or make it again with `cbfgen fit`."
    if not path.is_file():
        raise ModelError(f"{path}: there is no such model file. `cbfgen fit` and `cbfgen build` write one.")
    try:
        with zipfile.ZipFile(path) as archive:
            if sum(member.file_size for member in archive.infolist()) > MAX_BYTES:
                raise ModelError(f"{path}: it unpacks to more than the limit of {MAX_BYTES:,} bytes. {cure}")
            version = int(np.lib.format.read_array(archive.open("cbfgen_format.npy")))
            if version > FORMAT:
                raise ModelError(
                    f"{path}: it has format {version}, newer than this cbfgen's {FORMAT}. Upgrade cbfgen."
                )
            arrays = {name[:-4]: np.lib.format.read_array(archive.open(name)) for name in archive.namelist()}
        stated = arrays.pop("sha256")
    except (
        OSError,
        zipfile.BadZipFile,
        zlib.error,
        KeyError,
        ValueError,
        TypeError,
        EOFError,
        RuntimeError,
        MemoryError,
    ):
        raise ModelError(
            f"{path}: not a cbfgen model file, or one that is cut short or damaged. {cure}"
        ) from None
    if not np.array_equal(stated, _checksum(arrays)):
        raise ModelError(f"{path}: the model was altered after it was written; its checksum differs. {cure}")
    return arrays


def _checksum(arrays: Arrays) -> Any:
    digest = hashlib.sha256()
    for name in sorted(arrays):
        digest.update(
            f"{name} {arrays[name].dtype.str} {arrays[name].shape}".encode() + arrays[name].tobytes()
        )
    return np.frombuffer(digest.digest(), dtype=np.uint8)


def _stored(record: Any) -> list[Field[Any]]:
    """The features' means are in a section."""
    return [field for field in fields(record) if field.name != "means"]


def _flattened(prefix: str, record: Any) -> dict[str, Any]:
    return {prefix + field.name: np.asarray(getattr(record, field.name)) for field in _stored(record)}


def _rebuilt(kind: Any, arrays: Arrays, prefix: str) -> Any:
    """None where the file has no such record. A field with a default may be missing from an earlier file."""
    if prefix + fields(kind)[0].name not in arrays:
        return None
    present = (
        one.name for one in _stored(kind) if one.default_factory is MISSING or prefix + one.name in arrays
    )
    return kind(**{name: arrays[prefix + name][()] for name in present})
