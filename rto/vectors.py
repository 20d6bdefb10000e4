"""Crossing between NumPy, CasADi and plain data."""

import base64
from collections.abc import Iterable
from typing import Annotated, Any

import casadi
import numpy as np
from numpy.typing import NDArray
from pydantic import BaseModel, ConfigDict, PlainSerializer, PlainValidator

Vector = Annotated[
    NDArray[np.float64],
    PlainValidator(lambda value: np.asarray(value, dtype=float)),
    PlainSerializer(lambda array: array.tolist()),
]
Matrix = Vector
Indices = NDArray[np.intp]


def _packed(array: Vector) -> dict[str, Any]:
    return {"shape": list(array.shape), "doubles": base64.b64encode(array.astype("<f8").tobytes()).decode()}


def _unpacked(value: Any) -> Vector:
    if not isinstance(value, dict):
        return np.asarray(value, dtype=float)
    return (
        np.frombuffer(base64.b64decode(value["doubles"]), dtype="<f8").reshape(value["shape"]).astype(float)
    )


# Quicker to store than a Vector, and it keeps its shape when it is empty.
Packed = Annotated[NDArray[np.float64], PlainValidator(_unpacked), PlainSerializer(_packed)]


class Data(BaseModel):
    """A record that may hold vectors and passes through JSON without losing a bit.

    Its fields are keys of stored checkpoints, so a rename needs a migration in records/checkpoint.py.
    """

    model_config = ConfigDict(defer_build=True, extra="forbid")


def symbols(*shape: int) -> casadi.SX:
    return casadi.SX.sym("s", *shape)


def column(items: Iterable[casadi.SX]) -> casadi.SX:
    """A dense column, which has one column even when it has no rows."""
    return casadi.densify(casadi.vertcat(casadi.SX(0, 1), *items))


def flat(value: Any) -> Vector:
    """A CasADi result as a NumPy vector."""
    vector: Vector = value.full().ravel()
    return vector


def finite_part(matrix: Matrix) -> Matrix:
    """With zero for whatever is not finite."""
    return np.where(np.isfinite(matrix), matrix, 0.0)


def named(names: Iterable[str], values: Iterable[float]) -> dict[str, float]:
    return {name: float(value) for name, value in zip(names, values, strict=True)}
