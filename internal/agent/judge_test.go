package agent

import (
	"encoding/binary"
	"encoding/json"
	"fmt"
	"maps"
	"net/netip"
	"slices"
	"time"

	"epe-agent/internal/bgp"
	"epe-agent/internal/epe"
	"epe-agent/internal/fib"
	"epe-agent/internal/neighbor"
	"epe-agent/internal/sr"
)

// A judge knows only what an outsider could: the bytes that controllers are
// sent, the kernel's tables, and the file on the disk.
type judge struct {
	owners map[sr.SID]*ownership
	table  map[string]string
	quiet  bool // the loop has come to rest, and no call of its has failed
}

// An ownership is what a controller has been told about a label.
type ownership struct {
	exit       string
	lastTold   time.Time
	persistent bool
}

func fields(data string) func(func(uint16, string) bool) {
	return func(yield func(uint16, string) bool) {
		for len(data) > 0 {
			end := 4 + int(binary.BigEndian.Uint16([]byte(data[2:4])))
			if !yield(binary.BigEndian.Uint16([]byte(data[:2])), data[4:end]) {
				return
			}
			data = data[end:]
		}
	}
}

func number(data string) (n uint32) {
	for _, b := range []byte(data) {
		n = n<<8 | uint32(b)
	}
	return n
}

func (w *world) stored() map[sr.SID]sr.Owner {
	var file struct {
		State struct {
			Labels []struct {
				sr.SID
				sr.Owner
			}
		}
	}
	_ = json.Unmarshal(w.disk.data, &file) // a lost store has no labels
	owners := map[sr.SID]sr.Owner{}
	for _, r := range file.State.Labels {
		owners[r.SID] = r.Owner
	}
	return owners
}

// forgetUnsaved excuses the labels of which, once the agent's memory is gone,
// neither the disk nor the kernel has any trace.
func (w *world) forgetUnsaved() {
	stored := w.stored()
	maps.DeleteFunc(w.owners, func(sid sr.SID, o *ownership) bool {
		owner, saved := stored[sid]
		traceless := !saved && w.kernel.entry(sid).Protocol != fib.Protocol
		specified := slices.Contains([]sr.Label{103, 200, 110, 300, 301}, sid.Label) || sid.IPv6.As16()[14] != 0
		movable := (!saved || owner.Kind == sr.Unknown) && specified // by a pin or a specified binding SID
		return (w.loop == nil || w.loop.last == nil || w.loop.last.Plan == nil) && traceless || movable && (!o.persistent || w.disk.data == nil || saved)
	})
}

func (w *world) written(op fib.LabelOp) {
	if _, saved := w.stored()[op.SID]; op.Action == fib.Create && !saved && !w.disk.failed {
		w.violated("%s was installed before it was stored", op.Noun())
	}
}

// hopsTo returns the live next hops that lead to a neighbor, by the world's own account.
func (w *world) hopsTo(s epe.Session) (hops []sr.NextHop) {
	hops = w.kernel.routes[sr.Target{VRF: sr.DefaultVRF, Address: s.Address}].Hops
	if hops == nil {
		hops = []sr.NextHop{{Link: peerLinks[s.Address.As4()[1]-1], Gateway: s.Address}}
	}
	return slices.DeleteFunc(slices.Clone(hops), func(h sr.NextHop) bool { return !s.Up() || h.Link == "core" || !w.kernel.links[h.Link].Up })
}

// Publish implements Speaker, and checks promises 1 to 3 on every SID.
func (w *world) Publish(tables map[neighbor.Config]*bgp.Table, _ bool) {
	stored, members := w.stored(), map[sr.Label][]sr.NextHop{}
	for _, table := range tables {
		w.table = table.Routes
		w.checkLabeled(table)
	}
	for nlri, attribute := range w.table {
		if nlri[1] == 5 {
			w.checkPath(maps.Collect(fields(nlri[13:]))[554], maps.Collect(fields(attribute)))
			continue
		}
		descriptors := maps.Collect(fields(nlri[13:]))
		remote := maps.Collect(fields(descriptors[257]))
		session := w.exit()
		if id := remote[516]; id != string(theExit.Address.AsSlice()) {
			session = w.heard.Sessions[id[3]-1]
		}
		neighbor, _ := netip.AddrFromSlice([]byte(descriptors[260]))
		hops := w.hopsTo(session)
		if descriptors[258] != "" {
			hops = slices.DeleteFunc(hops, func(h sr.NextHop) bool { return h.Gateway != neighbor })
		}
		if len(hops) == 0 || sr.ASN(number(remote[512])) != session.ASN || !session.Exit && !w.silent.IsZero() && w.now.Sub(w.silent) >= time.Minute {
			w.violated("promise 1: %s is advertised, and is no exit", neighbor)
		}
		if w.isDrained(session) {
			w.violated("%s is advertised, and is drained", neighbor)
		}
		for kind, value := range fields(attribute) {
			label, exit := sr.Label(number(value[4:])), fmt.Sprint(kind, neighbor, session.ASN)
			if members[label] = append(members[label], hops...); kind == 1103 {
				exit = "a set"
			}
			owner, saved := stored[label.SID()]
			rightOwner := saved && (kind == 1103 && owner.Kind == sr.PeerSet ||
				owner.ASN == session.ASN && (owner.Neighbor == neighbor.String() || owner.Address == neighbor))
			if value[0]&0x10 != 0 && !rightOwner && !w.config.Rules.Pins()[label] {
				w.violated("promise 2: label %d has the P flag, and the disk has %+v", label, owner)
			}
			w.told(label.SID(), exit, value[0]&0x10 != 0 && rightOwner)
		}
	}
	for label, exits := range members {
		entry := w.kernel.labels[label]
		if entry.Protocol != fib.Protocol || slices.ContainsFunc(entry.Hops, func(h sr.NextHop) bool { return !slices.Contains(exits, h) }) {
			w.violated("promise 1: label %d is advertised for %v, and the kernel has %v", label, exits, entry)
		}
	}
}

