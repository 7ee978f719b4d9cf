"""klipsniff on the printer: the systemd unit, the installer, and the notices in Mainsail and Fluidd."""
