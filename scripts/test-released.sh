#!/bin/sh
# Checks that what users stored with the release, and the programs that they wrote against it, work with this build.
# CIPHERMAX_RELEASED may name a checkout of the release that is built already. It is only read.
set -eu

commit=27ac631
work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT
trap 'exit 1' INT TERM
released=${CIPHERMAX_RELEASED:-$work/released}

if [ -z "${CIPHERMAX_RELEASED:-}" ]; then
  echo "== Building $commit"
  git archive --output "$work/released.tar" --prefix released/ "$commit"
  tar -xf "$work/released.tar" -C "$work"
  # Its dependencies are among ours, so nothing is downloaded.
  ln -s "$PWD/node_modules" "$released/node_modules"
  (cd "$released" && npm run --silent build)
fi

npm run --silent build
tsx scripts/released/check.ts "$released" "$work"
