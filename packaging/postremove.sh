#!/bin/sh
set -e
# After dpkg's "remove", the unit stays enabled for a reinstall. RPM's 0 has no such halfway.
if [ "$1" = purge ] || [ "$1" = 0 ]; then
	rm -f /etc/systemd/system/*.wants/epe-agent.service
fi
if [ "$1" = purge ]; then
	rm -rf /var/lib/epe-agent /sys/fs/bpf/epe-agent
fi
rm -f /run/epe-agent.installing
if [ -d /run/systemd/system ]; then
	systemctl daemon-reload || true
fi
