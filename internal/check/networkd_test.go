package check

import (
	"strings"
	"testing"
	"testing/fstest"
)

func TestWhatNetworkdWouldDelete(t *testing.T) {
	const (
		main    = "etc/systemd/networkd.conf"
		network = "run/systemd/network/10-eth.network"
		off     = "[Network]\nManageForeignRoutes = False\r\n"
		eth     = "[Match]\nName=eth0\n"
		routes  = "ManageForeignRoutes"
	)
	for name, test := range map[string]struct {
		files map[string]string
		want  string
	}{
		"the defaults":          {files: map[string]string{network: eth}, want: "KeepConfiguration " + routes},
		"off":                   {files: map[string]string{main: off}},
		"comments":              {files: map[string]string{main: "[Network]\n#ManageForeignRoutes=no\n;ManageForeignRoutes=no"}, want: routes},
		"another section":       {files: map[string]string{main: "[DHCPv4]\nManageForeignRoutes=no"}, want: routes},
		"a vendor's drop-in":    {files: map[string]string{main: "[Network]\nManageForeignRoutes=yes", "usr/lib/systemd/networkd.conf.d/a.conf": off}},
		"not a drop-in":         {files: map[string]string{main + ".d/a.conf.bak": off}, want: routes},
		"a masked drop-in":      {files: map[string]string{main + ".d/a.conf": "", "usr/lib/systemd/networkd.conf.d/a.conf": off}, want: routes},
		"the first main file":   {files: map[string]string{main: "", "usr/lib/systemd/networkd.conf": off}, want: routes},
		"the last name counts":  {files: map[string]string{main + ".d/a.conf": off, "run/systemd/networkd.conf.d/b.conf": "[Network]\nManageForeignRoutes=on"}, want: routes},
		"the key for next hops": {files: map[string]string{main: off + "ManageForeignNextHops=no", network: eth}, want: "KeepConfiguration"},
		"told to keep":          {files: map[string]string{main: off, network: eth, "etc/systemd/network/10-eth.network.d/a.conf": "[Network]\nKeepConfiguration=yes"}},
		"keeping too few":       {files: map[string]string{main: off, network: eth + "[Network]\nKeepConfiguration=static"}, want: "KeepConfiguration"},
		"an unmanaged link":     {files: map[string]string{main: off, network: eth + "[Link]\nUnmanaged=yes"}},
		"a masked network":      {files: map[string]string{main: off, network: eth, "etc/systemd/network/10-eth.network": ""}},
	} {
		root := fstest.MapFS{}
		for file, text := range test.files {
			root[file] = &fstest.MapFile{Data: []byte(text)}
		}
		var got []string
		for _, p := range networkdProblems(root, false) {
			got = append(got, p.Subject)
		}
		if strings.Join(got, " ") != test.want {
			t.Errorf("%s: it warns of %q, want %q", name, got, test.want)
		}
	}
}
