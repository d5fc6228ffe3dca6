package check

import (
	"strings"
	"testing"
	"testing/fstest"
)

func TestWhatNetworkdWouldDelete(t *testing.T) {
	const (
		program  = "usr/lib/systemd/systemd-networkd"
		main     = "etc/systemd/networkd.conf"
		network  = "run/systemd/network/10-eth.network"
		routes   = "[Network]\nManageForeignRoutes=no\n"
		both     = routes + "ManageForeignNextHops = False\r\n"
		eth      = "[Match]\nName=eth0\n"
		warnBoth = "ManageForeignNextHops ManageForeignRoutes"
	)
	for name, test := range map[string]struct {
		old   bool // networkd has no ManageForeignNextHops
		files map[string]string
		want  string
	}{
		"the defaults":          {want: warnBoth},
		"both off":              {files: map[string]string{main: both}},
		"routes alone":          {files: map[string]string{main: routes}, want: "ManageForeignNextHops"},
		"comments":              {files: map[string]string{main: "[Network]\n#ManageForeignRoutes=no\n;ManageForeignNextHops=no"}, want: warnBoth},
		"another section":       {files: map[string]string{main: "[DHCPv4]\nManageForeignRoutes=no"}, want: warnBoth},
		"a vendor's drop-in":    {files: map[string]string{main: "[Network]\nManageForeignRoutes=yes", "usr/lib/systemd/networkd.conf.d/a.conf": both}},
		"not a drop-in":         {files: map[string]string{main + ".d/a.conf.bak": both}, want: warnBoth},
		"a masked drop-in":      {files: map[string]string{main + ".d/a.conf": "", "usr/lib/systemd/networkd.conf.d/a.conf": both}, want: warnBoth},
		"the first main file":   {files: map[string]string{main: "", "usr/lib/systemd/networkd.conf": both}, want: warnBoth},
		"the last name counts":  {files: map[string]string{main + ".d/a.conf": both, "run/systemd/networkd.conf.d/b.conf": "[Network]\nManageForeignRoutes=on"}, want: "ManageForeignRoutes"},
		"old, and the new key":  {old: true, files: map[string]string{main: both, network: eth}, want: "KeepConfiguration"},
		"old, and told to keep": {old: true, files: map[string]string{main: routes, network: eth, "etc/systemd/network/10-eth.network.d/a.conf": "[Network]\nKeepConfiguration=yes"}},
		"old, keeping too few":  {old: true, files: map[string]string{main: routes, network: eth + "[Network]\nKeepConfiguration=static"}, want: "KeepConfiguration"},
		"old, and unmanaged":    {old: true, files: map[string]string{main: routes, network: eth + "[Link]\nUnmanaged=yes"}},
		"old, and masked":       {old: true, files: map[string]string{main: routes, network: eth, "etc/systemd/network/10-eth.network": ""}},
	} {
		root := fstest.MapFS{program: {Data: []byte("\x00Network.ManageForeignNextHops\x00")}}
		if test.old {
			root[program].Data = nil
		}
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
