"""The payload of a history row: rounded estimates of every cell, in about half the bytes of a frame's row.

Across a pack's cells most fields follow others: capacity is SOH_C times the rating, the OCV goes with the SOC.
So a row keeps a least-squares line through two earlier fields, and what each cell differs from it by, in as few
bits as the largest difference needs. The line is in whole numbers, so this adds no error to the rounding.

After the version byte comes zstd of a `_HEADER`, and then each field's bit planes, lowest first, a bit per cell.
"""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from cellfleet.estimators.core.samples import Floats, Integers
from cellfleet.store import arrays

# Other fields or predictors need another version, and a reader for both.
_VERSION = b"\1"
FIELDS = (
    *("soc", "soc_sd", "soh_c", "soh_c_sd", "soh_r", "soh_r_sd", "capacity_ah", "capacity_sd_ah"),
    *("resistance_ohm", "resistance_sd_ohm", "ocv_v", "energy_wh"),
    *("discharge_power_10s_w", "charge_power_10s_w", "soh_c_evidence", "soh_r_evidence"),
    *("current_a", "voltage_v", "temperature_c"),
)
_PREDICTED_FROM = {
    "soh_c": ("soc", "soc_sd"),
    "soh_c_sd": ("soh_c", "soc_sd"),
    "soh_r_sd": ("soh_r", "soh_c"),
    "capacity_ah": ("soh_c", "soc"),
    "capacity_sd_ah": ("soh_c_sd", "capacity_ah"),
    "resistance_ohm": ("soh_r", "soh_r_sd"),
    "resistance_sd_ohm": ("resistance_ohm", "soh_r_sd"),
    "ocv_v": ("soc", "soh_c"),
    "energy_wh": ("soc", "capacity_ah"),
    "discharge_power_10s_w": ("ocv_v", "resistance_ohm"),
    "charge_power_10s_w": ("ocv_v", "discharge_power_10s_w"),
    "voltage_v": ("ocv_v", "resistance_ohm"),
}
_PREDICTED = np.array([FIELDS.index(name) for name in _PREDICTED_FROM])
_PREDICTORS = np.array([[FIELDS.index(name) for name in pair] for pair in _PREDICTED_FROM.values()])

_CODE_BYTES = 3  # a rounded estimate fits, and all sums wrap around at this size
_CODE_BITS = np.arange(8 * _CODE_BYTES)
_CODE_MASK = 2 ** len(_CODE_BITS) - 1
_WEIGHT_FRACTION_BITS = 12
_HEADER = np.dtype(
    [("lowest", "u1", (len(FIELDS), _CODE_BYTES)), ("width", "u1", len(FIELDS)), ("weights", "<i2", _PREDICTORS.shape)]
)


def pack(table: NDArray[np.floating]) -> list[bytes]:
    """Encode each row of (rows, `FIELDS`, cells)."""
    left = arrays.shorten(table, FIELDS).astype(np.int64)
    predictors = left[:, _PREDICTORS]
    weights = _fit(predictors, left[:, _PREDICTED])
    left[:, _PREDICTED] -= _predict(weights, predictors)
    lowest = left.min(axis=2)
    offsets = ((left - lowest[..., None]) & _CODE_MASK).astype("<u4")
    headers = np.empty(len(table), _HEADER)
    headers["lowest"], headers["weights"] = _bytes_of(lowest.astype("<u4")), weights
    headers["width"] = widths = np.frexp(offsets.max(axis=2))[1]
    rows, fields, bits = np.nonzero(widths[..., None] > _CODE_BITS)
    byte_planes = np.ascontiguousarray(_bytes_of(offsets).swapaxes(2, 3))
    planes = np.packbits(byte_planes[rows, fields, bits // 8] & (1 << bits % 8).astype(np.uint8)[:, None], axis=1)
    ends = widths.sum(axis=1).cumsum().tolist()
    return [
        _VERSION + arrays.compress(header.tobytes() + planes[start:end].tobytes())
        for header, start, end in zip(headers, [0, *ends], ends, strict=False)
    ]


def unpack(payloads: Sequence[bytes], cells: int, cell: int | None = None) -> Floats:
    """Decode to (rows, `FIELDS`, cells), or only the one `cell`, counted from 1."""
    plane_bytes = (cells + 7) // 8
    most_bytes = _HEADER.itemsize + len(FIELDS) * len(_CODE_BITS) * plane_bytes
    bodies = [arrays.open_versioned(payload, _VERSION, "a row of history", most_bytes) for payload in payloads]
    headers = np.frombuffer(b"".join(body[: _HEADER.itemsize] for body in bodies), _HEADER)
    planes = np.frombuffer(b"".join(body[_HEADER.itemsize :] for body in bodies), np.uint8).reshape(-1, plane_bytes)
    wanted = np.arange(cells) if cell is None else np.array([cell - 1])
    bits = np.zeros((len(headers), len(FIELDS), len(_CODE_BITS), len(wanted)), np.uint8)
    bits[headers["width"][..., None] > _CODE_BITS] = (planes[:, wanted // 8] >> (7 - wanted % 8).astype(np.uint8)) & 1
    codes = np.einsum("rfbc,b->rfc", bits, 1 << _CODE_BITS)
    codes += (headers["lowest"] @ (1 << _CODE_BITS[::8]))[..., None]
    codes &= _CODE_MASK
    for place, (field, predictors) in enumerate(zip(_PREDICTED, _PREDICTORS, strict=True)):
        codes[:, field] = (codes[:, field] + _predict(headers["weights"][:, place], codes[:, predictors])) & _CODE_MASK
    return arrays.lengthen(codes.astype(np.uint32), FIELDS)


def _bytes_of(codes: NDArray[np.uint32]) -> NDArray[np.uint8]:
    return codes[..., None].view(np.uint8)[..., :_CODE_BYTES]


def _predict(weights: NDArray[np.int16], predictors: Integers) -> Integers:
    total: Integers = np.einsum("...p,...pc->...c", weights.astype(np.int64), predictors)
    return total >> _WEIGHT_FRACTION_BITS


def _fit(predictors: Integers, codes: Integers) -> NDArray[np.int16]:
    """Least-squares weights. The sums are of whole numbers, so a row's bytes do not depend on the rows beside it."""
    swings = predictors - predictors.sum(axis=-1, keepdims=True) // codes.shape[-1]
    level = codes.sum(axis=-1, keepdims=True) // codes.shape[-1]
    squares = np.einsum("...pc,...qc->...pq", swings, swings)
    products = np.einsum("...pc,...c->...p", swings, codes - level)
    # The ridge settles predictors that are constant, or equal to each other.
    weights = np.linalg.solve((squares + np.eye(2)) * (1 + 1e-9 * np.eye(2)), products[..., None])[..., 0]
    return np.array(np.clip(np.rint(weights * 2**_WEIGHT_FRACTION_BITS), -(2**15), 2**15 - 1), np.int16)
