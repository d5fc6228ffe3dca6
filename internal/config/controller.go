package config

import (
	"net/netip"
	"path/filepath"
	"strings"
	"time"

	"epe-agent/internal/advertise"
	"epe-agent/internal/neighbor"
	"epe-agent/internal/rib"
)

type controllerName string

func (c *Config) readController(t table) {
	s := neighbor.Config{HoldTime: 90 * time.Second, RestartTime: 30 * time.Second}
	var address netip.Addr
	port, at := uint16(179), t.required("address")
	if at.address(&address) && (address.IsUnspecified() || address.Is6() && address.IsLinkLocalUnicast()) {
		at.want("an address that is neither zero nor link-local")
	}
	number(t.key("port"), &port, 1, 65535)
	s.Remote, s.Name = netip.AddrPortFrom(address, port), address.String()
	t.key("asn").asn(&s.RemoteAS)
	if source := t.key("source"); source.address(&s.Source) && s.Source.Is4() != address.Is4() {
		source.want("an address of the same family as the controller's")
	}
	if listen := t.key("listen"); listen.present() {
		var err error
		if s.Listen, err = netip.ParseAddrPort(listen.word()); err != nil || s.Listen.Port() == 0 || s.Listen.Addr().Is4() != address.Is4() {
			listen.want(`one of our addresses, of the controller's family, and a port, such as "192.0.2.1:1790" or "[::]:1790"`)
		} else if s.Source.IsValid() {
			listen.fail("a controller is either dialled from source or listened for: remove one of the two")
		}
	} else if port != 179 {
		s.Name = s.Remote.String()
	}
	if address.IsValid() {
		at.once(controllerName(s.Name), "the controller %s appears twice", s.Name)
	}

	s.Password = t.key("password-file").password()
	if ttl := t.key("ttl-security"); ttl.raw == true {
		s.Hops = 1
	} else if ttl.raw != false {
		number(ttl, &s.Hops, 1, 254)
	}
	hold := t.key("hold-time")
	if hold.duration(&s.HoldTime, 0, 65535*time.Second); s.HoldTime > 0 && s.HoldTime < 3*time.Second {
		hold.want("0 for no keepalives, or 3 seconds or more")
	}
	t.key("restart-time").duration(&s.RestartTime, 0, 4095*time.Second)
	s.AcceptPolicies = t.key("accept-policies").or(false)

	limits := rib.Limits{Paths: 20_000, Routes: 200_000}
	number(t.key("max-paths"), &limits.Paths, 0, 10_000_000)
	number(t.key("max-routes"), &limits.Routes, 0, 10_000_000)
	filter := readFilter(t)
	s.LabeledUnicast = filter.LabeledUnicast
	readPeers(t.key("peers"), &filter)
	c.Controllers = append(c.Controllers, Controller{s, filter, limits})
}

func readFilter(t table) advertise.Filter {
	export := t.key("export")
	f := advertise.Filter{PeerNode: !export.present(), PeerAdj: !export.present(), PeerSet: !export.present()}
	export.each(func(v value) {
		if at := v.choice("peer-node", "peer-adj", "peer-set", "policy-state", "labeled-unicast"); at >= 0 {
			*[]*bool{&f.PeerNode, &f.PeerAdj, &f.PeerSet, &f.PolicyState, &f.LabeledUnicast}[at] = true
		}
	})
	nextHop := t.key("next-hop")
	if nextHop.present() && !f.LabeledUnicast {
		nextHop.fail(`it is only for labelled unicast: add "labeled-unicast" to export`)
	}
	nextHop.each(func(v value) {
		var address netip.Addr
		switch {
		case !v.address(&address):
		case !address.IsGlobalUnicast():
			v.want("an address of this router that other routers can reach")
		case address.Is4() && !f.NextHops.IPv4.IsValid():
			f.NextHops.IPv4 = address
		case address.Is6() && !f.NextHops.IPv6.IsValid():
			f.NextHops.IPv6 = address
		default:
			v.fail("there can be only one next hop of each family")
		}
	})
	return f
}

func readPeers(peers value, f *advertise.Filter) {
	peers.tables(func(t table) { f.Peers = append(f.Peers, readSelector(t)) })
	if peers.present() && len(f.Peers) == 0 { // told about no peer, which is not the same as all
		f.PeerNode, f.PeerAdj, f.PeerSet, f.LabeledUnicast = false, false, false, false
	}
}

// password reads a TCP MD5 key from the file that the value names. No fault
// quotes the key.
func (v value) password() neighbor.Secret {
	path := v.name(4096)
	if path == "" {
		return ""
	}
	if !filepath.IsAbs(path) {
		path = filepath.Join(filepath.Dir(v.file.path), path)
	}
	text, err := readText(path, 4<<10)
	key := strings.TrimSpace(string(text))
	if err != nil {
		v.fail("%v", err)
	} else if key == "" || len(key) > 80 || strings.Contains(key, "\n") {
		v.fail("%s must hold one line of 1 to 80 bytes", path)
	}
	return neighbor.Secret(key)
}
