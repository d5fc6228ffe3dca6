// Package config reads the configuration file. It refuses a file whole, naming
// the place of each fault and what is allowed there. docs/configuration.md is
// the reference.
package config

import (
	"strings"
	"time"

	"epe-agent/internal/advertise"
	"epe-agent/internal/epe"
	"epe-agent/internal/neighbor"
	"epe-agent/internal/policy"
	"epe-agent/internal/rib"
	"epe-agent/internal/sr"
)

// DefaultPath is where the file is, unless --config says otherwise.
const DefaultPath = "/etc/epe-agent/config.toml"

// A Config is a file that has been read. It is not changed afterwards.
type Config struct {
	Startup

	FRRStaleTime time.Duration
	// Node holds the operator's overrides, and is zero where FRR decides.
	Node advertise.Node

	Range      sr.Range
	Retain     time.Duration
	Durable    bool
	BackupHold time.Duration
	ICMP       ICMP

	// LoadInterval is 0 unless link load is advertised.
	LoadInterval  time.Duration
	LoadThreshold float64 // a fraction of the link's bandwidth

	Controllers []Controller
	Rules       epe.Rules
	SBFD        SBFD
	SRv6        SRv6

	PolicyWait  time.Duration
	Paths       []*policy.CandidatePath
	Steers      rib.Steers
	SteeredVRFs map[string]bool // those that Steers has prefixes in
	RepairTime  time.Duration
	FRRRoutes   FRRRoutes
}

// Startup holds the settings that only a restart can change.
type Startup struct {
	NoFRR    bool // frr.enable is false
	StateDir string
	Socket   string
	VtyDir   string
	Metrics  string // "" for none
	PinDir   string // "" for no counters
}

// UsesFRR reports whether the agent learns its sessions and its identity from FRR.
func (s Startup) UsesFRR() bool { return !s.NoFRR }

// ICMP holds the settings of the errors for labelled packets.
type ICMP struct {
	Rate       int // errors a second; 0 for none
	ShowLabels bool
}

// A Controller is one [[controller]].
type Controller struct {
	// Session lacks what comes from FRR: LocalID, LocalAS and, for iBGP, RemoteAS.
	Session neighbor.Config
	Filter  advertise.Filter
	Limits  rib.Limits
}

// Default returns the settings of an empty file.
func Default() *Config {
	return &Config{
		Startup: Startup{
			StateDir: "/var/lib/epe-agent", Socket: "/run/epe-agent/control.sock", VtyDir: "/var/run/frr",
			Metrics: "127.0.0.1:9986", PinDir: sr.DefaultPinDir,
		},
		FRRStaleTime: time.Minute,
		Node:         advertise.Node{SRGB: sr.Range{First: 16000, Last: 23999}},
		Range:        sr.Range{First: 80000, Last: 99999}, Retain: 720 * time.Hour, Durable: true, BackupHold: 5 * time.Minute,
		ICMP:          ICMP{Rate: 1000},
		LoadThreshold: 0.05,
		PolicyWait:    time.Minute, RepairTime: 3 * time.Second, FRRRoutes: defaultFRRRoutes(),
		SBFD: SBFD{MaxRate: 50_000},
	}
}

const (
	maxUint32 = 1<<32 - 1
	year      = 365 * 24 * time.Hour
)

func (c *Config) read(top table) {
	top.key("state-dir").absolutePath(&c.StateDir)
	if v := top.key("socket"); v.absolutePath(&c.Socket) && len(c.Socket) > 107 {
		v.fail("the path of a socket may have at most 107 bytes")
	}
	top.key("node").table(c.readNode)
	top.key("frr").table(c.readFRR)
	top.key("labels").table(c.readLabels)
	c.Rules.Off = map[sr.Kind]bool{}
	top.key("sids").table(func(t table) {
		for _, kind := range []sr.Kind{sr.PeerNode, sr.PeerAdj, sr.PeerSet} {
			if !t.key(string(kind)).or(true) {
				c.Rules.Off[kind] = true
			}
		}
	})
	top.key("dataplane").table(func(t table) {
		t.key("core-interfaces").each(func(v value) {
			if name := v.link(); name != sr.Loopback {
				c.Rules.Core = append(c.Rules.Core, name)
			}
		})
		t.key("backup-hold").duration(&c.BackupHold, 0, year)
		number(t.key("icmp-rate"), &c.ICMP.Rate, 0, 100_000)
		c.ICMP.ShowLabels = t.key("icmp-show-labels").or(false)
	})
	top.key("counters").table(func(t table) {
		t.key("pin-dir").absolutePath(&c.PinDir)
		if !t.key("enable").or(true) {
			c.PinDir = ""
		}
	})
	top.key("metrics").table(func(t table) { t.key("listen").listener(&c.Metrics) })
	top.key("load").table(func(t table) {
		interval, percent := 30*time.Second, 5
		t.key("interval").duration(&interval, time.Second, time.Hour)
		number(t.key("threshold-percent"), &percent, 1, 100)
		if c.LoadThreshold = float64(percent) / 100; t.key("advertise").or(false) {
			c.LoadInterval = interval
		}
	})
	top.key("headend").table(c.readHeadend)

	top.key("srv6").table(c.readSRv6)
	top.key("sbfd").table(c.readSBFD)
	top.key("controller").tables(c.readController)
	top.key("link").tables(c.readLink)
	top.key("exit").tables(c.readExit)
	top.key("peer").tables(c.readPeer)
	top.key("set").tables(c.readSet)
	top.key("policy").tables(c.readPolicy)
	top.key("steer").tables(c.readSteer)
}

// readFRR must run after readNode.
func (c *Config) readFRR(t table) {
	enable := t.key("enable")
	if c.NoFRR = !enable.or(true); c.NoFRR && (c.Node.ASN == 0 || !c.Node.RouterID.IsValid()) {
		enable.fail("without FRR, [node] must give asn and router-id")
	}
	t.key("vty-dir").absolutePath(&c.VtyDir)
	t.key("stale-time").duration(&c.FRRStaleTime, time.Second, year)
}

func (c *Config) readNode(t table) {
	t.key("asn").asn(&c.Node.ASN)
	t.key("member-asn").asn(&c.Node.MemberASN)
	t.key("router-id").ipv4(&c.Node.RouterID)
	if v := t.key("headend-address"); v.isAddress() && !strings.Contains(v.word(), ".") {
		c.Node.Headend = v.srv6SID()
	} else {
		v.ipv4(&c.Node.Headend)
	}
	number(t.key("instance-id"), &c.Node.Instance, 0, 1<<63-1)
	c.Node.VRFInstances = map[string]uint64{}
	t.key("vrf-instance-ids").pairs(func(vrf string, v value) {
		var id uint64
		number(v, &id, 0, 1<<63-1)
		c.Node.VRFInstances[vrf] = id
	})
}

func (c *Config) readLabels(t table) {
	labels, srgb := t.key("range"), t.key("srgb")
	labels.labelRange(&c.Range)
	srgb.labelRange(&c.Node.SRGB)
	if c.Range.Overlaps(c.Node.SRGB) {
		if !labels.present() {
			labels = srgb
		}
		labels.fail("the range %s overlaps the SRGB %s: move labels.range, or state the real labels.srgb", c.Range, c.Node.SRGB)
	}
	t.key("retain").duration(&c.Retain, 0, 100*year)
	c.Durable = t.key("durable").or(true)
}
