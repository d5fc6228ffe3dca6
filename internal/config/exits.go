package config

import (
	"cmp"
	"strings"
	"unicode"

	"epe-agent/internal/epe"
	"epe-agent/internal/sr"
)

type (
	setName  string
	linkName string
	exitName struct{ vrf, neighbor string }
)

func readSelector(t table) (s epe.Selector) {
	address, prefix := t.key("address"), t.key("prefix")
	if address.present() && prefix.present() {
		prefix.fail("a selector has an address or a prefix, and this has both")
	} else if prefix.present() {
		address = prefix
	}
	s.Prefix, s.Interface = address.prefix(), t.key("interface").link()
	if a, _ := parseAddress(address.word()); a.Zone() != "" {
		if s.Interface != "" && s.Interface != a.Zone() {
			address.fail("its zone is not the selector's interface %s", s.Interface)
		}
		s.Interface = a.Zone()
	}
	t.key("asn").asn(&s.ASN)
	s.Group, s.VRF = t.key("group").name(255), t.key("vrf").name(255)
	return s
}

// pin reads a label, or an index into the SRGB.
func (c *Config) pin(label, index value) (pin epe.Pin) {
	at := label
	switch {
	case label.present() && index.present():
		index.fail("a SID has a label or an index, and this has both")
	case number(index, &pin.Label, 0, int64(c.Node.SRGB.Size()-1)):
		pin.Label, pin.Indexed, at = pin.Label+c.Node.SRGB.First, true, index
	case label.label(&pin.Label) && c.Node.SRGB.Contains(pin.Label):
		label.fail("label %d is in the SRGB %s: give it as index = %d, or state the real labels.srgb",
			pin.Label, c.Node.SRGB, pin.Label-c.Node.SRGB.First)
	}
	if pin.Label != 0 {
		at.once(pin.Label, "label %d is pinned twice", pin.Label)
	}
	return pin
}

func (v value) backup() (b epe.Backup) {
	if _, isSelector := v.raw.(map[string]any); isSelector {
		v.table(func(t table) { b = epe.Backup{Mode: epe.BackupPeer, Peer: readSelector(t)} })
		return b
	}
	mode, known := map[string]epe.BackupMode{"auto": epe.BackupAuto, "lookup": epe.BackupLookup, "none": epe.BackupNone}[strings.ToLower(v.word())]
	if !known && v.present() {
		v.want(`"auto", "lookup", "none", or a selector such as { address = "192.0.2.2" }`)
	}
	return epe.Backup{Mode: mode}
}

func (c *Config) readPeer(t table) {
	rule := epe.PeerRule{LinkPins: map[string]epe.Pin{}}
	t.key("match").table(func(t table) { rule.Match = readSelector(t) })
	rule.Disabled = !t.key("enable").or(true)
	rule.Pin = c.pin(t.key("label"), t.key("index"))
	number(t.key("weight"), &rule.Weight, 0, 255)
	rule.KeepNull = !t.key("pop-explicit-null").or(true)
	if v := t.key("adjacency"); v.present() {
		rule.Adjacency = new(v.or(false))
	}
	t.key("adjacency-labels").pairs(func(link string, v value) { rule.LinkPins[link] = c.pin(v, value{}) })
	t.key("adjacency-indexes").pairs(func(link string, v value) {
		if _, twice := rule.LinkPins[link]; twice {
			v.fail("%s is in adjacency-labels too", link)
		}
		rule.LinkPins[link] = c.pin(value{}, v)
	})
	rule.Backup = t.key("backup").backup()
	if (rule.Pin.Label != 0 || len(rule.LinkPins) > 0) && !rule.Match.NamesOne() {
		t.fail("a rule that pins a label must name one session: give its match an address or an interface")
	}
	if drain := t.key("drain"); drain.present() {
		c.Rules.Drains = append(c.Rules.Drains, epe.DrainRule{Match: rule.Match, Drain: drain.or(false)})
		if t.hasOnly("match", "drain") { // so it takes no session away from a later rule
			return
		}
	}
	c.Rules.Peers = append(c.Rules.Peers, rule)
}

