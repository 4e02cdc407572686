#!/usr/bin/env bash
# `cargo xtask fuzz`: runs cargo-fuzz on each target in turn. Usage: fuzz.sh CACHE SECONDS [TARGET...]
set -euo pipefail
cache=$1 seconds=$2
shift 2
cd "$(dirname "$0")/../.."
work=$(realpath -m "${CARGO_TARGET_DIR:-target}")/fuzz
export PATH=$PATH:$cache/cargo-fuzz/bin
command -v cargo-fuzz >/dev/null || cargo install --debug --locked --root "$cache/cargo-fuzz" cargo-fuzz

# The parsers have no unsafe code, and with no sanitizer stable Rust will do.
options=(--fuzz-dir devtools/fuzz --sanitizer none --features fuzzer --target-dir "$work/build")
targets=("$@")
((${#targets[@]})) || mapfile -t targets < <(ls devtools/fuzz/seeds)
failed=0
for target in "${targets[@]}"; do
    mkdir -p "$work/corpus/$target"
    case $target in
        p4) cp libs/stf/tests/programs/*.p4 "$work/corpus/p4" ;;
        stf) split --lines 12 <(cat libs/stf/tests/programs/{externs,paths,tables}.stf) "$work/corpus/stf/part-" ;;
    esac
    echo "==> Fuzzing $target"
    P4K_FUZZ_TARGET=$target cargo fuzz run "${options[@]}" parsers "$work/corpus/$target" "devtools/fuzz/seeds/$target" -- \
        -max_total_time="$seconds" -max_len=16384 -timeout=60 -verbosity=0 -print_final_stats=1 \
        -artifact_prefix="$work/found-$target-" || failed=1
done
exit "$failed"
