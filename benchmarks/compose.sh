#!/usr/bin/env bash
# Build and run docker-compose.yml on a private Docker engine, and compare what it delivers.
# It pulls no image: the base comes from debootstrap, and the packages from downloaded wheels.
# Needs root, and Debian's docker.io, docker-compose, debootstrap and curl.
set -euo pipefail

if [ "${1:-}" != --inside ]; then
    project=$(cd "$(dirname "$0")/.." && pwd)
    work=$(mktemp -d)
    trap 'rm -rf --one-file-system "$work"' EXIT
    chmod 755 "$work"
    mkdir "$work/project"
    (cd "$project" && git ls-files -z | tar -c --null -T -) | tar -x -C "$work/project"
    python3 -m pip download --quiet --dest "$work/project/wheels" \
        --constraint "$project/constraints.txt" "$work/project" hatchling
    unshare --mount debootstrap --variant=minbase --include=python3,python3-venv \
        bookworm "$work/base" > "$work/debootstrap.log"
    unshare --net --mount bash "$0" --inside "$work"
    exit
fi

work=$2
ip link set lo up
mount -t tmpfs none /run
export DOCKER_HOST=unix://$work/docker.sock CODEDCAST_BASE_IMAGE=base CODEDCAST_OFFLINE=1
dockerd --iptables=false --data-root "$work/docker" --host "$DOCKER_HOST" > "$work/dockerd.log" 2>&1 &
engine=$!
cd "$work/project"
compose() { docker-compose --ansi never --project-name codedcast "$@"; }
trap 'compose down --volumes --timeout 5 > /dev/null 2>&1; kill $engine; wait $engine' EXIT
for _ in $(seq 60); do docker info > /dev/null 2>&1 && break || sleep 1; done
tar -c -C "$work/base" . | docker import --change 'ENV PATH=/usr/sbin:/usr/bin' - base
compose build --quiet

volume() { docker volume inspect --format '{{.Mountpoint}}' "codedcast_$1"; }

# Usage: trial LIBRARY_FOLDER_OR_EMPTY FILE_TO_FETCH
trial() {
    compose up --detach 2> "$work/up.log" || { cat "$work/up.log"; compose logs; exit 1; }
    status=$(timeout 600 docker wait "$(compose ps --quiet control)")
    compose logs --no-log-prefix control | tail -n 16
    [ "$status" = 0 ]
    library=${1:-$(volume library)}
    compared=0
    for number in 1 2 3 4 5 6 7 8; do
        output=$(volume "client-$number")/output
        while IFS= read -r -d '' path; do
            cmp "$output/$path" "$library/$path"
            compared=$((compared + 1))
        done < <(cd "$output" && find . -type f -print0)
    done
    [ "$compared" -ge 8 ]
    curl --silent --fail --noproxy '*' "http://127.0.0.1:8080/files/$2" | cmp - "$library/$2"
    curl --silent --fail --noproxy '*' "http://127.0.0.1:8081/$2" | cmp - "$library/$2"
    curl --silent --fail --noproxy '*' http://127.0.0.1:8081/web/file-007.bin |
        cmp - "$(volume library)/file-007.bin"
    [[ "$(curl --silent --fail --noproxy '*' http://127.0.0.1:9460/)" = *client-8* ]]
    [ "$(compose exec -T client-2 id -u)" != 0 ]
    [ "$(compose exec -T client-2 find /state /token /data -name '*.token')" = /token/client.token ]
    echo "$compared delivered files and three downloads are identical to their sources."
    compose down --volumes 2> /dev/null
}

trial "" file-050.bin

mkdir -p "$work/own/talks"
for number in $(seq 20); do
    head -c $((300000 + 9000 * number)) /dev/urandom > "$work/own/talks/$number.bin"
done
CODEDCAST_LIBRARY=$work/own CODEDCAST_CACHE_SIZE=2MB trial "$work/own" talks/7.bin
