package config

import (
	"net/netip"
	"strings"
	"time"

	"epe-agent/internal/policy"
	"epe-agent/internal/sr"
)

// SBFD is the [sbfd] table.
type SBFD struct {
	Reflect bool
	Allow   []netip.Prefix
	MaxRate int
	// Source4 and Source6 are not valid where the agent chooses.
	Source4, Source6 netip.Addr
	Probes           []policy.ProbeRule
}

// readSBFD must follow the reading of the core interfaces.
func (c *Config) readSBFD(t table) {
	s := &c.SBFD
	reflect := t.key("reflect")
	if s.Reflect = reflect.or(false); s.Reflect && len(c.Rules.Core) == 0 {
		reflect.fail("the reflector answers only on core interfaces: name them in dataplane.core-interfaces")
	}
	t.key("allow").each(func(v value) { s.Allow = append(s.Allow, v.prefix()) })
	number(t.key("max-rate"), &s.MaxRate, 1, 1_000_000)
	t.key("source").each(func(v value) {
		switch source := v.unicast(); {
		case source.Is4() && !s.Source4.IsValid():
			s.Source4 = source
		case source.Is6() && !s.Source6.IsValid():
			s.Source6 = source
		case source.IsValid():
			v.want("at most one address of each family")
		}
	})
	t.key("probe").tables(func(t table) { s.Probes = append(s.Probes, readProbe(t)) })
}

func readProbe(t table) policy.ProbeRule {
	rule := policy.ProbeRule{ProbeTimers: policy.ProbeTimers{
		Interval: 100 * time.Millisecond, Multiplier: 3, HoldDown: 5 * time.Second, RestartHold: 10 * time.Second,
	}}
	colors := t.key("color")
	colors.each(func(v value) {
		var color sr.Color
		number(v, &color, 1, maxUint32)
		rule.Colors = append(rule.Colors, color)
	})
	if colors.present() && len(rule.Colors) == 0 {
		colors.want("at least one colour; leave the key out for every colour")
	}
	t.key("endpoint").address(&rule.Endpoint)
	t.key("interval").duration(&rule.Interval, 10*time.Millisecond, 10*time.Second)
	number(t.key("multiplier"), &rule.Multiplier, 1, 255)
	t.key("hold-down").duration(&rule.HoldDown, 0, time.Hour)
	t.key("restart-hold").duration(&rule.RestartHold, 0, time.Hour)
	rule.Exit = t.key("exit").or(false)
	discriminator := t.key("discriminator")
	if rule.Discriminator = discriminator.discriminator(); rule.Exit && discriminator.present() {
		discriminator.fail("with exit = true the discriminator is each list's last label: take one of the two keys out")
	}
	rule.ReplyFrom = t.key("reply-from").unicast()
	return rule
}

// unicast reads an address that can be reached across a network.
func (v value) unicast() (a netip.Addr) {
	if v.address(&a) && !a.IsGlobalUnicast() {
		v.want("a unicast address that is neither loopback nor link-local")
		return netip.Addr{}
	}
	return a
}

// discriminator reads a number, or an IPv4 address as other routers write one.
func (v value) discriminator() (n uint32) {
	if !strings.Contains(v.word(), ".") {
		number(v, &n, 1, maxUint32)
		return n
	}
	var a netip.Addr
	v.ipv4(&a)
	return policy.DiscriminatorOf(a)
}
