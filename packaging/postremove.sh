#!/bin/sh
set -e
if [ "$1" = purge ]; then
	rm -rf /var/lib/epe-agent /sys/fs/bpf/epe-agent
fi
if [ -d /run/systemd/system ]; then
	systemctl daemon-reload
fi
