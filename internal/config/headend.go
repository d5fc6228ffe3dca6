package config

import (
	"net/netip"
	"time"

	"epe-agent/internal/neighbor"
	"epe-agent/internal/rib"
)

// FRRRoutes holds the settings of the session over which this router's bgpd
// sends its coloured routes.
type FRRRoutes struct {
	Enable bool
	// Session lacks the identities, which depend on FRR's.
	Session neighbor.Config
	Limit   int
}

func defaultFRRRoutes() FRRRoutes {
	return FRRRoutes{Limit: 5_000_000, Session: neighbor.Config{
		Name: rib.FRR, Remote: netip.AddrPortFrom(netip.IPv6Loopback(), 179), HoldTime: 180 * time.Second, AcceptPolicies: true, UnicastOnly: true,
	}}
}

// readHeadend must run after readFRR.
func (c *Config) readHeadend(t table) {
	t.key("wait-for-controllers").duration(&c.PolicyWait, time.Second, time.Hour)
	t.key("repair-time").duration(&c.RepairTime, 0, time.Minute)
	routes, enable := &c.FRRRoutes, t.key("frr-routes")
	if routes.Enable = enable.or(false); routes.Enable && c.NoFRR {
		enable.fail("there are no routes of FRR's to steer, as frr.enable is false")
	}
	port := routes.Session.Remote.Port()
	number(t.key("frr-port"), &port, 1, 65535)
	routes.Session.Remote = netip.AddrPortFrom(routes.Session.Remote.Addr(), port)
	routes.Session.Password = t.key("frr-password-file").password()
	number(t.key("max-frr-routes"), &routes.Limit, 0, 50_000_000)
}

// RIB returns the settings that concern the RIB.
func (c *Config) RIB() rib.Settings {
	s := rib.Settings{Paths: c.Paths, Steers: c.Steers, Senders: map[string]rib.Sender{}, StaleTime: c.PolicyWait}
	for _, controller := range c.Controllers {
		if controller.Session.AcceptPolicies {
			s.Senders[controller.Session.Name] = rib.Sender{Limits: controller.Limits}
		}
	}
	if c.FRRRoutes.Enable {
		s.Senders[rib.FRR] = rib.Sender{Limits: rib.Limits{Routes: c.FRRRoutes.Limit}, RideOut: c.FRRStaleTime}
	}
	return s
}
