#!/usr/bin/env bash
# Runs the tests on kernels with bounds checks, AddressSanitizer and UBSan. It needs Linux and gcc.
# Arguments go to pytest.
set -euo pipefail
cd "$(dirname "$0")/.."

environment=$(mktemp -d)
trap 'rm -rf "$environment"' EXIT
python3 -m venv "$environment"
"$environment/bin/pip" install --quiet ".[test]" \
  -Csetup-args=-Dbounds_checks=true -Csetup-args=-Db_sanitize=address,undefined \
  -Csetup-args=-Db_lundef=false -Csetup-args=-Doptimization=1 -Csetup-args=-Ddebug=true

# Python itself is not instrumented, so the runtime must load first, and with it the C++ library
# whose exceptions it intercepts. Python's own allocator would hide small blocks from it.
LD_PRELOAD="$(gcc -print-file-name=libasan.so) $(gcc -print-file-name=libstdc++.so)" \
  PYTHONMALLOC=malloc OPENBLAS_NUM_THREADS=1 \
  ASAN_OPTIONS=detect_leaks=0:malloc_context_size=0:quarantine_size_mb=16 \
  UBSAN_OPTIONS=halt_on_error=1:print_stacktrace=1 \
  "$environment/bin/pytest" -n auto --capture=sys "$@"
