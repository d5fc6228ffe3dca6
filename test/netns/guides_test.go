package netns

import (
	"os"
	"testing"
)

func TestTheGuideWithNoController(t *testing.T) {
	net := provider(t)
	guide := net.Guide("guides/no-controller.md", net.A, net.C)
	expectAll(net, "D/c", alone)
	guide.Through("Write a policy on the headend")
	expectAll(net, "F/c", alone)
	guide.Through("Move when the exit fails")
	expectAll(net, "E/c", alone)
	guide.Finish()
	expectAll(net, "F/c", alone)
}

func TestTheGuideWithAController(t *testing.T) {
	net := provider(t)
	t.Setenv("PATH", "/lab/bin/v4:"+os.Getenv("PATH"))
	net.F.Configure("address-family ipv4 unicast", "network 203.0.113.0/24")
	net.X.IP("route add 192.0.2.3 via 10.0.3.3")
	defer net.X.IP("route del 192.0.2.3")

	guide := net.Guide("guides/controller.md", net.A, net.C, net.X)
	guide.Through("Take policies on the headend")
	net.Send(net.Plain(Far4)).Expect("D/c")
	guide.Finish()
	net.Send(net.Plain(Far4)).Expect("F/c")
}
