"""Which buffers in messages are safe to share. A display's text can hold an address or the name of a print."""

_OF_SENSORS_AND_DRIVERS = (
    *("tmcuart_send", "tmcuart_response", "spi_transfer", "spi_transfer_response", "sensor_bulk_data"),
    *("analog_in_state", "buttons_state", "neopixel_update", "i2c_read", "i2c_read_response", "config_spi_shutdown"),
)
_ALSO_FOR_DISPLAYS = ("spi_send", "i2c_write", "i2c_transfer")
_DRIVER_DATAGRAM = 5  # bytes


def is_for_a_display(message: str, size: int) -> bool:
    """Whether a buffer of this size may be."""
    if message in _ALSO_FOR_DISPLAYS:
        is_for_a_chain = message == "spi_send" and size % _DRIVER_DATAGRAM == 0
        return size > _DRIVER_DATAGRAM and not is_for_a_chain
    return message.endswith("_send_data")


def is_shared(message: str, size: int) -> bool:
    return message in (*_OF_SENSORS_AND_DRIVERS, *_ALSO_FOR_DISPLAYS) and not is_for_a_display(message, size)


def is_private(message: str, size: int) -> bool:
    """Whether a report must hide a buffer. The pieces of a dictionary name the host that built the firmware."""
    return message == "identify_response" or is_for_a_display(message, size)
