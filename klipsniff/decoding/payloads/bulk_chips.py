"""The sensors that send streams of samples, and how their bytes become values."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from klipsniff.columns import Array
from klipsniff.printer.config import Section
from klipsniff.printer.parts import number_in

_GRAVITY = 9806.65  # mm/s²
# In g for each step. These are the values that Klipper uses: the ADXL345's at 3.3 V, and the LIS2DW's at ±16 g.
_ADXL345_STEPS = (0.003774, 0.003774, 0.003906)
_LIS2DW_STEP = 0.001952 / 4
_LDC1612_CLOCK = 12_000_000
_BYTES_IN_A_MESSAGE = 51


class SensorChip(NamedTuple):
    name: str  # as in its commands
    section_kind: str
    sample_bytes: int
    rate: float  # samples a second, unless the config says otherwise
    convert: Callable[[Section, int, bytes], dict[str, Array]]  # with the LDC1612's divider; NaN for a bad sample

    @property
    def samples_in_a_message(self) -> int:
        return _BYTES_IN_A_MESSAGE // self.sample_bytes


def _adxl345(section: Section, _: int, data: bytes) -> dict[str, Array]:
    """The board packs three values of 13 bits: their low bytes first, then the high bits of z spread over two bytes."""
    x_low, y_low, z_low, x_and_z, y_and_z = np.frombuffer(data, np.uint8).reshape(-1, 5).astype(np.int32).T
    x = (x_and_z & 0x1F) << 8 | x_low
    y = (y_and_z & 0x1F) << 8 | y_low
    z = (y_and_z >> 5 & 0x03) << 11 | (x_and_z >> 5) << 8 | z_low
    is_bad = y_and_z >= 0x80
    steps = [np.where(is_bad, np.nan, (each ^ 0x1000) - 0x1000) for each in (x, y, z)]
    return _accelerations(section, [each * size for each, size in zip(steps, _ADXL345_STEPS, strict=True)])


def _lis2dw(section: Section, _: int, data: bytes) -> dict[str, Array]:
    return _accelerations(section, list(np.frombuffer(data, "<i2").reshape(-1, 3).T.astype(np.float64) * _LIS2DW_STEP))


def _accelerations(section: Section, in_g: list[Array]) -> dict[str, Array]:
    of_the_chip = dict(zip("xyz", in_g, strict=True))
    of_the_chip |= {f"-{axis}": -values for axis, values in of_the_chip.items()}
    axes_map = [each.strip() for each in section.get("axes_map", "x,y,z").split(",")]
    if len(axes_map) != 3 or not of_the_chip.keys() >= set(axes_map):
        return {}
    return {f"acceleration_{axis}": of_the_chip[own] * _GRAVITY for axis, own in zip("xyz", axes_map, strict=True)}


def _ldc1612(section: Section, divider: int, data: bytes) -> dict[str, Array]:
    """The coil's share of the chip's clock, in 28 bits. The board puts its own errors under 16 high bits."""
    words = np.frombuffer(data, ">u4").astype(np.int64)
    hertz = (words & 0x0FFFFFFF) / (1 << 28) * number_in(section, "frequency", _LDC1612_CLOCK) * divider
    return {"frequency": np.where(words >> 16 == 0xFFFF, np.nan, hertz)}


LDC1612 = SensorChip("ldc1612", "probe_eddy_current", 4, 400, _ldc1612)
CHIPS = (SensorChip("adxl345", "adxl345", 5, 3200, _adxl345), SensorChip("lis2dw", "lis2dw", 6, 1600, _lis2dw), LDC1612)
