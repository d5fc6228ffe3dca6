package netns

import (
	"context"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"strings"

	"epe-agent/internal/frr"
)

const frrRunDir = "/var/run/frr"

// ZebraFlags are for the command line of each zebra that is started. The tests
// give none, so that zebra has its smallest netlink buffer.
var ZebraFlags []string

// VtyDir is where the node's FRR has its sockets.
func (n *Node) VtyDir() string {
	if Systemd() && n.Name == "C" { // where a packaged agent looks
		return frrRunDir
	}
	return filepath.Join(frrRunDir, n.Namespace)
}

// BGP returns the start of a bgpd configuration that needs no policy.
func BGP(instance any, routerID string) string {
	return fmt.Sprintf("router bgp %v\n bgp router-id %s\n no bgp ebgp-requires-policy\n no bgp network import-check\n coalesce-time 0\n", instance, routerID)
}

// Neighbor returns the lines for a neighbor that is dialled each second. The
// other end must be Passive: when both dial, their connections can collide, and
// FRR then drops a session that was already up.
func Neighbor(name string, remoteAS any, more ...string) string {
	text := fmt.Sprintf(" neighbor %s remote-as %v\n", name, remoteAS)
	if remoteAS == "interface" {
		text = fmt.Sprintf(" neighbor %s interface remote-as external\n", name)
	}
	for _, line := range append(more, "timers connect 1") {
		text += fmt.Sprintf(" neighbor %s %s\n", name, line)
	}
	return text
}

// Passive returns the lines for a neighbor that dials us.
func Passive(name string, remoteAS any, more ...string) string {
	return Neighbor(name, remoteAS, append(more, "passive")...)
}

// FRR starts zebra and bgpd.
func (n *Node) FRR(config string) {
	n.Helper()
	n.startZebra()
	n.Write("bgpd.conf", config)
	n.StartBGP()
}

// hasMgmtd reports whether FRR is new enough to have its management daemon.
// Without that, zebra 10.3 tries a hundred times a second to reach it.
func hasMgmtd() bool {
	_, err := exec.LookPath("mgmtd")
	return err == nil
}

func (n *Node) startZebra() {
	n.Helper()
	n.Must(os.MkdirAll(n.VtyDir(), 0o755))
	n.Run("chown", "frr:frr", n.VtyDir())
	n.Cleanup(func() { _ = os.RemoveAll(n.VtyDir()) })
	if hasMgmtd() {
		n.startFRR("mgmtd", "")
	}
	n.startFRR("zebra", "/dev/null")
	n.Until("zebra listens on "+n.Name, func() error {
		_, err := os.Stat(frr.Socket(n.VtyDir(), "zebra"))
		return err
	})
}

// StartBGP starts bgpd, with the configuration that FRR was given.
func (n *Node) StartBGP() {
	n.Helper()
	n.startConfigured("bgpd")
}

// StartStatic starts staticd, with these routes.
func (n *Node) StartStatic(routes ...string) {
	n.Helper()
	configured := "staticd"
	if hasMgmtd() {
		configured = "mgmtd"
		n.startFRR("staticd", "")
	} else {
		n.startFRR("staticd", "/dev/null")
	}
	n.Until("staticd answers", func() error {
		_, err := n.Try("vtysh", "--vty_socket", n.VtyDir(), "-d", "staticd", "-c", "show version")
		return err
	})
	n.VtyshIn(configured, append([]string{"configure terminal"}, routes...)...)
}

func (n *Node) startConfigured(daemon string) {
	n.Helper()
	n.startFRR(daemon, filepath.Join(n.Dir, daemon+".conf"))
}

// startFRR starts a daemon. Those that mgmtd configures have no file.
func (n *Node) startFRR(daemon, config string) {
	n.Helper()
	args := []string{daemon, "-P", "0", "--log", "stdout", "--log-level", "errors"}
	if n.VtyDir() != frrRunDir {
		args = append(args, "-N", n.Namespace) // which puts all its sockets in VtyDir
	}
	if config != "" {
		args = append(args, "-f", config)
	}
	if daemon == "zebra" {
		args = append(args, ZebraFlags...)
	}
	if daemon != "mgmtd" {
		args = append(args, n.FRRFlags...)
	}
	n.Start(args...)
}

// Vtysh runs commands in bgpd.
func (n *Node) Vtysh(commands ...string) string {
	n.Helper()
	return n.VtyshIn("bgpd", commands...)
}

// VtyshIn runs commands in one of FRR's daemons.
func (n *Node) VtyshIn(daemon string, commands ...string) string {
	n.Helper()
	args := []string{"vtysh", "--vty_socket", n.VtyDir(), "-d", daemon}
	for _, command := range commands {
		if p := n.Daemon(daemon); p != nil && strings.HasPrefix(command, "conf") {
			p.changed = true
		}
		args = append(args, "-c", command)
	}
	return n.Run(args...)
}

// Configure changes the default instance of bgpd.
func (n *Node) Configure(lines ...string) {
	n.Helper()
	n.Vtysh(append([]string{"configure terminal", "router bgp"}, lines...)...)
}

// AwaitSessions waits until this many of the node's sessions are established.
func (n *Node) AwaitSessions(want int) {
	n.Helper()
	n.Until("BGP is up on "+n.Name, func() error {
		router, err := frr.Read(context.Background(), n.VtyDir())
		if err != nil {
			return err
		}
		up, down := 0, []string{}
		for _, s := range router.Sessions {
			if s.Established {
				up++
			} else {
				down = append(down, s.Neighbor+" is "+s.State)
			}
		}
		if up != want {
			return fmt.Errorf("%d sessions are up, want %d: %q", up, want, down)
		}
		return nil
	})
}
