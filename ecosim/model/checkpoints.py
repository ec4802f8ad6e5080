"""A model's present in a file: a zip archive of JSON and NumPy arrays, which holds no pickle."""

from __future__ import annotations

import json
import zipfile
import zlib
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from ecosim.basics.errors import ConfigurationError
from ecosim.basics.files import Replacing, check_format, existing_file
from ecosim.basics.values import Array, read_only
from ecosim.model import mesa_compat
from ecosim.parts.identity import difference, identify

if TYPE_CHECKING:
    from ecosim.model.ecosystem import Ecosystem

_FORMAT, _VERSION = "ecosim state", 1
_DAMAGE = (
    zipfile.BadZipFile,
    zlib.error,
    KeyError,
    TypeError,
    ValueError,
    EOFError,
    OSError,
    RuntimeError,
)


def require_plain(model: Ecosystem) -> None:
    if logic := model._custom_logic():
        raise ConfigurationError(
            f"A checkpoint cannot hold the state of a model with {logic}. In Python, store the "
            "whole model with pickle.dump(model, file), or cloudpickle.dump if it has lambdas, and "
            "get it back with pickle.load(file)."
        )


def save(model: Ecosystem, path: str | Path, command: dict[str, Any] | None = None) -> Path:
    """`command` is what the command line needs to build the model again. Returns where it went."""
    require_plain(model)
    if model._state.in_step:
        raise ConfigurationError("A checkpoint can be saved only between steps.")
    columns, own = model.datacollector.model_vars, model._blueprint.columns
    header = {
        "format": _FORMAT,
        "version": _VERSION,
        "model": _identity(model),
        "step": model.steps,
        "rng": _encode(model.rng.bit_generator.state, "The generator"),
        "random": _encode(model.random.getstate(), "The generator"),
        "reporters": {
            k: _encode(v, f'The reporter "{k}"') for k, v in columns.items() if k not in own
        },
        "frames": list(model._frames),
        "command": command,
    }
    arrays = {"densities": model._state.now, "series": np.array([columns[name] for name in own])}
    arrays |= {f"frame_{step}": frame for step, frame in model._frames.items()}
    with (saving := Replacing(Path(path))) as file, zipfile.ZipFile(file, "w") as archive:
        archive.writestr("header.json", json.dumps(header))
        for name, array in arrays.items():
            with archive.open(f"{name}.npy", "w", force_zip64=True) as member:
                np.lib.format.write_array(member, array, allow_pickle=False)
    return saving.path


@dataclass(frozen=True)
class Checkpoint:
    path: Path
    header: dict[str, Any]
    arrays: dict[str, Array]

    @classmethod
    def read(cls, path: str | Path) -> Checkpoint:
        file = existing_file(path)
        try:
            with zipfile.ZipFile(file) as archive:
                header = check_format(file, archive.read("header.json"), _FORMAT, _VERSION)
                if archive.testzip():
                    raise zipfile.BadZipFile("a checksum is wrong")
                names = ["densities", "series", *(f"frame_{step}" for step in header["frames"])]
                arrays = {
                    name: np.lib.format.read_array(archive.open(f"{name}.npy"), allow_pickle=False)
                    for name in names
                }
        except ConfigurationError:
            raise
        except _DAMAGE as error:
            raise ConfigurationError(
                f"{file} is truncated or damaged, or is no ecosim checkpoint ({error})."
            ) from None
        return cls(file, header, arrays)

    def restore(self, model: Ecosystem) -> None:
        """Nothing in the model changes unless all of the file fits it."""
        require_plain(model)
        header, step = self.header, self.header["step"]
        if other := difference(header["model"], _identity(model)):
            raise ConfigurationError(f"{self.path} is the checkpoint of another model: {other}.")
        state = _decode(header["rng"])
        bits = getattr(np.random, state["bit_generator"])()
        bits.state = state
        columns = dict(zip(model._blueprint.columns, self.arrays["series"].tolist(), strict=True))
        columns |= {name: _decode(values) for name, values in header["reporters"].items()}
        model._state.writable()[...] = self.arrays["densities"]
        model._state.step = step
        model._restart_clock(step)
        model.rng = np.random.Generator(bits)
        model.random.setstate(_decode(header["random"]))
        model._frames = {at: read_only(self.arrays[f"frame_{at}"]) for at in header["frames"]}
        for name, values in columns.items():
            model._collector.model_vars[name][:] = values
        mesa_compat.keep_rows(model._collector, step + 1)


def _identity(model: Ecosystem) -> dict[str, str]:
    reporters = list(model._options["reporters"] or ())
    return identify(model._blueprint) | {"the list of reporters": json.dumps(reporters)}


def _encode(value: Any, what: str) -> Any:
    """As JSON, with a tag on each kind of value that JSON lacks."""
    if isinstance(value, np.ndarray) and value.dtype.kind in "biufU":
        return {"array": value.tolist(), "dtype": value.dtype.str}
    if isinstance(value, np.number | np.bool_):
        value = value.item()
    if isinstance(value, dict):
        return {"dict": _encode([list(item) for item in value.items()], what)}
    if isinstance(value, list | tuple):
        items = [_encode(each, what) for each in value]
        return items if isinstance(value, list) else {"tuple": items}
    if not isinstance(value, str | int | float | None):
        raise ConfigurationError(
            f"{what} gave a {type(value).__name__}, which a checkpoint cannot hold. Return "
            "numbers, "
            "text or arrays, or store the model with pickle."
        )
    return value


def _decode(value: Any) -> Any:
    if isinstance(value, list):
        return list(map(_decode, value))
    if not isinstance(value, dict):
        return value
    if "array" in value:
        return np.array(value["array"], value["dtype"])
    return dict(_decode(value["dict"])) if "dict" in value else tuple(_decode(value["tuple"]))
