#!/bin/sh
# Checks that what users stored with each release, and the programs that its manual shows, work with this build.
# CIPHERMAX_RELEASED may name checkouts of releases that are built already, with colons between. They are only read.
set -eu

commits='27ac631 9a8a46e'
work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT
trap 'exit 1' INT TERM
released=${CIPHERMAX_RELEASED:-}

if [ -z "$released" ]; then
  for commit in $commits; do
    echo "== Building $commit"
    git archive --output "$work/$commit.tar" --prefix "$commit/" "$commit"
    tar -xf "$work/$commit.tar" -C "$work"
    (cd "$work/$commit" && ONNXRUNTIME_NODE_INSTALL_CUDA=skip npm run --silent setup)
    released=${released:+$released:}$work/$commit
  done
fi

npm run --silent build
tsx scripts/released/check.ts "$released" "$work"
