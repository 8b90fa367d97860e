#!/bin/sh
# Installs what the checks and tests need beside Node, or names it where there is no apt.
set -eu

missing=''
need() { command -v "$1" >/dev/null || missing="$missing $2"; }
need "${CXX:-c++}" g++
need redis-server redis-server
need openssl openssl
need ps procps
need oclgrind oclgrind
need clang clang
need clang-format clang-format
need clang-tidy clang-tidy
need shellcheck shellcheck
need black black
python3 -m pip --version >/dev/null 2>&1 || missing="$missing python3-pip"
command -v pyflakes >/dev/null || need pyflakes3 pyflakes3
echo '#include <simde/simde-arch.h>' | "${CXX:-c++}" -E -x c++ - >/dev/null 2>&1 || missing="$missing libsimde-dev"
ls /etc/OpenCL/vendors/pocl*.icd >/dev/null 2>&1 || missing="$missing pocl-opencl-icd ocl-icd-libopencl1"

if [ -n "$missing" ]; then
  echo "The tests need these system packages:$missing" >&2
  if ! command -v apt-get >/dev/null; then
    echo 'Those are their names on Debian. Install them with your package manager, and run the tests again.' >&2
    exit 1
  fi
  [ "$(id -u)" = 0 ] && as_root='env' || as_root='sudo'
  $as_root apt-get update -qq
  # shellcheck disable=SC2086 # The list is meant to split.
  $as_root env DEBIAN_FRONTEND=noninteractive apt-get install -y -qq $missing >/dev/null
fi

# The proxy is tested with OpenAI's own client. Without it, that test is skipped.
python="$(dirname "$0")/../build/python"
[ -d "$python/openai" ] ||
  python3 -m pip install --quiet --disable-pip-version-check --target "$python" 'openai>=2,<3' ||
  echo "OpenAI's client for Python could not be installed, so its test will be skipped." >&2
