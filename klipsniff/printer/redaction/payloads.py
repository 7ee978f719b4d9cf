"""Which buffers in messages are safe to share. A display's text can hold an address or the name of a print."""

import re

_OF_SENSORS_AND_DRIVERS = (
    *("tmcuart_send", "tmcuart_response", "spi_transfer", "spi_transfer_response", "sensor_bulk_data"),
    *("analog_in_state", "buttons_state", "neopixel_update", "i2c_read", "i2c_read_response", "config_spi_shutdown"),
)
_ALSO_FOR_DISPLAYS = ("spi_send", "i2c_write", "i2c_transfer")
_DRIVER_DATAGRAM = 5  # bytes
_DATA = re.compile(r"(?<= data=)[0-9a-f]+")


def is_for_a_display(message: str, size: int) -> bool:
    """Whether a buffer of this size may be."""
    if message in _ALSO_FOR_DISPLAYS:
        is_for_a_chain = message == "spi_send" and size % _DRIVER_DATAGRAM == 0
        return size > _DRIVER_DATAGRAM and not is_for_a_chain
    return message.endswith("_send_data")


def is_shared(message: str, size: int) -> bool:
    return message in (*_OF_SENSORS_AND_DRIVERS, *_ALSO_FOR_DISPLAYS) and not is_for_a_display(message, size)


def shared_row(text: str) -> str:
    """A message as `decode` words it. The pieces of a dictionary name the host that built the firmware."""
    message = text.partition(" ")[0]

    def shared(data: re.Match[str]) -> str:
        is_private = message == "identify_response" or is_for_a_display(message, len(data[0]) // 2)
        return "(hidden)" if is_private else data[0]

    return _DATA.sub(shared, text)
