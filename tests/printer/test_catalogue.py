"""The catalogue of errors holds together."""

import re
from collections import Counter

import pytest

from klipsniff.diagnosis.knowledge.advice import steps_of
from klipsniff.printer.catalogue import entries, look_up, outermost
from klipsniff.printer.redaction.words import Redactor

SAMPLES = {
    "number": "-12.5",
    "numbers": "1.000 -2.000 [0.000]",
    "name": "extruder1",
    "board": "EBB36",
    "command": "ZQ7_PARK",
    "file": "/home/zq7/Mum's zq7/a.cfg",
    "port": "/dev/serial/by-id/usb-zq7",
    "flags": "GSTAT:      00000001 reset=1(Reset)",
    "error": "zq7's words",
    "text": "words for zq7",
}
# A script may ask for any of these as a verdict's `reason`.
PROMISED = """
probe_did_not_trigger two_probes combined_sensor_limit levelling_not_fine_enough saved_config_damaged
emergency_stop_by_request pin_written_wrongly
sensor_range thermocouple_fault ds18b20_fault i2c_fault induction_heater_fault pin_unsuitable pwm_unsuitable
bus_unsuitable feature_not_built host_device_missing board_out_of_memory board_not_reset firmware_hung
load_cell_setting emergency_stop heater_error driver_error i2c_request_failed sensor_limit steps_not_computed
probe_coil_fault probe_sends_nothing stopped_by_a_macro config_file_missing include_missing include_loop
config_unreadable template_wrong stepper_unused section_unknown board_without_address option_missing option_unknown
option_wrong sensor_type_unknown probe_missing pin_chip_unknown pin_wrong pin_taken defined_twice
renamed_command_missing bad_uuid still_stopped not_reset config_not_taken move_out_of_range not_homed hotend_too_cold
extrusion_too_large temperature_out_of_range macro_gave_up macro_failed command_wrong mesh_missing mesh_unusable
file_missing no_trigger still_triggered probe_triggered_early probe_not_repeatable bltouch_failed levelling_failed
probe_sensor_failed probe_readings_missing probe_not_calibrated probe_not_attached flash_no_file no_katapult
section_missing no_python_can module_missing gcode_folder_unreadable config_error
"""


@pytest.mark.parametrize("entry", entries(), ids=lambda entry: entry.name or entry.texts[0])
def test_each_message_is_found_as_it_is_and_as_it_is_posted(entry):
    for text in entry.texts:
        message = text.format(**SAMPLES)
        posted = Redactor([]).error(message)
        assert outermost(message)[0] is entry, f"an earlier entry takes {message!r}"
        assert outermost(posted)[0] is entry and "zq7" not in posted.lower(), posted
        assert Redactor([]).error(posted) == posted
        for step in steps_of(entry.steps):
            assert step.text.format(**{"board": "the board", **look_up(message).values}).endswith(".")
    assert bool(entry.means) == bool(entry.steps)


def test_the_names_stay():
    names = Counter(entry.name for entry in entries() if entry.means)
    assert set(names.values()) == {1} and set(names) == set(PROMISED.split())
    assert all(re.fullmatch(r"[a-z0-9_]+", name) for name in names)


@pytest.mark.parametrize(
    "text", ["Unable to read the spool", "Move out of range of the dock", "Timer too close for me"]
)
def test_a_part_of_a_message_is_no_match(text):
    assert look_up(text) is None


def test_errors_inside_errors_have_an_end():
    text = "mcu 'a': " * 200 + "zq7"
    assert not look_up(text).name and "zq7" not in Redactor([]).error(text)
