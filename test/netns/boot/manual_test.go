package boot_test

import (
	"os"
	"strings"
	"testing"

	"epe-agent/test/netns"
)

func theManual(t *testing.T, net *netns.Reference) {
	net.C.Shell("cp /lab/*.deb .")
	if out, err := net.C.Agent(netns.EgressConfig).Command("check"); err == nil || !strings.Contains(out, "modprobe -a mpls_router") {
		t.Fatalf("before the MPLS modules are loaded, check says %s", out)
	}
	t.Setenv("PATH", "/usr/bin:/usr/sbin:"+os.Getenv("PATH")) // the package's binary, from here on
	for _, page := range []string{"getting-started.md", "monitoring.md", "troubleshooting.md"} {
		net.Guide(page, net.A, net.C, net.X).Finish()
	}
}
