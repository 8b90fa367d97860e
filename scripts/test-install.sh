#!/bin/sh
# Installs the package into empty folders, from its tarball and from the last commit, and uses it as the README does.
# The first argument names the parameters; the default is the toy ring.
set -eu

params=${1:-insecure-n12}
checkout=$PWD
work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT
export CIPHERMAX_CACHE="$work/cache" ONNXRUNTIME_NODE_INSTALL=skip ONNXRUNTIME_NODE_INSTALL_CUDA=skip
tarball="$work/$(npm pack --silent --pack-destination "$work" | tail -n 1)"

install_into() {
  mkdir "$work/$1" && cd "$work/$1"
  echo '{ "type": "module", "private": true }' >package.json
  npm install --silent "$2"
}

use_package() {
  echo '[[1, 2, 3]]' | npx --no ciphermax softmax - --range -8,8 --params "$params" | grep '^\[0\.0900'
  # Without a host, a model command names the package to add.
  npx --no ciphermax generate Once --params "$params" 2>&1 | grep 'npm install @huggingface/transformers'
  npm install --silent @huggingface/transformers@4
  npx --no ciphermax generate 'Once upon a time' --max-new-tokens 1 --compare --params "$params" | grep 'tokens are the same'
  node --import "$checkout/node_modules/tsx/dist/loader.mjs" "$checkout/test/package/readme-snippets.ts" "$params"
}

echo '== From the tarball, with no compiler'
export CXX=false
install_into tarball "$tarball"
unset CXX
use_package

echo '== Beside transformers.js 3, from CommonJS'
mkdir "$work/older" && cd "$work/older"
echo '{ "private": true }' >package.json
npm install --silent @huggingface/transformers@3
npm install --silent --engine-strict "$tarball"
grep '"version": "3\.' node_modules/@huggingface/transformers/package.json
npx --no ciphermax generate 'Once upon a time' --max-new-tokens 1 --compare --params "$params" | grep 'tokens are the same'
node -p 'typeof require("ciphermax").createSoftmax + typeof require("ciphermax/he").openClient' | grep functionfunction
cd "$work/tarball"

echo '== On a platform without a prebuilt addon'
rm -r node_modules/ciphermax/build
CXX=false npm rebuild ciphermax 2>&1 | grep 'install g++'
npm rebuild --silent ciphermax
node node_modules/ciphermax/examples/1-one-softmax.js "$params"

echo '== From a git URL'
install_into git "git+file://$checkout"
use_package
echo 'Every install works.'
