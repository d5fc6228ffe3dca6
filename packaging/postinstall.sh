#!/bin/sh
set -e
systemd-sysusers epe-agent.conf
[ -d /run/systemd/system ] || exit 0
systemd-tmpfiles --create epe-agent.conf || echo "epe-agent: there will be no counters" >&2
systemctl daemon-reload || true

# An upgrade restarts an agent that runs, and the new one adopts its routes.
# An install after a removal starts the agent if its unit is still enabled.
action=try-restart
if [ -e /run/epe-agent.installing ] && systemctl --quiet is-enabled epe-agent.service; then
	action=start
fi
rm -f /run/epe-agent.installing

# Debian's wrapper asks policy-rc.d first. The package is installed even if the agent fails.
invoke=$(command -v deb-systemd-invoke || echo systemctl)
"$invoke" "$action" epe-agent.service ||
	echo "epe-agent: the service did not start; run 'epe-agent check' and 'journalctl -u epe-agent'" >&2
