#!/bin/sh
# Stands in for clang as p4k runs it, and keeps each outcome in $P4K_CLANG_CACHE.
# p4k gives clang a folder with all that it reads, so equal folders and arguments give equal outcomes.
export LC_ALL=C
key=$({ echo "$@"; cat program.* p4k/*; } | sha256sum)
entry=$P4K_CLANG_CACHE/${key%% *}

if [ ! -d "$entry" ]; then
    partial=$(mktemp -d "$P4K_CLANG_CACHE/partial.XXXXXX") || exit
    clang-19 "$@" 2>"$partial/errors"
    echo $? >"$partial/status"
    [ ! -e program.o ] || cp program.o "$partial"
    # Another test may have compiled the same meanwhile.
    mv -T "$partial" "$entry" 2>/dev/null || rm -r "$partial"
fi

[ ! -e "$entry/program.o" ] || cp "$entry/program.o" .
cat "$entry/errors" >&2
exit "$(cat "$entry/status")"
