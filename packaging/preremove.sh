#!/bin/sh
set -e
# Debian says "remove" and RPM says 0. On an upgrade, forwarding must go on.
case $1 in
remove | 0)
	if [ -d /run/systemd/system ]; then
		systemctl disable --now epe-agent.service
	fi
	epe-agent cleanup || echo "epe-agent: its routes may still be in the kernel" >&2
	;;
esac
