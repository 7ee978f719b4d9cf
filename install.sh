#!/bin/sh
# Install klipsniff on a printer. It is safe to run again.
#
#   ./install.sh               Make ~/klipsniff-env, put `klipsniff` on the PATH, and ask about the rest
#   ./install.sh --uninstall   Undo all that. Saved flights stay
#
#   --yes                      Ask nothing: install the service, and let Moonraker offer updates
#   --no-service               Leave the service out
#   --no-notify                The service shows nothing in Mainsail or Fluidd
#   --config FILE              The printer.cfg, if this host has several printers
#   --system-site-packages     Use Debian's NumPy, pandas and matplotlib, as a 32-bit system may have to
set -eu
clone=$(cd "$(dirname "$0")" && pwd -P)
environment=$HOME/klipsniff-env
python=${PYTHON:-python3}

fail() {
  echo "install.sh: $1" >&2
  exit 2
}

uninstall= site_packages=
for argument; do
  shift
  case $argument in
    -h | --help) exec sed -n '2,11s/^# \{0,1\}//p' "$0" ;;
    --system-site-packages) site_packages=$argument && continue ;;
    --uninstall) uninstall=yes ;;
  esac
  set -- "$@" "$argument"
done
[ -z "${SUDO_USER:-}" ] || fail "run this without sudo. It asks for your password when it needs it"
[ ! -e "$environment" ] || [ -f "$environment/pyvenv.cfg" ] || fail "$environment is in the way"

if [ -n "$uninstall" ]; then
  [ -d "$environment" ] || { echo "install.sh: klipsniff is not installed" >&2 && exit 0; }
  PYTHONPATH=$clone "$environment/bin/python" -P -m klipsniff.cli.install --clone "$clone" "$@"
  rm -r "$environment"
  exit 0
fi

"$python" -c 'import sys; sys.exit(sys.version_info < (3, 11))' ||
  fail "klipsniff needs Python 3.11 or later. On a laptop, it can read this printer: klipsniff analyze http://$(uname -n).local"
if grep -qs "^include-system-site-packages = true" "$environment/pyvenv.cfg"; then
  site_packages=--system-site-packages # as the first time, or venv would take it away
fi
"$python" -m venv $site_packages "$environment" || fail "cannot make $environment. Try: sudo apt install python3-venv"
echo "Installing klipsniff and its libraries. This takes some minutes."
# It runs from the clone, because Moonraker's update manager only pulls that.
"$environment/bin/python" -m pip install --quiet --disable-pip-version-check --prefer-binary --editable "$clone" ||
  fail "pip could not install it. docs/install.md says what to try"
"$environment/bin/python" -m compileall -q "$clone/klipsniff"
exec "$environment/bin/python" -P -m klipsniff.cli.install --clone "$clone" "$@"
