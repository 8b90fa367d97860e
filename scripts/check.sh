#!/bin/sh
# Formatters, linters, the type checker and the direction of imports.
set -eu

sources() { git ls-files -z --cached --others --exclude-standard "$@"; }

prettier --check --log-level warn .
eslint .
tsc --noEmit
sources '*.ts' ':!test' | xargs -0 depcruise

sources '*.cpp' '*.hpp' '*.cl' '*.cu' | xargs -0 clang-format --dry-run --Werror
tsx scripts/lint-native.ts
tsx scripts/build-ptx.ts --check

sources '*.sh' .ci/run | xargs -0 shellcheck
sources '*.py' | xargs -0 black --check --quiet --diff --line-length 120
sources '*.py' | xargs -0 "$(command -v pyflakes || command -v pyflakes3)"

# The peers are never built here, and their toolchains are optional.
if command -v gofmt >/dev/null; then
  unformatted=$(gofmt -d scripts/peers)
  [ -z "$unformatted" ] || { echo "$unformatted"; exit 1; }
else
  echo 'Skipped: gofmt is not installed.'
fi
if rustfmt --version >/dev/null 2>&1; then
  sources '*.rs' | xargs -0 rustfmt --check --edition 2024
else
  echo 'Skipped: rustfmt is not installed.'
fi
