#!/bin/sh
set -e
# Only here does dpkg tell an install after a removal from an upgrade.
if [ "$1" = install ] && [ -d /run/systemd/system ]; then
	touch /run/epe-agent.installing
fi
