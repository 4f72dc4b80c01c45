#!/usr/bin/env bash
# Install the Debian package in a fresh root that runs systemd and has no network. Then use it,
# upgrade it and remove it. Needs root, debootstrap, systemd-container, and Python 3.11.
# Usage: package.sh [FOLDER]     (a given folder keeps the bare root for the next run)
set -euo pipefail

if [ "${1:-}" != --inside ]; then
    cd "$(dirname "$0")/.."
    work=$(mktemp -d)
    trap 'rm -rf --one-file-system "$work"' EXIT
    bare=${1:-$work/bare}
    [ -e "$bare/usr/bin/python3" ] || unshare --mount debootstrap --variant=minbase \
        --include=python3.11,python3,procps,systemd,curl bookworm "$bare" > "$work/debootstrap.log"
    cp -a "$bare" "$work/root"
    for revision in 1 2; do
        cp "$(DEB_REVISION=$revision make --silent deb)" "$work/root/root/$revision.deb"
    done
    install benchmarks/package.sh "$work/root/root/check"
    cat > "$work/root/etc/systemd/system/check.service" << END
[Unit]
SuccessAction=exit
FailureAction=exit
[Service]
Type=oneshot
TimeoutStartSec=300
ExecStart=/root/check --inside
StandardOutput=file:/root/check.log
END
    unshare --mount sh -ec 'mount -t tmpfs none /run; exec "$@"' - \
        systemd-nspawn --quiet --register=no --keep-unit --private-network --console=passive \
        --directory "$work/root" /lib/systemd/systemd --unit=check.service > "$work/boot.log" || true
    cat "$work/root/root/check.log"
    grep -q '^The package passed' "$work/root/root/check.log"
    exit
fi

trap 'journalctl --no-pager -n 40 -u "codedcast-*"; echo "Line $LINENO failed."' ERR
units="codedcast-server codedcast-client"
eventually() { for _ in $(seq 100); do "$@" > /dev/null 2>&1 && return || sleep 0.3; done; "$@"; }
download() { curl --silent --fail http://127.0.0.1:8080/film | cmp - /srv/library/film; }
state() { systemctl show --value --property "$1" codedcast-client; }
served() { codedcast report --json | grep -q "\"total\": {\"served_bytes\": $1,"; }
has_exited() { [ "$(state ActiveState) $(state ExecMainStatus)" = "failed 3" ]; }

if command -v gcc; then exit 1; fi
apt-get install --yes /root/1.deb
systemd-analyze verify /usr/lib/systemd/system/codedcast-*.service
codedcast --version
head -c 3000000 /dev/urandom > /srv/library/film
systemctl enable --now $units
codedcast status > /dev/null
codedcast status --wait-clients 1
download
eventually served 3000000

echo "The site gets its own token, and both daemons reload."
codedcast token site-1 > /etc/codedcast/client.token
sed -i 's|^token-file.*|token-file = "/etc/codedcast/client.token"|' /etc/codedcast/client.toml
systemctl restart codedcast-client
eventually download
sed -i 's/^#fill-hours/fill-hours/' /etc/codedcast/server.toml
systemctl reload $units
eventually sh -c 'journalctl -u codedcast-server | grep "Changed: fill-hours"'
eventually sh -c 'journalctl -u codedcast-client | grep Reloaded'
eventually served 6000000

echo "An upgrade restarts the daemons, and keeps the configuration, the cache and the history."
before=$(cat /etc/codedcast/* /var/lib/codedcast/server/*.token | md5sum) process=$(state MainPID)
dpkg --install /root/2.deb
codedcast status --wait-clients 1 > /dev/null
[ "$(cat /etc/codedcast/* /var/lib/codedcast/server/*.token | md5sum)" = "$before" ]
[ "$(state MainPID)" != "$process" ]
download
codedcast status | grep 'Payload 0 B'
eventually served 9000000
codedcast report

echo "A site that is removed stays down."
codedcast remove site-1
eventually has_exited
sleep 7
has_exited

dpkg --remove codedcast
if pgrep -u codedcast || [ -e /usr/lib/codedcast ]; then exit 1; fi
[ -e /etc/codedcast/server.toml ]
[ -e /var/lib/codedcast/server/history.sqlite ]
dpkg --purge codedcast
if [ -e /etc/codedcast ] || [ -e /var/lib/codedcast ]; then exit 1; fi
[ -e /srv/library/film ]
echo "The package passed."
