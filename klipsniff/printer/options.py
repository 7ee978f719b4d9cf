"""The options of printer.cfg that klipsniff reads, each with the shape of a value. No others go into a shared file."""

import re

PIN_NAME = (
    r"P[A-Z]\d{1,2}|P\d\.\d{1,2}|(?:gpiochip\d/)?(?:gpio|GPIO)\d{1,3}|(?:ar|analog)\d{1,2}|ADC_TEMPERATURE"
    r"|(?:z_)?virtual_endstop"
)
INTERFACE_NAME = r"(?=.{1,15}$)(?:[a-z]|CAN)[\w-]*(?:\.\d+)?"  # Linux allows 15 characters
PORT_OFF_USB = r"/tmp/klipper_host_mcu|/dev/(?:ttyAMA|ttyS|serial)\d{1,2}"
# In a port's path. Real boards have the serial number 12345 too, but none is called "firmware".
PLACEHOLDER = r"[<>{}]|(?i:your|replace|xxxx|firmware_12345-if00)"
PINS = "pins"  # in place of a shape: they may be the config's own aliases

_NUMBER = r"[-+]?(?:\d{1,8}\.?|\d{0,8}\.\d{1,17})(?:[eE][-+]?\d{1,2})?"
_WORD = r"[a-z]{1,12}(?:_[a-z]{1,12}){0,2}"
_SENSOR = (
    r"(?:ATC Semitec|EPCOS|Generic|SliceEngineering|TDK|Honeywell|NTC)(?: (?:[\w-]*\d[\w-]*|beta)){1,3}"
    r"|PT1000|PT100 INA826|(?:AD|MAX|LM|BME|AHT|SHT|SI|HTU|DS)\d[\dA-Z]{1,5}|temperature_(?:mcu|host|combined)"
    r"|ldc1612|hx71[17]|ads1220"
)

# By the option's name.
_OF_DECODING = {
    r"canbus_uuid": r"(?:0x)?[0-9a-fA-F]{1,12}",
    r"canbus_interface": INTERFACE_NAME,
    r"(?:\w+_)?pins?": PINS,
    r"sensor_type": _SENSOR,
    r"kinematics": _WORD,
    r"gear_ratio": rf"{_NUMBER} ?: ?{_NUMBER}(?:, ?{_NUMBER} ?: ?{_NUMBER})*",
    r"(?:pullup|inline)_resistor|m(?:in|ax)_temp|temperature\d|resistance\d|beta": _NUMBER,
    r"(?:rotation|step)_distance|microsteps|full_steps_per_rotation|position_endstop": _NUMBER,
    r"uart_address|chain_(?:position|length|count)|rate|frequency|rtd_(?:nominal|reference)_r": _NUMBER,
    r"tachometer_(?:ppr|poll_interval)|i2c_address": _NUMBER,
    r"i2c_bus": r"(?:i2c|twi|sercom)[\w.]{0,20}",
    r"axes_map": r"-?[xyz](?:\s*,\s*-?[xyz]){2}",
    r"color_order": r"[RGBW]{3,4}(?:,\s*[RGBW]{3,4})*",
}
_OF_ADVICE = {r"restart_method": _WORD, r"stealthchop_threshold|max_power": _NUMBER}
SHAPES = _OF_DECODING | _OF_ADVICE
_USED = re.compile("|".join([*_OF_DECODING, r"aliases\w*|(?:sensor_|i2c_)?mcu"]))


def used_options(section: dict[str, str]) -> dict[str, str]:
    """Those on which the reading of a capture depends."""
    return {option: value for option, value in section.items() if _USED.fullmatch(option)}
