"""Mistakes in the boards' sections and in includes, for which klippy refuses to start."""

import re

from klipsniff.printer.config import Config, is_mcu
from klipsniff.printer.options import INTERFACE_NAME

# klippy reads these only for a board with no canbus_uuid, and refuses an option that it has not read.
_NOT_ON_CAN = ("serial", "baud", "restart_method")


def mistakes_in(config: Config) -> list[str]:
    """Each as a sentence."""
    mistakes = list(dict.fromkeys(config.bad_includes))
    allows_unused = "error_on_unused_config_options" in config.sections.get("danger_options", {})  # Kalico
    for name, section in config.sections.items():
        if not is_mcu(name):
            continue
        if "canbus_uuid" in section and not allows_unused:
            unused = [option for option in _NOT_ON_CAN if option in section]
            mistakes += [
                f"The section [{name}] has {option} beside canbus_uuid. Delete one of them." for option in unused
            ]
        if "canbus_uuid" not in section and "serial" not in section and not config.bad_includes:
            mistakes.append(f"The section [{name}] needs serial or canbus_uuid.")
        if not re.fullmatch(INTERFACE_NAME, section.get("canbus_interface", "can0"), re.I):
            mistakes.append(f"The canbus_interface of [{name}] is not a name like can0.")
    if "mcu" not in config.sections and not config.bad_includes:
        mistakes.append("There is no section [mcu]. The main board needs one.")
    return mistakes
