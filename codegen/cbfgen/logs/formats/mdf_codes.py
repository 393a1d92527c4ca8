"""An MDF channel's physical values, where its conversion gives some of the raw codes a text.

A text may name a value, as "Standstill" or a gear does, or say that there is none, as "Not available" does.
"""

import re
from typing import Any

import numpy as np
from asammdf.blocks import v2_v3_constants, v4_blocks, v4_constants

from cbfgen.arrays import Array, Mask
from cbfgen.logs.table import Column

_TABLES_OF_TEXTS = [
    (kinds.CONVERSION_TYPE_TABX, kinds.CONVERSION_TYPE_RTABX) for kinds in (v2_v3_constants, v4_constants)
]
"""The conversions from codes and from ranges of codes, before version 4 and in it."""
_NO_VALUE = re.compile(
    r"\b(sna|snv|n ?a|nan|(not? ?|un)(avail|avl|valid|defined|known|value|data|signal)\w*|invalid|"
    r"nicht verf\w+|ung\w{1,2}ltig)\b"
)
"""In any channel. Car makers write SNA for "signal not available"."""
_NO_MEASUREMENT = re.compile(r"\b(err|fault|fail|fehler|init|reserved)")
"""In a channel of measurements. In one of states, such as a drive's, these are states like the others."""
_MOST_STATES, _LARGEST_STATE = 16, 125
"""Unscaled codes may be states, such as gears, unless more are unnamed, or they lie at the end of a byte or beyond."""
_NEAR = 0.1
"""Of the span of the measured codes. A named code as close to them as this is one of them, like "Full" at 100 %."""


def physical(raw: Column, conversion: Any) -> Column:
    """With NaN for the codes that stand for no value. A channel of named states keeps its codes."""
    if conversion is None:
        return raw
    has_texts = (
        conversion.conversion_type in _TABLES_OF_TEXTS[isinstance(conversion, v4_blocks.ChannelConversion)]
    )
    if not has_texts or raw.dtype.kind not in "biuf":
        return conversion.convert(raw, ignore_value2text_conversions=True)
    codes, places = np.unique(raw, return_inverse=True)
    return _by_code(codes, conversion)[places].reshape(raw.shape)


def _by_code(codes: Column, conversion: Any) -> Array:
    meanings = conversion.convert(codes, as_object=True).tolist()
    texts = [_words(meaning) if isinstance(meaning, bytes) else "" for meaning in meanings]
    values = np.array([np.nan if isinstance(one, bytes) else one for one in meanings], dtype=np.float64)
    # Version 3 gives NaN in place of a text, where the other codes have a formula.
    is_named = np.array([bool(text) or one != one for text, one in zip(texts, meanings, strict=True)])
    default: Any = (getattr(conversion, "referenced_blocks", None) or {}).get("default_addr")
    is_scaled = bool(((values != codes) & ~np.isnan(values)).any())
    if hasattr(default, "convert"):
        rest = default.convert(codes, ignore_value2text_conversions=True)
    else:
        rest = np.nan if is_scaled else codes
    measured = codes[~is_named]
    is_no_state = (
        is_scaled
        or len(measured) > _MOST_STATES
        or (np.abs(codes / _LARGEST_STATE) > 1) & (len(measured) > 0)
    )
    is_fault = is_named & is_no_state & (_says(_NO_MEASUREMENT, texts) | ~_is_among(codes, measured))
    return np.where(is_fault | _says(_NO_VALUE, texts), np.nan, np.where(np.isnan(values), rest, values))


def _words(text: bytes) -> str:
    """Signal_NotAvailable is "signal not available"."""
    spaced = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", text.decode(errors="ignore"))
    return re.sub(r"[\W_]+", " ", spaced).strip().lower() or spaced.strip("\0 ")


def _says(pattern: re.Pattern[str], texts: list[str]) -> Mask:
    return np.array([bool(pattern.search(text)) for text in texts])


def _is_among(codes: Column, measured: Column) -> Mask:
    """Zero always is, since codes for faults are taken from the far end of a range."""
    low, high = (float(np.nanmin(measured)), float(np.nanmax(measured))) if len(measured) else (0.0, 0.0)
    reach = max(_NEAR * (high - low), 1.0)
    return (codes == 0) | ((codes >= low - reach) & (codes <= high + reach))
