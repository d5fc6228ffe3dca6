package main

import (
	"bufio"
	"bytes"
	"context"
	"encoding/binary"
	"fmt"
	"io"
	"log/slog"
	"net"
	"net/netip"
	"runtime"
	"time"

	wire "github.com/osrg/gobgp/v3/pkg/packet/bgp"

	"epe-agent/internal/advertise"
	"epe-agent/internal/bgp"
	"epe-agent/internal/bgp/message"
	"epe-agent/internal/epe"
	"epe-agent/internal/neighbor"
	"epe-agent/internal/sr"
	"epe-agent/internal/status"
	"epe-agent/test/netns"
)

// A speaker is the least that can hold a BGP session: it asks for no keepalives.
type speaker struct {
	*netns.Lab
	net.Conn
	in *bufio.Reader
}

func greet(lab *netns.Lab, conn net.Conn, asn uint16, id string, family wire.RouteFamily) *speaker {
	s := &speaker{lab, conn, bufio.NewReaderSize(conn, 64<<10)}
	s.say(wire.NewBGPOpenMessage(asn, 0, id, []wire.OptionParameterInterface{
		wire.NewOptionParameterCapability([]wire.ParameterCapabilityInterface{wire.NewCapMultiProtocol(family)}),
	}), wire.NewBGPKeepAliveMessage())
	return s
}

func dialFrom(n *netns.Node, from, to string) (conn net.Conn) {
	n.Until("bgpd takes a connection", func() error {
		return n.Do(func() (err error) {
			conn, err = (&net.Dialer{LocalAddr: &net.TCPAddr{IP: net.ParseIP(from)}}).Dial("tcp", to+":179")
			return err
		})
	})
	return conn
}

func listenOn(n *netns.Node, address string) (accept func() net.Conn) {
	var listener net.Listener
	n.Must(n.Do(func() (err error) {
		listener, err = net.Listen("tcp", address)
		return err
	}))
	return func() net.Conn {
		conn, err := listener.Accept()
		n.Must(err)
		return conn
	}
}

func (s *speaker) say(messages ...*wire.BGPMessage) {
	var data []byte
	for _, m := range messages {
		b, err := m.Serialize()
		s.Must(err)
		data = append(data, b...)
	}
	_, err := s.Write(data)
	s.Must(err)
}

// until decodes UPDATEs with GoBGP's parser up to one that satisfies done, and
// returns their bytes.
func (s *speaker) until(done func(*wire.BGPUpdate) bool) (updates [][]byte) {
	for {
		header, err := s.in.Peek(wire.BGP_HEADER_LENGTH)
		s.Must(err)
		data := make([]byte, binary.BigEndian.Uint16(header[16:]))
		_, err = io.ReadFull(s.in, data)
		s.Must(err)
		if data[18] != wire.BGP_MSG_UPDATE {
			continue
		}
		m, err := wire.ParseBGPMessage(data)
		s.Must(err)
		if updates = append(updates, data); done(m.Body.(*wire.BGPUpdate)) {
			return updates
		}
	}
}

func endOfRIB(u *wire.BGPUpdate) bool {
	end, _ := u.IsEndOfRib()
	return end
}

func send(lab *netns.Lab) {
	const size = 10_000
	lab.Host("C")
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	lab.Must(err)
	links := map[string]sr.Link{"ix": {Name: "ix", Up: true, VRF: sr.DefaultVRF, Speed: 1e11, Addresses: []sr.Address{{Subnet: netip.MustParsePrefix("0.0.0.0/0")}}}}
	sessions := exchange(size).Sessions
	exits := advertise.Exits{
		Node:  advertise.Node{RouterID: netip.MustParseAddr("192.0.2.3"), ASN: 1},
		Plan:  epe.New(epe.Rules{}, sessions, sr.Network{Links: links}, epe.OnLink(sessions, links)),
		Label: func(sid *epe.SID) advertise.Label { return advertise.Label{Value: sr.Label(sid.Owner.ASN)} },
	}
	var ours, raw samples
	for range 21 {
		peer := bgp.NewPeer(neighbor.Config{Remote: netip.MustParseAddrPort(listener.Addr().String()), LocalID: exits.Node.RouterID, LocalAS: 1, RemoteAS: 1},
			nil, &bgp.Listeners{}, bgp.Start{}, slog.New(slog.DiscardHandler))
		ctx, stop := context.WithCancel(context.Background())
		go peer.Run(ctx)
		conn, err := listener.Accept()
		lab.Must(err)
		controller := greet(lab, conn, 1, "192.0.2.100", wire.RF_LS)
		runtime.GC()
		start := time.Now()
		nlris, _ := exits.Links()
		routes, _ := exits.Table(nlris, nil, advertise.Filter{PeerNode: true}, message.MaxRoute)
		peer.Publish(&bgp.Table{Routes: routes, Complete: true})
		updates := controller.until(endOfRIB)
		ours.took(time.Since(start))
		if stop(); len(updates) != size+1 {
			lab.Fatalf("the receiver got %d UPDATEs", len(updates))
		}

		writer, err := net.Dial("tcp", listener.Addr().String())
		lab.Must(err)
		conn, err = listener.Accept()
		lab.Must(err)
		controller, same := greet(lab, conn, 1, "192.0.2.100", wire.RF_LS), bytes.Join(updates, nil)
		runtime.GC()
		start = time.Now()
		go func() { _, _ = writer.Write(same) }()
		controller.until(endOfRIB)
		raw.took(time.Since(start))
		lab.Must(writer.Close())
	}
	row("Encode 10,000 NLRIs and send them to a receiver that decodes them", ours, "writing the same bytes", raw, "ms", 2)
}

