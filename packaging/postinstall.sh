#!/bin/sh
set -e
systemd-sysusers epe-agent.conf
if [ -d /run/systemd/system ]; then
	systemd-tmpfiles --create epe-agent.conf || echo "epe-agent: there will be no counters" >&2
	systemctl daemon-reload
	# The routes stay in the kernel, and the new agent adopts them.
	systemctl try-restart epe-agent.service
fi