// maxExits is as many as can be solicited often enough to find a silent one in time.
const maxExits = 5000

func (c *Config) readExit(t table) {
	if len(c.Rules.Exits) > maxExits { // the file has been refused already
		return
	}
	address, link, routerID := t.required("address"), t.key("interface"), t.key("router-id")
	e := epe.Exit{Interface: link.link(), VRF: cmp.Or(t.key("vrf").name(255), sr.DefaultVRF), Description: t.key("description").description()}
	t.required("asn").asn(&e.ASN)
	parsed, err := parseAddress(address.word())
	zone, linkLocal := parsed.Zone(), parsed.IsLinkLocalUnicast()
	if e.Address = parsed.WithZone(""); e.Address.Is4() {
		e.RouterID = e.Address
	}
	switch routerID.ipv4(&e.RouterID); {
	case !address.present():
	case err != nil || !linkLocal && (!parsed.IsGlobalUnicast() || zone != ""):
		address.want(`the address of one next hop, such as "198.51.100.50"`)
	case zone != "" && e.Interface != "" && zone != e.Interface:
		address.fail("its zone is not the exit's interface %s", e.Interface)
	case linkLocal && zone == "" && !link.present():
		address.fail("a link-local exit needs an interface")
	case e.Address.Is6() && !routerID.present():
		t.fail("an IPv6 exit needs a router-id, as BGP-LS names its router by one: use that router's IPv4 address")
	default:
		e.Interface = cmp.Or(e.Interface, zone)
		address.once(exitName{e.VRF, e.Neighbor()}, "the exit %s appears twice", e.Neighbor())
	}
	if c.Rules.Exits = append(c.Rules.Exits, e); len(c.Rules.Exits) > maxExits {
		t.fail("there may be at most %d exits", maxExits)
	}
}

func (c *Config) readSet(t table) {
	name := t.required("name")
	rule := epe.SetRule{Name: name.name(64), Pin: c.pin(t.key("label"), t.key("index"))}
	name.once(setName(rule.Name), "the set %s appears twice", rule.Name)
	if strings.Contains(rule.Name, "/") {
		name.want("a name without /, which marks the sets made for each AS")
	}
	members := t.required("members")
	members.tables(func(t table) {
		member := epe.MemberRule{Match: readSelector(t), Link: t.key("link").link(), Weight: 1}
		number(t.key("weight"), &member.Weight, 1, 255)
		rule.Members = append(rule.Members, member)
	})
	if list, isList := members.raw.([]any); isList && len(list) == 0 {
		members.want("at least one selector; {} matches every peer")
	}
	per := t.key("per")
	if rule.PerASN = per.choice("asn") == 0; rule.PerASN && rule.Pin.Label != 0 {
		per.fail("this makes several sets, so they cannot share one pinned label")
	}
	rule.ByBandwidth = t.key("weights").choice("members", "bandwidth") == 1
	rule.Backup = t.key("backup").backup()
	c.Rules.Sets = append(c.Rules.Sets, rule)
}

func (c *Config) readLink(t table) {
	link, name := t.required("interface"), t.key("name")
	link.once(linkName(link.word()), "the link %s appears twice", link.word())
	rule := epe.LinkRule{
		Name: name.name(255), Bandwidth: t.key("bandwidth").bandwidth(),
		Metric: optional[uint32](t.key("te-metric")), AdminGroup: optional[uint32](t.key("admin-group")), SRLGs: t.key("srlg").numbers(),
	}
	number(t.key("remote-id"), &rule.RemoteID, 0, maxUint32)
	if strings.ContainsFunc(rule.Name, func(r rune) bool { return r > unicode.MaxASCII }) {
		name.want("ASCII, which is all that BGP-LS carries here")
	}
	if c.Rules.Links == nil {
		c.Rules.Links = map[string]epe.LinkRule{}
	}
	c.Rules.Links[link.link()] = rule
}
