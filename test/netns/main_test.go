package netns

import (
	"encoding/json"
	"fmt"
	"os"
	"slices"
	"strings"
	"testing"

	"epe-agent/internal/sr"
	"epe-agent/internal/status"
	"epe-agent/test/netns/machine"
)

func TestMain(m *testing.M) {
	code := machine.Test(m, "./test/netns")
	lender.Close()
	os.Exit(code)
}

var lender Lender

// provider returns the provider network, which tests have in turn. Such a test
// does not call t.Parallel: it would keep others from running while it waited.
func provider(t *testing.T) *Provider {
	t.Helper()
	return lender.Lend(t)
}

// exits are the labels of the reference network.
type exits struct{ d, e, f, f1, f2, set sr.Label }

func (x exits) all() []sr.Label { return []sr.Label{x.d, x.e, x.f, x.f1, x.f2, x.set} }

func awaitExits(a *Agent) exits {
	a.Helper()
	x := exits{a.Label(PeerD), a.Label(PeerE), a.Label(PeerF), a.Label(LinkF1), a.Label(LinkF2), a.Label(SetName)}
	a.Await("the set has both members", func(r *status.Report) bool { return len(find(r, x.set).NextHops) == 3 })
	return x
}

func find(r *status.Report, label sr.Label) status.SID {
	if at := slices.IndexFunc(r.SIDs, func(sid status.SID) bool { return sid.Label == label }); at >= 0 {
		return r.SIDs[at]
	}
	return status.SID{}
}

// step names the next part of a story.
func step(t *testing.T, text string) {
	t.Helper()
	t.Log(text)
}

func contains(t *testing.T, text string, wants ...string) {
	t.Helper()
	flat := strings.Join(strings.Fields(text), " ")
	for _, want := range wants {
		if !strings.Contains(flat, want) {
			t.Fatalf("%q is missing from:\n%s", want, text)
		}
	}
}

func refused(t *testing.T, a *Agent, args []string, wants ...string) {
	t.Helper()
	out, err := a.Command(args...)
	if err == nil {
		t.Fatalf("%q succeeded:\n%s", args, out)
	}
	contains(t, out, wants...)
}

// awaitRoute waits until the kernel's route for a label has some text, or is gone if that is "".
func awaitRoute(n *Node, label sr.Label, want string) {
	n.Helper()
	n.Until(fmt.Sprintf("the route of %d has %q", label, want), func() error {
		route := ""
		for _, r := range strings.Split(strings.ReplaceAll(n.Run("ip", "-M", "route"), "\n\t", " "), "\n") {
			if strings.HasPrefix(r, fmt.Sprint(label, " ")) {
				route = r
			}
		}
		if !strings.Contains(route, want) || want == "" && route != "" {
			return fmt.Errorf("it is %q", route)
		}
		return nil
	})
}

// watchRoutes records changes to routes. The function that it returns gives
// those of the agent's labels and prefixes so far.
func watchRoutes(n *Node) (changes func() []string) {
	n.Helper()
	monitor, marks := n.Start("ip", "-o", "monitor", "route"), 0
	// A route of our own, seen by the monitor, shows that it has seen all before.
	mark := func() {
		n.Helper()
		marks++
		marker := fmt.Sprintf("blackhole 198.19.0.%d", marks)
		n.Until("the monitor has caught up", func() error {
			if n.IP("route add "+marker, "route del "+marker); !strings.Contains(monitor.Log(), marker) {
				return fmt.Errorf("it has %q", monitor.Log())
			}
			return nil
		})
	}
	mark()
	return func() []string {
		n.Helper()
		mark()
		return slices.DeleteFunc(strings.Split(monitor.Log(), "\n"), func(line string) bool {
			return !strings.Contains(line, "proto 209") && !strings.Contains(line, "proto redirect")
		})
	}
}

// received returns gobgpd's counts of the messages from an agent.
func received(x *Node, agent string) (counts struct{ Open, Update, Notification, Withdrawn int }) {
	x.Helper()
	var neighbor struct {
		State struct {
			Messages struct{ Received map[string]int }
		}
	}
	x.Must(json.Unmarshal([]byte(x.Run("gobgp", "neighbor", agent, "-j")), &neighbor))
	got := neighbor.State.Messages.Received
	counts.Open, counts.Update, counts.Notification, counts.Withdrawn = got["open"], got["update"], got["notification"], got["withdraw_prefix"]
	return counts
}

// inBothCompatModes runs a test for each value of nexthop_compat_mode.
func inBothCompatModes(t *testing.T, test func(t *testing.T, compatMode int)) {
	for _, mode := range []int{1, 0} {
		t.Run(fmt.Sprint("nexthop_compat_mode=", mode), func(t *testing.T) { test(t, mode) })
	}
}
