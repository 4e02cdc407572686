#!/usr/bin/env bash
# `cargo xtask test --install`: installs p4k as a stranger would, from the last commit and from the packaged
# crates, and runs an example with each result outside the checkout.
set -euo pipefail
checkout=$(realpath "$(dirname "$0")/../..")
CARGO_TARGET_DIR=$(realpath -m "${CARGO_TARGET_DIR:-$checkout/target}")/installation
export CARGO_TARGET_DIR
work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT
cp -r "$checkout/examples/router" "$work/example"
cd "$work"

run_example() {
    "$1/bin/p4k" check example
    "$1/bin/p4k" test example/main.p4 example/main.stf --engine tc
}

echo "==> cargo install --git"
cargo install --debug --locked --root "$work/from-git" --git "file://$checkout" p4k
run_example from-git

echo "==> cargo package, then cargo install of the unpacked crates"
rm -rf "$CARGO_TARGET_DIR/package"
cargo package --quiet --manifest-path "$checkout/Cargo.toml" --workspace --no-verify --allow-dirty
mkdir crates
patches=()
for archive in "$CARGO_TARGET_DIR"/package/p4k-*.crate; do
    tar -xzf "$archive" -C crates
    crate=$(basename "$archive" .crate)
    name=${crate%%-[0-9]*}
    # The unpacked crates stand in for the registry that they would be published to.
    if [[ $name == p4k ]]; then cli=$crate; else patches+=(--config "patch.crates-io.$name.path='$work/crates/$crate'"); fi
done
cargo install --debug --root "$work/from-crates" --path "crates/$cli" "${patches[@]}"
run_example from-crates
