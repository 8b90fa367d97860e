#!/bin/sh
# Every check and test, on a package that is built.
set -eu

log=$(mktemp)
trap 'rm -f "$log"' EXIT

# Many tests wait for Redis or a timer. The checks and the other builds of the addon fill those gaps.
nice -n 19 sh -ec 'sh scripts/check.sh; tsx scripts/build-native.ts --sanitize; tsx scripts/build-native.ts --emulate' >"$log" 2>&1 &
aside=$!
failed=0
vitest run || failed=1
wait "$aside" || failed=1
cat "$log"
[ "$failed" = 0 ]

sh scripts/test-sanitized.sh
sh scripts/test-emulated.sh
