package boot_test

import (
	"os"
	"strings"
	"testing"

	"epe-agent/test/netns"
)

// withoutFRR installs the package on a machine that lacks FRR's group. It starts
// and ends with the package purged.
func withoutFRR(t *testing.T, net *netns.Reference) {
	if depends := net.C.Shell("dpkg-deb -f /lab/epe-agent_*_amd64.deb Depends"); depends == "" || strings.Contains(depends, "frr") {
		t.Fatalf("the package depends on %q", depends)
	}
	net.C.Shell(`cp -p /etc/group /etc/gshadow .; sed -i /^frrvty:/d /etc/group /etc/gshadow; ` + installDeb)
	net.Must(os.WriteFile(configFile, []byte("frr.enable = false\nnode = { asn = 64500, router-id = \"192.0.2.1\" }\n"+
		"policy = [{ color = 1, endpoint = \"192.0.2.9\", path = [{ segments = [3] }] }]\n"), 0o644))
	contains(t, net.C.Shell("systemctl start epe-agent; epe-agent show policies; curl -sf 127.0.0.1:9986/healthz"), "192.0.2.9", "up")
	awaitOutput(net.C, "systemctl show -P StatusText epe-agent", "SIDs: 1 up")
	purge(t, net)
	net.C.Shell("sed -i /^frrvty:/d /etc/group /etc/gshadow; for f in group gshadow; do grep ^frrvty: $f >>/etc/$f; done")
}
