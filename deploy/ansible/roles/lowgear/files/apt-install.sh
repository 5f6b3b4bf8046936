#!/bin/sh
# Install those of the given packages that are missing. A host that has them all is left alone,
# its package lists included.
set -eu

if ! command -v apt-get >/dev/null; then
    echo "lowgear: no apt"
    exit 0
fi

missing=
for package; do
    dpkg-query --show --showformat='${db:Status-Status}\n' "$package" 2>/dev/null |
        grep -qx installed || missing="$missing $package"
done
[ -n "$missing" ] || exit 0

export DEBIAN_FRONTEND=noninteractive
# A fresh image has no lists, or ones that name files which are gone. One broken source need not
# stop us: the install fails if it mattered.
apt-get update -qq || true
# The time-out is for a first boot's own upgrades.
apt-get install -qq --no-install-recommends -o DPkg::Lock::Timeout=120 $missing
echo "lowgear: installed$missing"
