#!/bin/sh
# Wraps rustc for this workspace's crates alone, so that only our own code is instrumented and
# the dependencies of an ordinary build serve as they are.
exec "$@" -Clto=off -Cpasses=sancov-module \
    -Cllvm-args=-sanitizer-coverage-level=3 \
    -Cllvm-args=-sanitizer-coverage-inline-8bit-counters \
    -Cllvm-args=-sanitizer-coverage-pc-table \
    -Cllvm-args=-sanitizer-coverage-trace-compares