func has(kind wire.BGPAttrType) func(*wire.BGPUpdate) bool {
	return func(u *wire.BGPUpdate) bool {
		found := kind == wire.BGP_ATTR_TYPE_MP_UNREACH_NLRI && len(u.WithdrawnRoutes) > 0
		for _, a := range u.PathAttributes {
			found = found || a.GetType() == kind
		}
		return found && !endOfRIB(u)
	}
}

func withdraw(lab *netns.Lab) {
	const runs = 21
	c, x := lab.Node("C"), lab.Node("X")
	lab.Link(c.Port("core", "10.0.0.3/24"), x.Port("core", "10.0.0.100/24"))
	lab.Link(c.Port("ix", "100.64.0.1/10"), x.Port("ix"))
	config := netns.BGP(1, "192.0.2.3") + " bgp log-neighbor-changes\n" + netns.Passive("10.0.0.100", 1)
	for n := range runs {
		config += netns.Passive(nthPeer(n).String(), 2)
		x.IP(fmt.Sprintf("address add %s/10 dev ix", nthPeer(n)))
	}
	c.FRR(config)
	accept := listenOn(x, "10.0.0.100:179")
	c.Agent("[[controller]]\naddress = \"10.0.0.100\"\nrestart-time = 0\n").Launch().Await("FRR is configured", func(r *status.Report) bool { return len(r.Peers) == runs+1 })
	controller := greet(lab, accept(), 1, "192.0.2.100", wire.RF_LS)
	time.Sleep(2 * time.Second) // bgpd refuses connections until its start timers have run
	neighbor := greet(lab, dialFrom(x, "10.0.0.100", "10.0.0.3"), 1, "192.0.2.100", wire.RF_IPv4_UC)

	var ours, frrs samples
	for n := range runs {
		address := nthPeer(n).String()
		peer := greet(lab, dialFrom(x, address, "100.64.0.1"), 2, address, wire.RF_IPv4_UC)
		peer.say(wire.NewBGPUpdateMessage(nil, []wire.PathAttributeInterface{
			wire.NewPathAttributeOrigin(0), wire.NewPathAttributeNextHop(address),
			wire.NewPathAttributeAsPath([]wire.AsPathParamInterface{wire.NewAsPathParam(wire.BGP_ASPATH_ATTR_TYPE_SEQ, []uint16{2})}),
		}, []*wire.IPAddrPrefix{wire.NewIPAddrPrefix(24, "203.0.113.0")}))
		controller.until(has(wire.BGP_ATTR_TYPE_ORIGIN))
		neighbor.until(has(wire.BGP_ATTR_TYPE_ORIGIN))
		time.Sleep(time.Second) // for all to come to rest

		start, done := time.Now(), make(chan struct{})
		go func() {
			neighbor.until(has(wire.BGP_ATTR_TYPE_MP_UNREACH_NLRI))
			frrs.took(time.Since(start))
			close(done)
		}()
		lab.Must(peer.Close())
		controller.until(has(wire.BGP_ATTR_TYPE_MP_UNREACH_NLRI))
		ours.took(time.Since(start))
		<-done
	}
	row("Session loss until the controller has the withdrawal", ours, "FRR's withdrawal of the route", frrs, "ms", 1)
}
