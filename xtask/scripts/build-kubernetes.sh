#!/usr/bin/env bash
# Builds programs of Kubernetes 1.20.2 from Debian 12's source package, whose dependencies are vendored.
# Usage: build-kubernetes.sh OUTPUT_FOLDER PROGRAM…
# A program is a server such as kubelet, or agnhost, or e2e.test.
set -euo pipefail
output=$(realpath "${1:?usage: build-kubernetes.sh OUTPUT_FOLDER PROGRAM…}")
shift
work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT
tree=$work/go/src/k8s.io/kubernetes

# apt gets lists of its own, so that the machine's stay as they are.
fetch_source() {
    mkdir -p "$work"/{sources,lists/partial,cache/archives/partial} "${tree%/*}"
    if [[ -f /etc/apt/sources.list.d/debian.sources ]]; then
        sed 's/^Types:.*/Types: deb-src/' /etc/apt/sources.list.d/debian.sources >"$work/sources/debian.sources"
    else
        sed -n 's/^deb /deb-src /p' /etc/apt/sources.list >"$work/sources/debian.list"
    fi
    local apt=(apt-get -qq -o Dir::Etc::sourcelist=/dev/null -o Dir::Etc::sourceparts="$work/sources"
        -o Dir::State::lists="$work/lists" -o Dir::Cache="$work/cache" -o APT::Sandbox::User="$(id -un)")
    cd "$work"
    "${apt[@]}" update
    "${apt[@]}" source kubernetes >/dev/null
    mv kubernetes-*really1.20.2/ "$tree"
}

# The vendored reflect2 is older than Go 1.18's maps, and crashes the API server at random.
refresh_vendored_libraries() {
    for library in modern-go/reflect2 json-iterator/go; do
        rm -r "vendor/github.com/$library"
        cp -rL "/usr/share/gocode/src/github.com/$library" "vendor/github.com/$library"
    done
}

# The API server imports these definitions, and the source package leaves them out.
generate_openapi() {
    go build -o "$work/openapi-gen" ./vendor/k8s.io/kube-openapi/cmd/openapi-gen
    local packages
    packages=$(grep -rlF --include='*.go' '+k8s:openapi-gen=' cmd pkg staging | xargs -n1 dirname | sort -u |
        grep -vE 'code-generator|sample-apiserver' | sed 's#^staging/src/#vendor/#; s#^#k8s.io/kubernetes/#' |
        paste -sd,)
    "$work/openapi-gen" -i "$packages" -p k8s.io/kubernetes/pkg/generated/openapi -O zz_generated.openapi \
        -h hack/boilerplate/boilerplate.generatego.txt -r /dev/null
}

# The tests import their manifests from this package, which the source package leaves out. The network's use none.
generate_empty_assets() {
    cat >test/e2e/generated/bindata.go <<'GO'
package generated

import "fmt"

func Asset(name string) ([]byte, error) { return nil, fmt.Errorf("Asset %s not found", name) }

func AssetNames() []string { return nil }
GO
}

build() {
    local ldflags="-s -w" package total verb=(build)
    for version in k8s.io/kubernetes/vendor/k8s.io/{component-base,client-go/pkg}/version; do
        ldflags+=" -X $version.gitVersion=v1.20.2 -X $version.gitMajor=1 -X $version.gitMinor=20"
    done
    case $1 in
    agnhost) package=./test/images/agnhost ;;
    e2e.test) package=./test/e2e verb=(test -c -vet=off) ;;
    *) package=./cmd/$1 ;;
    esac

    echo "    $1"
    total=$(go list -deps "$package" | wc -l)
    go "${verb[@]}" -v -o "$output/$1" -ldflags "$ldflags" "$package" 2>&1 | show_progress "$total"
}

# Counts the package names that `go build -v` prints, and passes its errors on.
show_progress() {
    local line count=0
    while IFS= read -r line; do
        if [[ $line == *' '* ]]; then
            echo "$line"
        elif ((++count % 200 == 0)); then
            echo "    $count of at most $1 packages"
        fi
    done
}

# Go 1.19 refuses this tree's go.mod, but builds it in GOPATH mode.
export PATH=/usr/lib/go-1.19/bin:$PATH GOPATH=$work/go GOCACHE=${GOCACHE:-$work/go-cache} GO111MODULE=off CGO_ENABLED=0
unset GOROOT GOFLAGS

fetch_source
cd "$tree"
refresh_vendored_libraries
if [[ " $* " == *" kube-apiserver "* ]]; then generate_openapi; fi
if [[ " $* " == *" e2e.test "* ]]; then generate_empty_assets; fi
for program in "$@"; do build "$program"; done
