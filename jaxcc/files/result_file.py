"""Saves and loads results, as JSON with a version number. Floats read back exactly."""

import json
import math
import os
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import numpy as np
from jaxtyping import Float

from jaxcc.certificate import Certificate, problem_of
from jaxcc.certificate.words import binding_conditions, failures, guarantee
from jaxcc.layers.base import AbstractLayer, as_vector, layer_on_host
from jaxcc.layers.own import SAVED_LAYERS, is_built_in
from jaxcc.model import aligned, as_floats, as_names, replaced
from jaxcc.model.labels import Names, labelled, labels_of, plain_name
from jaxcc.solving.result import Result, prices_in_time
from jaxcc.text import listed

from .arrays import Loaded, read_array
from .source import MAX_BINARY_BYTES, Source
from .writing import write_whole

FORMAT, VERSION = "jaxcc-result", 1


def to_json(value: Any) -> str:
    """Strict JSON, in which a number that is not finite is null."""

    def plain(value: Any) -> Any:
        if isinstance(value, np.ndarray | np.generic):
            return plain(value.tolist())
        if isinstance(value, dict):
            return {key: plain(entry) for key, entry in value.items()}
        if isinstance(value, list | tuple):
            return [plain(entry) for entry in value]
        return None if isinstance(value, float) and not math.isfinite(value) else value

    return json.dumps(plain(value), allow_nan=False)


def certificate_record(certificate: Certificate) -> dict[str, Any]:
    constraints = problem_of(certificate).chance
    failed = [failures(certificate, index) for index in range(len(constraints))]
    binding = [binding_conditions(certificate, index) for index in range(len(constraints))]
    return {
        "certified": certificate.certified,
        "violation_probability": certificate.violation_probability,
        "max_radius": certificate.max_radius,
        "domain_violation": certificate.domain_violation,
        "epsilon": [float(chance.epsilon) for chance in constraints],
        "theta": [float(chance.theta) for chance in constraints],
        "rows": [len(chance.samples) for chance in constraints],
        "failed_rows": [each.total for each in failed],
        "failed_by_condition": [dict(each.by_condition) for each in failed],
        "binding": [[name for name, _ in each] for each in binding],
        "guarantee": guarantee(certificate) if certificate else None,
    }


def result_record(result: Result, priced: bool = True) -> dict[str, Any]:
    """The JSON object of a result. Its shadow prices take further solves, and may be left out."""
    certificate = result.certificate
    return {
        "format": FORMAT,
        "version": VERSION,
        "status": str(result.status),
        "method": result.method,
        "tuned": result.tuned,
        "value": result.value,
        "lower_bound": result.lower_bound,
        "gap": result.gap,
        "x": result.x,
        "names": problem_of(certificate).names if certificate else None,
        "certificate": certificate_record(certificate) if certificate else None,
        "shadow_prices": prices_in_time(result) if priced else None,
        "held_out": result.held_out and result.held_out._asdict(),
        "conflicts": [conflict._asdict() for conflict in result.conflicts],
        "layer": _layer_record(result.layer) if is_built_in(result.layer) else None,
        "message": result.message,
        "seconds": result.seconds,
        "stats": result.stats,
    }


def _layer_record(layer: AbstractLayer) -> dict[str, Any]:
    return {
        "kind": layer.method_name,
        "weights": layer.normalized_weights,
        "log_weights": layer.log_weights,
        "blocks": layer.blocks,
        "slopes": getattr(layer, "slopes", None),
        "smoothing": layer.smoothing,
        "barrier": layer.barrier,
    }


def save_result(result: Result, path: str | os.PathLike) -> None:
    """Writes the decision, its certificate and its weights. The file is never half written."""
    write_whole(path, f"{to_json(result_record(result))}\n".encode())


def _read_record(source: Source) -> dict[str, Any]:
    """The JSON object in a file of a known version. A bare list is taken as x."""
    try:
        record = json.loads(source.text())
    except (json.JSONDecodeError, RecursionError) as error:
        raise source.error(f"is not valid JSON: {error}") from error
    record = record if isinstance(record, dict) else {"x": record}
    if record.get("version", VERSION) != VERSION:
        raise source.error(
            f"has format version {record['version']!r}; expected {VERSION}. Upgrade jaxcc."
        )
    return record


def load_layer(path: str | os.PathLike) -> AbstractLayer:
    """The layer of a saved result, with exactly the weights and slopes that it had."""
    source = Source(Path(path))
    record = _read_record(source).get("layer")
    if not record:
        raise source.error("holds no layer.")
    try:
        options = {"slopes": record["slopes"]} if record["kind"] == "cvar" else {}
        if record.get("barrier"):
            options |= {"barrier": record["barrier"], "backend": "jax"}
        layer = SAVED_LAYERS[record["kind"]](smoothing=record["smoothing"], **options)
        logs = as_vector("log_weights", record["log_weights"])
        blocks = tuple(map(int, record["blocks"]))
        return layer_on_host(replaced(layer, log_weights=logs, blocks=blocks))
    except (KeyError, TypeError, ValueError) as error:
        raise source.error(f"its layer is damaged: {error}") from error


def load_decision(
    path: str | os.PathLike, names: Iterable[str] | None = None
) -> Float[np.ndarray, " L"]:
    """The x of a saved result, or the numbers of any supported file with one row or column.

    A file's labels are matched to `names`. Without `names`, the array is in the file's order and
    carries them, for `certify` and `risk` to match.
    """
    return read_decision(path, as_names(names, "decisions")).values


def read_decision(path: str | os.PathLike, names: Names = None) -> Loaded:
    """`load_decision`, with a note that says what was read."""
    source = Source(Path(path), names=frozenset(map(plain_name, names or ())))
    if _is_json(source):
        record = _read_record(source)
        if record.get("x") is None:
            raise source.error(f"holds no decision; its status is {record.get('status')!r}.")
        x, saved = as_floats(f"{source.path}: x", record["x"]), record.get("names")
        labels = tuple(map(str, saved)) if isinstance(saved, list) else None
        fits = labels and x.shape == (len(labels),)
        found = Loaded(labelled(x, labels) if fits else x, f"x: {source.path.name}")
    else:
        found = read_array(source, "x", vector=True)
    if names is None:
        return found
    labels, note = labels_of(found.values, -1), found.note
    if labels and not source.names & set(map(plain_name, labels)):
        note += f"; its labels match no name, so they stand for {listed(names)}, in this order"
    return Loaded(aligned(f"{source.path}: x", found.values, names), note)


def saved_thetas(path: str | os.PathLike, count: int) -> Float[np.ndarray, " count"] | None:
    """The `count` radii at which a saved result was certified, or None if the file has none."""
    source = Source(Path(path))
    certificate = _read_record(source).get("certificate") if _is_json(source) else None
    if not isinstance(certificate, dict) or "theta" not in certificate:
        return None
    thetas = as_floats(f"{source.path}: theta", certificate["theta"])
    if thetas.shape != (count,) or not (np.isfinite(thetas) & (thetas >= 0)).all():
        raise source.error(f"its theta is {thetas.tolist()}; expected a list of {count} radii.")
    return thetas


def _is_json(source: Source) -> bool:
    """Whether a file ends in .json, or starts with a bracket in UTF-8, UTF-16 or UTF-32."""
    source.check_size(MAX_BINARY_BYTES)
    with source.path.open("rb") as file:
        start = file.read(64).replace(b"\0", b"").lstrip(b"\xef\xbb\xbf\xff\xfe \t\r\n")
    return start.startswith((b"{", b"[")) or source.path.suffix.lower() == ".json"
