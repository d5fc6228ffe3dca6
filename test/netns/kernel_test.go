package netns

import (
	"fmt"
	"net/netip"
	"testing"

	"epe-agent/internal/fib"
	"epe-agent/internal/sr"
)

// This has no agent, whose periodic pass would hide a missing event.
func TestRoutesAreFollowedThroughNextHopObjects(t *testing.T) {
	t.Parallel()
	inBothCompatModes(t, followRoutes)
}

func followRoutes(t *testing.T, compatMode int) {
	lab := New(t)
	c := lab.Node("C")
	c.Sysctl("ipv4/nexthop_compat_mode", compatMode)
	c.Sysctl("ipv6/conf/default/disable_ipv6", 1) // so that no address brings a late event
	lab.Link(c.Port("f", "10.1.0.1/24"), lab.Node("F").Port("c"))
	lab.Until("the link has its carrier", func() error {
		_, err := c.Try("sh", "-c", "ip link show dev f | grep -q 'state UP'")
		return err
	})
	c.IP("nexthop add id 1 via 10.1.0.2 dev f", "nexthop add id 2 via 10.1.0.3 dev f", "nexthop add id 3 group 1/2", "route add 192.0.2.6 nhid 3")
	var table *fib.FIB
	lab.Must(c.Do(func() error {
		kernel, err := fib.Open()
		if err != nil {
			return err
		}
		t.Cleanup(kernel.Close)
		table = fib.New(kernel, func() {})
		watch, err := kernel.Watch(table)
		if err == nil {
			go func() { _ = watch(t.Context()) }()
		}
		return err
	}))
	await := func(want string) {
		t.Helper()
		peer := sr.Target{VRF: sr.DefaultVRF, Address: netip.MustParseAddr("192.0.2.6")}
		lab.Until("the next hops are "+want, func() error {
			_, err := table.Read()
			lab.Must(err)
			matches, err := table.Match([]sr.Target{peer})
			if got := fmt.Sprint(matches[peer].Hops); err == nil && got != want {
				err = fmt.Errorf("they are %s", got)
			}
			return err
		})
	}
	await("[10.1.0.2 dev f 10.1.0.3 dev f]")
	c.IP("nexthop replace id 2 via 10.1.0.4 dev f")
	await("[10.1.0.2 dev f 10.1.0.4 dev f]")
	c.IP("nexthop del id 2")
	await("[10.1.0.2 dev f]")
	c.IP("nexthop del id 1")
	await("[]")
}