func (w *world) told(sid sr.SID, exit string, persistent bool) {
	if was := w.owners[sid]; was != nil && was.exit != exit && w.now.Sub(was.lastTold) < retain {
		w.violated("promise 3: %s went from %s to %s", sid.Noun(), was.exit, exit)
	}
	w.owners[sid] = &ownership{exit, w.now, persistent}
}

// checkPath checks that a path reported as active is what the kernel does.
func (w *world) checkPath(descriptor string, attribute map[uint16]string) {
	const active, dropping = 0x4000, 0x0020
	color, flags := number(descriptor[8:12]), number(attribute[1202][2:4])
	var sid sr.SID
	if tlv := attribute[1201]; tlv != "" && tlv[0]&0x40 != 0 {
		sid.Label = sr.Label(number(tlv[4:8]) >> 12)
	}
	if tlv := attribute[1212]; tlv != "" && tlv[0]&0x80 != 0 {
		sid.IPv6 = netip.AddrFrom16([16]byte([]byte(tlv[4:20])))
	}
	if flags&active == 0 || !sid.IsSet() {
		return
	}
	w.told(sid, fmt.Sprint("policy ", color), false)
	entry := w.kernel.entry(sid)
	carries := entry.Protocol == fib.Protocol && !slices.ContainsFunc(entry.Hops, func(h sr.NextHop) bool {
		return !w.kernel.links[h.Link].Up || colourOf(h) != color
	})
	if flags&dropping == 0 && !carries && w.kernel.links["core"].Up { // or else the IGP has its time to repair it
		w.violated("policy %d is reported as active with binding SID %s, and the kernel has %v", color, sid, entry)
	}
}

// checkFailover checks, before any pass, that no SID still uses a link that has failed.
func (w *world) checkFailover(link string) {
	if w.loop == nil || !w.quiet || w.risk > 0 {
		return
	}
	for label, entry := range w.kernel.labels {
		s := w.loop.last.Plan.ByLabel[label]
		if entry.Protocol == fib.Protocol && !s.Keep && slices.ContainsFunc(entry.Hops, func(h sr.NextHop) bool { return h.Link == link }) {
			w.violated("label %d still uses %s", label, link)
		}
	}
}

// checkRestart checks promise 4: an agent that starts with nothing changed writes nothing.
func (w *world) checkRestart() {
	same := w.quiet && w.silent.IsZero() && w.connected && !w.partial && w.risk == 0 && !w.disk.broken && !w.skipped
	same = same && !warns(w.report(), "wait up to") // a restart ends the IGP's time to repair
	writes := w.kernel.routeWrites
	labels, sids, prefixes := maps.Clone(w.kernel.labels), maps.Clone(w.kernel.sids), w.kernel.steering()
	if w.kill(); !same {
		return
	}
	w.settle()
	w.connectSlowly()
	w.settle()
	w.connect()
	w.settle()
	for label, was := range labels {
		// A backup may differ: what the peer's links were is not stored.
		if s := w.loop.last.Plan.ByLabel[label]; s != nil && (s.InUse() && !slices.Equal(was.Hops, w.kernel.labels[label].Hops) || w.kernel.labels[label].Hops == nil) {
			w.violated("promise 4: a restart changed label %d from %v to %v", label, was, w.kernel.labels[label])
		}
	}
	for sid, was := range sids {
		if s := w.loop.last.Plan.Find(sr.SID{IPv6: sid}); s != nil && (s.InUse() && !slices.Equal(was.Hops, w.kernel.sids[sid].Hops) || w.kernel.sids[sid].Hops == nil) {
			w.violated("promise 4: a restart changed SID %s from %v to %v", sid, was, w.kernel.sids[sid])
		}
	}
	if prefixes != w.kernel.steering() || w.kernel.routeWrites != writes && len(w.report().Faults) == 0 {
		w.violated("promise 4: a restart changed the steered routes from %v to %v", prefixes, w.kernel.steering())
	}
}

// checkAtRest checks what must hold once a pass has run without a failure.
func (w *world) checkAtRest() {
	p := w.loop.last.Plan
	w.checkProbes()
	w.checkDrains()
	if r := w.report(); !w.skipped {
		w.checkNoSilentLoss(r)
		w.checkSteering(r)
		w.checkSRv6(r)
	}
	for _, s := range w.heard.Sessions {
		if match, _ := w.kernel.Match(sr.Target{VRF: sr.DefaultVRF, Address: s.Address}); match.Ours && !p.Waiting && !w.skipped {
			w.violated("%s captures the neighbor %s", match.Prefix, s.Address)
		}
	}
	if routes := w.kernel.steered[sr.InDefaultVRF(netip.MustParsePrefix("10.0.0.64/26"))]; len(routes) > 0 && routes[0].Ours() {
		w.violated("the controller's address is captured")
	}
	var live []sr.NextHop
	for _, s := range w.peers() {
		live = append(live, w.hopsTo(s)...)
	}
	for label, entry := range w.kernel.labels {
		if s := p.ByLabel[label]; entry.Protocol != fib.Protocol || s.Keep {
			continue
		}
		for _, hop := range entry.Hops {
			if hop.Push = ""; hop.Link != sr.Loopback && hop.Link != "core" && !slices.Contains(live, hop) {
				w.violated("label %d leads to %s, which is no live exit", label, hop)
			}
		}
	}
}
