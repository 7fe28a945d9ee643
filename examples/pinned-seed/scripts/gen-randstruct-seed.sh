#!/bin/sh
# Takes the place of the kernel's script, which draws a new seed for CONFIG_RANDSTRUCT in every store.
# Its arguments are the seed's file, and the header that tells one seed from another.
set -e
digits=$(tr -cd 0-9a-f </secrets/randstruct.seed)
[ ${#digits} = 64 ] || { echo "/secrets/randstruct.seed must hold 64 hex digits" >&2 && exit 1; }
printf '%s\n' "$digits" >"$1"
printf %s "$digits" | sha256sum | sed 's/\([0-9a-f]*\).*/#define RANDSTRUCT_HASHED_SEED "\1"/' >"$2"
