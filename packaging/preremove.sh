#!/bin/sh
set -e
# For a removal, dpkg says "remove" and RPM says 0. On an upgrade, forwarding must go on.
case $1 in
remove | 0) ;;
*) exit 0 ;;
esac

# In a chroot, the kernel and its routes are those of another system.
if systemd-detect-virt --quiet --chroot; then
	exit 0
fi

cleanup="epe-agent cleanup"
if [ -d /run/systemd/system ]; then
	# With this marker, the agent withdraws its SIDs as it stops.
	marker=/run/epe-agent/removal
	running=$(mkdir "$marker" 2>/dev/null && echo yes || echo no)
	# Debian's wrapper asks policy-rc.d first.
	invoke=$(command -v deb-systemd-invoke || echo systemctl)
	"$invoke" stop epe-agent.service || true
	if systemctl --quiet is-active epe-agent.service; then
		rmdir "$marker" || true
		echo "epe-agent: the service was not stopped, so its routes stay in the kernel" >&2
		exit 0
	fi
	if [ "$running" = yes ]; then
		sleep 3 # for the controllers to move traffic off the labels, which still forward
	fi
	# RPM's unshare plugin runs this script in an empty network namespace.
	if [ "$(readlink /proc/1/ns/net)" != "$(readlink /proc/self/ns/net)" ]; then
		cleanup="nsenter --target 1 --net $cleanup"
	fi
fi
$cleanup || echo "epe-agent: its routes may still be in the kernel" >&2
